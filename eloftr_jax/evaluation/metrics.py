"""Errors of estimates and of single matches, and the area under their recall curve."""

import numpy as np
from jaxtyping import Float

from eloftr_jax.ops.geometry import Matrix3, Points, Pose, homogeneous, rotation_angle, transform


def pose_error(estimate: Pose | None, truth: Pose) -> float:
    """Degrees: the worse of rotation and translation direction, whose sign is unknown. A failure is infinite."""
    if estimate is None:
        return np.inf
    a, b = estimate[:3, 3], truth[:3, 3]
    direction = 90 if a.any() != b.any() else np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b)), abs(a @ b)))
    return float(np.nan_to_num(np.maximum(rotation_angle(estimate[:3, :3].T @ truth[:3, :3]), direction), nan=np.inf))


def corner_error(estimate: Matrix3 | None, truth: Matrix3, size: tuple[int, int]) -> float:
    if estimate is None:
        return np.inf
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * (np.array(size) - 1)
    with np.errstate(all="ignore"):
        error = np.linalg.norm(transform(estimate, corners) - transform(truth, corners), axis=1).mean()
    return float(error) if np.isfinite(error) else np.inf


def epipolar_errors(
    points0: Points, points1: Points, K0: Matrix3, K1: Matrix3, T_0to1: Pose
) -> Float[np.ndarray, " n"]:
    """The squared distances to both epipolar lines, added, in normalised coordinates."""
    rays0, rays1 = homogeneous(points0) @ np.linalg.inv(K0).T, homogeneous(points1) @ np.linalg.inv(K1).T
    E = np.cross(T_0to1[:3, 3], T_0to1[:3, :3], axisb=0, axisc=0)
    lines1, lines0 = rays0 @ E.T, rays1 @ E
    with np.errstate(all="ignore"):
        return (rays1 * lines1).sum(axis=1) ** 2 * sum(1 / (line[:, :2] ** 2).sum(axis=1) for line in (lines0, lines1))


def recall_curve(
    errors: Float[np.ndarray, "..."], limit: float
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    below = np.sort(errors[errors < limit])
    recall = np.arange(len(below) + 1) / errors.size
    return np.concatenate([[0], below, [limit]]), np.append(recall, recall[-1])


def auc(errors: Float[np.ndarray, "..."], limit: float) -> float:
    """In percent."""
    error, recall = recall_curve(errors, limit)
    return float(100 * np.trapezoid(recall, error) / limit)
