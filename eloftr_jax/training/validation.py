"""How well the weights match a fixed set of pairs that they were not trained on."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eloftr_jax.data.pair import Pair
from eloftr_jax.io.drawing import Picture, draw_matches
from eloftr_jax.model.functional import Weights, match
from eloftr_jax.model.matching import PaddedMatches
from eloftr_jax.training.supervision import coarse_truth, warp
from eloftr_jax.weights.fusion import fuse

_THRESHOLDS = (1, 3, 5)
_PICTURES = 4


@jax.jit
def _match_and_measure(weights: Weights, pair: Pair) -> tuple[PaddedMatches, Float[Array, " n"], Array]:
    """The matches, their errors in pixels (NaN where the truth is unknown), and the number of true cells."""
    view0, view1 = jax.tree.map(lambda x: x[None], (pair.view0, pair.view1))
    found = match(weights, view0.image / 255, view1.image / 255, view0.size, view1.size)
    found = jax.tree.map(lambda x: x[0], found)
    truth = warp(pair, found.keypoints0)
    error = jnp.where(truth.known & found.valid, jnp.linalg.norm(truth.points - found.keypoints1, axis=-1), jnp.nan)
    return found, error, coarse_truth(pair).valid.sum()


def validate(weights: Weights, pairs: Sequence[Pair]) -> tuple[dict[str, float], list[Picture]]:
    """Its "score" is the F-measure of precision and recall, averaged over pairs and over 1, 3 and 5 px."""
    weights = jax.device_put(fuse(weights), jax.local_devices()[0])
    rows, pictures = [], []
    for index in range(len(pairs)):
        pair = pairs[index]
        found, error, possible = jax.device_get(_match_and_measure(weights, pair))
        judged, correct = np.isfinite(error).sum(), {t: (error < t).sum() for t in _THRESHOLDS}
        rows.append(
            {
                "score": np.mean([2 * n / max(judged + max(possible, n), 1) for n in correct.values()]),
                "matches": found.valid.sum(),
                **{f"precision_{t}px": n / max(judged, 1) for t, n in correct.items()},
            }
        )
        if index < _PICTURES:
            shown = np.isfinite(error)
            images = pair.view0.image / 255, pair.view1.image / 255
            pictures.append(draw_matches(*images, found.keypoints0[shown], found.keypoints1[shown], error[shown] < 3))
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}, pictures
