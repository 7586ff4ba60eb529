"""One pair's matches against its truth, on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from eloftr_jax.evaluation.estimators import estimate_homography, estimate_pose
from eloftr_jax.evaluation.inputs import Plan
from eloftr_jax.evaluation.metrics import corner_error, epipolar_errors, pose_error
from eloftr_jax.evaluation.protocol import ScoringConfig
from eloftr_jax.evaluation.tasks import EvalPair
from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import Matrix3, Points, Pose, transform

# A point's last bits depend on how the program was compiled, and a minimal solver would magnify them.
STEPS_PER_PIXEL = 64


class Truth(NamedTuple):
    """In the pixels that are scored in."""

    from_resized: Float[np.ndarray, "2 3 3"]
    K: Float[np.ndarray, "2 3 3"] | None  # None for a plane
    answer: Pose | Matrix3
    size: Float[np.ndarray, " 2"]  # of image 0
    seed: int


class Score(NamedTuple):
    matches: int
    correct: int
    errors: Float[np.ndarray, " shuffles"]


def truth_of(pair: EvalPair, plans: tuple[Plan, Plan], config: ScoringConfig, seed: int) -> Truth:
    back = np.array([np.linalg.inv(plan.to_resized()) if config.pixels == "file" else np.eye(3) for plan in plans])
    # From the pixels that the truth is given in.
    into = back @ [plan.to_resized(shot.calibrated_size) for plan, shot in zip(plans, pair[:2], strict=True)]
    size = np.array(plans[0].size if config.pixels == "file" else plans[0].resized)
    if pair.is_planar:
        return Truth(back, None, into[1] @ pair.truth @ np.linalg.inv(into[0]), size, seed)
    return Truth(back, into @ np.array([pair.shot0.K, pair.shot1.K]), pair.truth, size, seed)


def score_pair(found: Matches, truth: Truth, config: ScoringConfig) -> Score:
    """`found` is in the resized images' pixels."""
    found = found.best(config.max_matches)
    points0, points1 = _scored_points(found, truth)
    method = config.estimator, config.ransac_px if config.estimator == "ransac" else config.lo_ransac_px
    rng = np.random.default_rng(truth.seed)
    errors = []
    for order in (rng.permutation(len(found)) for _ in range(config.shuffles)):
        a, b = points0[order], points1[order]
        if truth.K is None:
            errors.append(corner_error(estimate_homography(a, b, *method), truth.answer, tuple(truth.size)))
        else:
            errors.append(pose_error(estimate_pose(a, b, truth.K[0], truth.K[1], *method), truth.answer))
    return Score(len(found), int(are_correct(found, truth, config).sum()), np.array(errors))


def are_correct(found: Matches, truth: Truth, config: ScoringConfig) -> Bool[np.ndarray, " n"]:
    points0, points1 = _scored_points(found, truth)
    if truth.K is None:
        return np.linalg.norm(transform(truth.answer, points0) - points1, axis=1) < config.correct_below
    return epipolar_errors(points0, points1, truth.K[0], truth.K[1], truth.answer) < config.correct_below


def _scored_points(found: Matches, truth: Truth) -> tuple[Points, Points]:
    points0, points1 = (np.rint(p * STEPS_PER_PIXEL) / STEPS_PER_PIXEL for p in (found.keypoints0, found.keypoints1))
    return transform(truth.from_resized[0], points0), transform(truth.from_resized[1], points1)
