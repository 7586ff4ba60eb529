"""A layer with dropout and a head with an uncertainty, added to the bundled weights, from training to a score.

python docs/examples/research.py WORKDIR [STEPS]
"""

import sys
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import skimage.data

import eloftr_jax
from eloftr_jax import Pair, functional


class Gated(functional.AggregatedAttention):
    """The paper's layer, with a learned gate on what it adds. The gate starts as 1, which changes nothing."""

    rate: float = 0.1

    def update(self, x: jax.Array, *rest: Any) -> jax.Array:
        y = super().update(x, *rest)
        seen = nn.Dropout(self.rate, deterministic=not self.mode.train)(x)
        gate = 2 * nn.sigmoid(nn.Dense(1, kernel_init=nn.initializers.zeros, name="gate")(seen)).astype(x.dtype)
        self.sow("intermediates", "openness", gate.mean())
        return x + gate * (y - x)


class Uncertain(functional.PaperHead):
    """The paper's matches, each with the error in pixels that it expects of itself."""

    @nn.compact
    def refine(self, d0: Any, d1: Any, cells: functional.CellMatches) -> functional.PaddedMatches:
        log_sigma = nn.Dense(1, kernel_init=nn.initializers.zeros, name="sigma")(cells.confidence[..., None])
        return super().refine(d0, d1, cells).replace(extras={"sigma": jnp.exp(log_sigma[..., 0])})

    def loss(self, outputs: functional.Outputs, batch: Pair) -> jax.Array:
        """The negative log-likelihood of a Laplace distribution."""
        found = outputs.matches
        truth = functional.warp(batch, found.keypoints0)
        miss = jnp.minimum(jnp.abs(truth.points - found.keypoints1).sum(axis=-1), 8)
        sigma = jnp.where(found.valid, found.extras["sigma"], 1)
        return outputs.mean(miss / sigma + 2 * jnp.log(sigma), found.valid & truth.visible)


def sparse_gates(outputs: functional.Outputs, batch: Pair) -> jax.Array:
    return jnp.stack(jax.tree.leaves(outputs.intermediates)).mean()


def stereo_crops() -> list[Pair]:
    """Middlebury's motorcycle, with its disparity as flow."""
    left, right, disparity = (x[::3, ::3] for x in skimage.data.stereo_motorcycle())
    flow = np.dstack([-disparity / 3, np.zeros_like(disparity)])
    crops = [np.s_[y : y + 96, x : x + 128] for y in range(0, 70, 30) for x in range(0, 120, 25)]
    return [Pair.from_flow(left[crop], right[crop], flow[crop]) for crop in crops]


if __name__ == "__main__":
    pairs, (workdir, steps, *_) = stereo_crops(), [*sys.argv[1:], "30"]
    weights, metrics = eloftr_jax.train(
        "configs/finetune.yaml",
        workdir,
        overrides=[
            f"model.attention={{class: '{__name__}:Gated', rate: 0.2}}",
            f"model.head={__name__}:Uncertain",
            "trainable=['*/gate/*', 'head/*']",
            *("optimizer.learning_rate=0.02", "optimizer.warmup_steps=0", "loss.min_true_windows=20"),
            *("data.size=[128,96]", "batch_size=2", f"steps={steps}", "remat=false"),
        ],
        data=pairs[:-3],
        losses={"gates": (0.01, sparse_gates)},
    )
    matcher = eloftr_jax.Matcher(weights, search=False)
    found = matcher.match(pairs[-1].view0.image, pairs[-1].view1.image)
    print(f"{len(found)} matches, which expect to be {found.extras['sigma'].mean():.2f} px off")
    print(eloftr_jax.table(eloftr_jax.evaluate({"mine": matcher, "SIFT": "sift"}, data=pairs[-3:])))
