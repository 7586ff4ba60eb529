"""How well the weights match a fixed set of pairs that they were not trained on."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from eloftr_jax.data.pair import Pair, View
from eloftr_jax.data.truth import coarse_truth, has_pose
from eloftr_jax.evaluation.dense import LIMITS, distances
from eloftr_jax.evaluation.device_scoring import DeviceScorer
from eloftr_jax.evaluation.metrics import auc
from eloftr_jax.evaluation.protocol import ScoringConfig
from eloftr_jax.evaluation.scoring import Truth
from eloftr_jax.inference.engine import Engine, Job
from eloftr_jax.inference.features import FeatureCache
from eloftr_jax.io.drawing import Picture, draw_matches
from eloftr_jax.io.images import Grey
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.model.weights import Weights
from eloftr_jax.runtime import hosts
from eloftr_jax.training.objective import pixels_of
from eloftr_jax.weights.fusion import fuse

_NAMES = ("score", "matches", *(f"precision_{t}px" for t in LIMITS))
_PICTURES = 4
_POSES = ScoringConfig(estimator="jax", lo_ransac_px=1.0, shuffles=1)


@jax.jit
def _possible(pair: Pair) -> tuple[Array, Array]:
    """How many cells have a true match, and whether the pair has a pose."""
    return coarse_truth(pair).valid.sum(), has_pose(pair)


def validate(weights: Weights, pairs: Sequence[Pair]) -> tuple[dict[str, float], list[Picture]]:
    """On all devices and hosts. The first score is the one to choose weights by.

    That is the pose AUC at 10 degrees, as for the authors, if most pairs have poses. Otherwise it is "score": the mean
    F-measure of precision and recall at 1, 3 and 5 px.
    """

    channels = weights.config.channels

    def load(index: int) -> Job[tuple[int, Pair]]:
        pair = pairs[index]
        bucket = pair.view0.image.shape, pair.view1.image.shape
        return Job((_pixels(pair.view0, channels), _pixels(pair.view1, channels)), (index, pair), bucket)

    engine = Engine(fuse(weights), weights.config.effective("full"), None, "auto")
    jobs = map_ahead(load, hosts.share(range(len(pairs))), engine.capacity + 1)
    sums, truths = np.zeros(len(_NAMES), np.float32), dict[int, Truth]()
    scorer, pictures = DeviceScorer(truths, _POSES), list[Picture]()
    for (index, pair), found in engine.match(jobs, FeatureCache(0)):
        error, (possible, posed) = distances(pair, found), jax.device_get(_possible(pair))
        judged, correct = np.isfinite(error).sum(), np.array([(error < t).sum() for t in LIMITS])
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


def _pixels(view: View, channels: int = 1) -> Grey:
    if view.image.dtype == np.uint8:
        return view.shown(channels) / np.float32(255)
    return np.asarray(pixels_of(view, channels))[: view.size[0], : view.size[1]]
