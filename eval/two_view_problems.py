"""Generated two-view problems with known answers, for the tests and benchmarks of `eloftr_jax.geometry`."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import Matrix3, Pose, move, pose, transform, unproject

SIZE = 640, 480
K = np.array([[520.0, 0, 319.5], [0, 510, 239.5], [0, 0, 1]])


class Problem(NamedTuple):
    found: Matches  # The confidence is the same for all, so it tells nothing.
    T_0to1: Pose
    H_0to1: Matrix3  # for a plane


def problem(
    seed: int,
    scene: Literal["general", "planar", "forward"] = "general",
    count: int = 500,
    inliers: float = 0.6,
    noise: float = 0.4,
) -> Problem:
    rng = np.random.default_rng(seed)
    t = rng.normal(0, 0.03, 3) - [0, 0, 1] if scene == "forward" else rng.normal(size=3) * [1, 0.5, 0.3]
    T = pose(Rotation.from_rotvec(rng.normal(0, 0.08, 3)).as_matrix(), t / np.linalg.norm(t))
    points0, normal = rng.uniform(0, SIZE, (count, 2)), np.append(rng.normal(0, 0.3, 2), 1) / 5
    rays = unproject(K, points0, np.ones(count))
    xyz = move(T, rays * (1 / (rays @ normal) if scene == "planar" else rng.uniform(3, 9, count))[:, None])
    points1 = transform(K, xyz[:, :2] / xyz[:, 2:])
    wrong = rng.permutation(count) >= inliers * count
    points1[wrong] = rng.uniform(0, SIZE, (wrong.sum(), 2))
    points0, points1 = ((x + rng.normal(0, noise, x.shape)).astype(np.float32) for x in (points0, points1))  # type: ignore[assignment]
    H = K @ (T[:3, :3] + np.outer(T[:3, 3], normal)) @ np.linalg.inv(K)
    return Problem(Matches(points0, points1, np.ones(count, np.float32)), T, H)
