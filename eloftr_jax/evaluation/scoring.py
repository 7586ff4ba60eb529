"""One pair's matches against its truth."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from eloftr_jax.evaluation.estimators import estimate_homography, estimate_pose
from eloftr_jax.evaluation.inputs import Plan
from eloftr_jax.evaluation.metrics import corner_error, epipolar_errors, pose_error
from eloftr_jax.evaluation.protocol import ScoringConfig
from eloftr_jax.evaluation.tasks import EvalPair
from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import transform

# A point's last bits depend on how the program was compiled, and a minimal solver would magnify them.
_STEPS_PER_PIXEL = 64


class Score(NamedTuple):
    errors: Float[np.ndarray, " shuffles"]
    correct: Bool[np.ndarray, " n"]  # for each of `found.best(max_matches)`


def score_pair(found: Matches, pair: EvalPair, plans: tuple[Plan, Plan], config: ScoringConfig, seed: int) -> Score:
    """`found` is in the resized images' pixels."""
    found = found.best(config.max_matches)
    back0, back1 = (np.linalg.inv(plan.to_resized()) if config.pixels == "file" else np.eye(3) for plan in plans)
    points0, points1 = (np.rint(p * _STEPS_PER_PIXEL) / _STEPS_PER_PIXEL for p in (found.keypoints0, found.keypoints1))
    points0, points1 = transform(back0, points0), transform(back1, points1)
    # From the pixels that the truth is given in to those that are scored in.
    into0, into1 = (
        back0 @ plans[0].to_resized(pair.shot0.calibrated_size),
        back1 @ plans[1].to_resized(pair.shot1.calibrated_size),
    )
    method = config.estimator, config.ransac_px if config.estimator == "ransac" else config.lo_ransac_px
    rng = np.random.default_rng(seed)
    orders = [rng.permutation(len(found)) for _ in range(config.shuffles)]

    if pair.shot0.K is None or pair.shot1.K is None:
        H = into1 @ pair.truth @ np.linalg.inv(into0)
        size = plans[0].size if config.pixels == "file" else plans[0].resized
        errors = [corner_error(estimate_homography(points0[o], points1[o], *method), H, size) for o in orders]
        distances = np.linalg.norm(transform(H, points0) - points1, axis=1)
    else:
        K0, K1 = into0 @ pair.shot0.K, into1 @ pair.shot1.K
        errors = [pose_error(estimate_pose(points0[o], points1[o], K0, K1, *method), pair.truth) for o in orders]
        distances = epipolar_errors(points0, points1, K0, K1, pair.truth)
    return Score(np.array(errors), distances < config.correct_below)
