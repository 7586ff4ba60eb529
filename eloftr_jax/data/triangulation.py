"""A depth map from semi-dense matches with views whose cameras are known."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float
from scipy.spatial import Delaunay, QhullError

from eloftr_jax.data.depth import Depth
from eloftr_jax.io.images import Grey
from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import Matrix3, Pose, homogeneous, move, transform, unproject
from eloftr_jax.ops.padding import CELL

MatchAll = Callable[[Sequence[tuple[Grey, Grey]]], Iterable[Matches]]

# A match may miss its epipolar line by this many pixels, and a pixel may change its depth by this share.
_MISS, _DOUBT = 1.0, 0.05
# Depth is filled in only between points this near, whose depths differ by less than this ratio.
_REACH, _SMOOTH = 3 * CELL, 1.06


class Camera(NamedTuple):
    K: Matrix3
    pose: Pose  # world to camera


def depth_from_matches(shape: tuple[int, ...], camera: Camera, others: Iterable[tuple[Camera, Matches]]) -> Depth:
    """0 wherever no match is near, and across depth edges."""
    depth = np.zeros(shape, np.float32)
    rows = np.concatenate([np.zeros((0, 4)), *(_triangulate(camera, other, found) for other, found in others)])
    # Of a cell's points, the one whose depth is best fixed.
    rows = rows[np.argsort(rows[:, 3])]
    rows = rows[np.unique(np.rint(rows[:, :2] / CELL), axis=0, return_index=True)[1]]
    try:
        mesh = Delaunay(rows[:, :2])
    except (QhullError, ValueError):  # Too few points, or all in a line.
        return depth
    corners = rows[mesh.simplices]
    longest = np.linalg.norm(corners[..., :2] - np.roll(corners[..., :2], 1, axis=1), axis=2).max(axis=1)
    sound = (longest < _REACH) & (corners[..., 2].max(axis=1) < _SMOOTH * corners[..., 2].min(axis=1))
    # Inverse depth is linear on a plane.
    planes = np.linalg.pinv(np.dstack([corners[..., :2], np.ones(corners.shape[:2])])) @ (1 / corners[..., 2:3])
    owner = np.full(shape, -1, np.int32)
    for index in np.flatnonzero(sound).tolist():
        cv2.fillConvexPoly(owner, np.rint(16 * corners[index, :, :2]).astype(np.int32), (index,), shift=4)
    y, x = np.nonzero(owner >= 0)
    nearness = (planes[owner[y, x], :, 0] * homogeneous(np.column_stack([x, y]))).sum(axis=1)
    depth[y, x] = 1 / np.clip(nearness, *(1 / f(corners[owner[y, x], :, 2], axis=1) for f in (np.max, np.min)))
    return depth


def _triangulate(camera: Camera, other: Camera, found: Matches) -> Float[np.ndarray, "n 4"]:
    """x, y, depth along the ray of point 0, and the share by which one pixel would change that."""
    T = other.pose @ np.linalg.inv(camera.pose)
    rays0 = unproject(camera.K, found.keypoints0, np.ones(len(found)))
    rays1 = unproject(other.K, found.keypoints1, np.ones(len(found)))
    across, offset = np.cross(rays0 @ T[:3, :3].T, rays1), np.cross(rays1, T[:3, 3])
    with np.errstate(all="ignore"):
        depth = (across * offset).sum(axis=1) / np.square(across).sum(axis=1)
        there, farther = (move(T, rays0 * factor * depth[:, None]) for factor in (1, 1.01))
        seen, moved = (transform(other.K, xyz[:, :2] / xyz[:, 2:]) for xyz in (there, farther))
        doubt = 0.01 / np.linalg.norm(moved - seen, axis=1)
        good = (
            (depth > 0)
            & (there[:, 2] > 0)
            & (np.linalg.norm(seen - found.keypoints1, axis=1) < _MISS)
            & (doubt < _DOUBT)
        )
    return np.column_stack([found.keypoints0, depth, doubt])[good]
