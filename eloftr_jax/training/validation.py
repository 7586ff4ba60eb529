"""How well the weights match a fixed set of pairs that they were not trained on."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eloftr_jax.data.pair import Pair, View
from eloftr_jax.evaluation.device_scoring import DeviceScorer
from eloftr_jax.evaluation.metrics import auc
from eloftr_jax.evaluation.protocol import ScoringConfig
from eloftr_jax.evaluation.scoring import Truth
from eloftr_jax.inference import hosts
from eloftr_jax.inference.engine import Engine, Job
from eloftr_jax.inference.features import FeatureCache
from eloftr_jax.io.drawing import Picture, draw_matches
from eloftr_jax.io.images import Grey
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.matches import Matches
from eloftr_jax.model.config import CELL
from eloftr_jax.model.functional import Weights
from eloftr_jax.training.objective import pixels_of
from eloftr_jax.training.supervision import coarse_truth, has_pose, warp
from eloftr_jax.weights.fusion import fuse

_THRESHOLDS = (1, 3, 5)
_NAMES = ("score", "matches", *(f"precision_{t}px" for t in _THRESHOLDS))
_PICTURES = 4
_POSES = ScoringConfig(estimator="jax", lo_ransac_px=1.0, shuffles=1)


@jax.jit
def _truth(pair: Pair, points0: Float[Array, "n 2"]) -> tuple[Float[Array, "n 2"], Array, Array]:
    truth = warp(pair, points0)
    return jnp.where(truth.known[:, None], truth.points, jnp.nan), coarse_truth(pair).valid.sum(), has_pose(pair)


def measure(pair: Pair, found: Matches) -> tuple[Float[np.ndarray, " n"], int, bool]:
    """Each match's error in pixels, or NaN if unknown; how many cells have a true match; and whether it has a pose."""
    # In whole images' worth of points, so that one compilation serves.
    points0 = np.pad(found.keypoints0, ((0, -len(found) % (pair.view0.image.size // CELL**2)), (0, 0)))
    points1, possible, posed = jax.device_get(_truth(pair, points0))
    return np.linalg.norm(points1[: len(found)] - found.keypoints1, axis=1), int(possible), bool(posed)


def validate(weights: Weights, pairs: Sequence[Pair]) -> tuple[dict[str, float], list[Picture]]:
    """On all devices and hosts. The first score is the one to choose weights by.

    That is the pose AUC at 10 degrees, as for the authors, if most pairs have poses. Otherwise it is "score": the mean
    F-measure of precision and recall at 1, 3 and 5 px.
    """

    def load(index: int) -> Job[tuple[int, Pair]]:
        pair = pairs[index]
        bucket = pair.view0.image.shape, pair.view1.image.shape
        return Job((_pixels(pair.view0), _pixels(pair.view1)), (index, pair), bucket)

    engine = Engine(fuse(weights), weights.config.effective("full"), None, "auto")
    jobs = map_ahead(load, hosts.share(range(len(pairs))), engine.capacity + 1)
    sums, truths = np.zeros(len(_NAMES), np.float32), dict[int, Truth]()
    scorer, pictures = DeviceScorer(truths, _POSES), list[Picture]()
    for (index, pair), found in engine.match(jobs, FeatureCache(0)):
        error, possible, posed = measure(pair, found)
        judged, correct = np.isfinite(error).sum(), np.array([(error < t).sum() for t in _THRESHOLDS])
        score = np.mean(2 * correct / np.maximum(judged + np.maximum(possible, correct), 1))
        sums += [score, len(found), *correct / max(judged, 1)]
        if posed:
            Ks = np.array([pair.view0.K, pair.view1.K])
            truths[index] = Truth(np.array([np.eye(3)] * 2), Ks, pair.T_0to1, pair.view0.size[::-1], index)
            scorer.upload(index, found)
        if len(pictures) < _PICTURES:
            shown, good = (found[np.isfinite(error)], error[np.isfinite(error)] < 3) if possible else (found, None)
            pictures.append(
                draw_matches(_pixels(pair.view0), _pixels(pair.view1), shown.keypoints0, shown.keypoints1, good)
            )
    scores = dict(zip(_NAMES, (hosts.total(sums) / len(pairs)).tolist(), strict=True))
    table = np.zeros((2, len(pairs)), np.float32)
    for index in truths:
        table[:, index] = 1, scorer.result(index).errors[0]
    counted, errors = hosts.total(table)
    areas = {f"auc@{limit}": auc(errors[counted > 0], limit) for limit in (10, 5, 20) if counted.any()}
    return areas | scores if counted.mean() >= 0.5 else scores | areas, pictures


def _pixels(view: View) -> Grey:
    image = view.image[: view.size[0], : view.size[1]]
    return image / np.float32(255) if image.dtype == np.uint8 else np.asarray(pixels_of(view._replace(image=image)))
