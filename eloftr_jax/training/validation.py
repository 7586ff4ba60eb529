"""How well the weights match a fixed set of pairs that they were not trained on."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eloftr_jax.data.pair import Pair, View
from eloftr_jax.inference import hosts
from eloftr_jax.inference.engine import Engine, Job
from eloftr_jax.inference.features import FeatureCache
from eloftr_jax.io.drawing import Picture, draw_matches
from eloftr_jax.io.images import Grey
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.matches import Matches
from eloftr_jax.model.config import CELL
from eloftr_jax.model.functional import Weights
from eloftr_jax.training.supervision import coarse_truth, warp
from eloftr_jax.weights.fusion import fuse

_THRESHOLDS = (1, 3, 5)
_NAMES = ("score", "matches", *(f"precision_{t}px" for t in _THRESHOLDS))
_PICTURES = 4


@jax.jit
def _truth(pair: Pair, points0: Float[Array, "n 2"]) -> tuple[Float[Array, "n 2"], Array]:
    truth = warp(pair, points0)
    return jnp.where(truth.known[:, None], truth.points, jnp.nan), coarse_truth(pair).valid.sum()


def measure(pair: Pair, found: Matches) -> tuple[Float[np.ndarray, " n"], int]:
    """Each match's error in pixels, or NaN where the truth is unknown; and the number of cells with a true match."""
    # In whole images' worth of points, so that one compilation serves.
    points0 = np.pad(found.keypoints0, ((0, -len(found) % (pair.view0.image.size // CELL**2)), (0, 0)))
    points1, possible = jax.device_get(_truth(pair, points0))
    return np.linalg.norm(points1[: len(found)] - found.keypoints1, axis=1), int(possible)


def validate(weights: Weights, pairs: Sequence[Pair]) -> tuple[dict[str, float], list[Picture]]:
    """On all devices and hosts. "score" is the mean F-measure of precision and recall, at 1, 3 and 5 px."""

    def load(index: int) -> Job[Pair]:
        pair = pairs[index]
        return Job((_pixels(pair.view0), _pixels(pair.view1)), pair, (pair.view0.image.shape, pair.view1.image.shape))

    engine = Engine(fuse(weights), weights.config.effective("full"), None, "float32")
    jobs = map_ahead(load, hosts.share(range(len(pairs))), engine.capacity + 1)
    sums = np.zeros(len(_NAMES), np.float32)
    pictures: list[np.ndarray] = []
    for pair, found in engine.match(jobs, FeatureCache(0)):
        error, possible = measure(pair, found)
        judged, correct = np.isfinite(error).sum(), np.array([(error < t).sum() for t in _THRESHOLDS])
        score = np.mean(2 * correct / np.maximum(judged + np.maximum(possible, correct), 1))
        sums += [score, len(found), *correct / max(judged, 1)]
        if len(pictures) < _PICTURES:
            shown, images = found[np.isfinite(error)], (pair.view0.image / 255, pair.view1.image / 255)
            pictures.append(draw_matches(*images, shown.keypoints0, shown.keypoints1, error[np.isfinite(error)] < 3))
    return dict(zip(_NAMES, (hosts.total(sums) / len(pairs)).tolist(), strict=True)), pictures


def _pixels(view: View) -> Grey:
    return view.image[: view.size[0], : view.size[1]] / np.float32(255)
