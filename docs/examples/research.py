"""A new layer, a new loss and new data, from training to a score.

python docs/examples/research.py WORKDIR [PAIRS.txt]
"""

import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import skimage.data

import eloftr_jax
from eloftr_jax import Pair, functional


class Gated(functional.AggregatedAttention):
    """The paper's layer, with a learned gate on what it adds."""

    def update(self, x: jax.Array, *rest: jax.Array) -> jax.Array:
        y = super().update(x, *rest)
        gate = nn.sigmoid(nn.Dense(1, name="gate")(x)).astype(x.dtype)
        self.sow("intermediates", "openness", gate.mean())
        return x + gate * (y - x)


def sparse_gates(outputs: functional.Outputs, batch: Pair) -> jax.Array:
    return jnp.stack(jax.tree.leaves(outputs.intermediates)).mean()


def stereo_crops() -> list[Pair]:
    """Middlebury's motorcycle, with its disparity as flow."""
    left, right, disparity = (x[::4, ::4] for x in skimage.data.stereo_motorcycle())
    flow = np.dstack([-disparity / 4, np.zeros_like(disparity)])
    crops = [np.s_[y : y + 64, x : x + 96] for y in range(0, 60, 20) for x in range(0, 90, 20)]
    return [Pair.from_flow(left[crop], right[crop], flow[crop]) for crop in crops]


if __name__ == "__main__":
    pairs = stereo_crops()
    weights, metrics = eloftr_jax.train(
        "configs/smoke.yaml",
        sys.argv[1],
        overrides=[f"model.attention={__name__}:Gated", "data.size=[96,64]", "batch_size=2", "steps=30"],
        data=pairs[:-2],
        validation=pairs[-2:],
        losses={"gates": (0.1, sparse_gates)},
        callbacks=[lambda step, metrics, weights: print(f"At step {step} the gates are {metrics['gates']:.0%} open")],
    )
    print(f"Validation score: {metrics['validation/score']:.3f}")
    for listing in sys.argv[2:]:
        results = eloftr_jax.evaluate(weights, "pose", pairs=listing, overrides=["resize.max_size=320"])
        print(f"Pose AUC@20: {results['auc@20']:.1f}")
