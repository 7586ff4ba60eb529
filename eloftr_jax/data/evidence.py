"""What two photos say of their geometry, by SIFT, which needs no compiling; and how far a supplied one is from that."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float

from eloftr_jax.data.conventions import Slip
from eloftr_jax.data.depth import Depth
from eloftr_jax.errors import InputError
from eloftr_jax.io.files import read_bytes
from eloftr_jax.io.images import decode_grey, resize, size_of
from eloftr_jax.ops.geometry import Matrix3, Points, Pose, homogeneous, resize_matrix, transform

Rays = Float[np.ndarray, "*n 3"]
Size = tuple[int, int]
# Errors are in the pixels of a copy that is no longer than this.
_SIDE = 800
_FEWEST, _MOST_POINTS = 30, 400
# On a repeated pattern the nearest descriptor may be a twin, so any of this many that are about as near may be right.
_LOOK_ALIKES = 12


class Posed(NamedTuple):
    image: Path | np.ndarray
    # K, or for a camera with a lens the function from the image's pixels and size to rays.
    camera: Matrix3 | Callable[[Points, Size], Rays]
    pose: Pose  # world to camera
    depth: Callable[[], Depth] | None = None
    # The size that K is for, if not the image's.
    calibrated_size: Size | None = None


class Features(NamedTuple):
    points: Points
    descriptors: Any
    size: Size


class Seen(NamedTuple):
    """Points of one image, each with its look-alikes in the other."""

    views: tuple[Posed, Posed]
    sizes: tuple[Size, Size]
    points0: Points
    points1: Float[np.ndarray, "n k 2"]
    real: Bool[np.ndarray, "n k"]
    # The share of the points that a right geometry explains at the least.
    share: float
    # At the points, in the depth map and in that upside down; NaN where unknown.
    depths: Float[np.ndarray, "2 n"] | None

    @property
    def side(self) -> int:
        return min(max(self.sizes[1]), _SIDE)

    @property
    def motion(self) -> float:
        return float(np.median(np.abs(self.points1[:, 0] / self.sizes[1] - self.points0 / self.sizes[0]).sum(axis=1)))

    def K(self, i: int) -> Matrix3:
        view, size = self.views[i], self.sizes[i]
        return resize_matrix(view.calibrated_size or size, size) @ np.asarray(view.camera)

    def looks_resized(self, i: int) -> bool:
        return not callable(self.views[i].camera) and size_behind(self.K(i), self.sizes[i]) is not None

    def rays(self, i: int, points: Points, slip: Slip) -> Rays:
        camera, size = self.views[i].camera, self.sizes[i]
        if callable(camera):
            return camera(points, size)
        other = size_behind(self.K(i), size) if slip.other_size else None
        return homogeneous(points) @ np.linalg.inv(resize_matrix(other or size, size) @ self.K(i)).T

    def errors(self, slip: Slip, scales: Float[np.ndarray, " s"] | None) -> Float[np.ndarray, " s"]:
        """In pixels, with the depth times each scale; or without `scales`, from the epipolar lines alone."""
        (view0, view1), (index, which) = self.views, np.nonzero(self.real)
        T, points1 = slip(view1.pose) @ np.linalg.pinv(slip(view0.pose)), self.points1[index, which]
        rays0, rays1 = self.rays(0, self.points0, slip)[index], self.rays(1, points1, slip)
        turned, t = rays0 @ T[:3, :3].T, T[:3, 3]
        centre, beside = self.rays(1, np.array(self.sizes[1]) / 2 + [[0, 0], [1, 0]], slip)
        with np.errstate(all="ignore"):
            if self.depths is None or scales is None:
                # A point in front of the camera is seen between its ray's far end and the epipole.
                normal = np.cross(turned, t)
                in_front = (np.cross(turned, rays1) * normal).sum(axis=1) > 0
                off = np.where(in_front, np.abs(np.pi / 2 - _angles(normal, rays1)), _angles(turned, rays1))
                misses, known = off[None] / _angles(centre, beside), np.ones(len(self.points0), bool)
            else:
                depth, length = self.depths[int(slip.depth == "flipped"), index], np.linalg.norm(rays0, axis=1)
                depth = {"ray": depth / length, "axis": depth * length, "inverse": 1 / depth}.get(slip.depth, depth)
                moved = scales[:, None, None] * (turned * depth[:, None]) + t
                off = np.linalg.norm(moved[..., :2] / moved[..., 2:] - rays1[:, :2], axis=-1)
                misses = np.where((moved[..., 2] > 0) | (not t.any()), off, np.inf) / np.linalg.norm(beside - centre)
                known = np.isfinite(self.depths[int(slip.depth == "flipped")])
        nearest = np.minimum.reduceat(np.nan_to_num(misses, nan=np.inf), np.flatnonzero(which == 0), axis=1)[:, known]
        found = np.quantile(nearest, self.share, axis=1, method="higher") if known.any() else np.full(len(misses), 1e9)
        return np.minimum(found / max(self.sizes[1]), 1) * self.side


def size_behind(K: Matrix3, size: Size) -> Size | None:
    """The other size at whose centre the principal point lies, if that is this image's, scaled or turned."""
    expected = 2 * K[:2, 2] + 1
    ratios = expected / size
    scaled = abs(np.log(np.abs(ratios) + 1e-9)).min() > 0.1 and abs(ratios[0] - ratios[1]) < 0.06 * ratios[0]
    turned = np.allclose(expected[::-1], size, rtol=0.03) and not np.allclose(expected, size, rtol=0.15)
    width, height = size[::-1] if turned else np.rint(ratios.mean() * np.array(size)).astype(int).tolist()
    return (width, height) if (scaled or turned) and min(width, height) >= 32 else None


def features_of(image: Path | np.ndarray) -> Features:
    grey = image if isinstance(image, np.ndarray) else decode_grey(read_bytes(image), str(image))
    size, shrink = size_of(grey), min(1, _SIDE / max(grey.shape))
    small = max(round(size[0] * shrink), 1), max(round(size[1] * shrink), 1)
    keypoints, descriptors = cv2.SIFT.create(1500, contrastThreshold=0.02).detectAndCompute(resize(grey, small), None)
    points = transform(resize_matrix(small, size), np.reshape([k.pt for k in keypoints], (-1, 2)) - 0.25)
    return Features(points, descriptors, size)


def seen_in(a: Posed, b: Posed, features: Callable[[Any], Features]) -> Seen | None:
    """None if the pair cannot be read or matched. A bad file is reported when its turn comes."""
    try:
        (points0, x0, size0), (points1, x1, size1), depth = features(a.image), features(b.image), a.depth and a.depth()
    except InputError:
        return None
    if min(len(points0), len(points1)) < _FEWEST or not np.isfinite([a.pose, b.pose]).all():
        return None
    nearest = cv2.BFMatcher().knnMatch(x0, x1, _LOOK_ALIKES)
    distance, index = (
        np.array([[getattr(m, key) for m in row] for row in nearest]) for key in ("distance", "trainIdx")
    )
    clear = np.flatnonzero(distance[:, 0] < 0.75 * distance[:, 1])
    if len(clear) < _FEWEST:
        return None
    inliers = cv2.findFundamentalMat(points0[clear], points1[index[clear, 0]], cv2.FM_RANSAC, max(size0) / 400, 0.999)[
        1
    ]
    if inliers is None or len(agreed := clear[inliers.ravel() > 0]) < _FEWEST:
        return None
    # Those that are as good a match as the clear ones, but have twins.
    good = np.percentile(distance[agreed, 0], 75)
    used = np.union1d(agreed, np.setdiff1d(np.flatnonzero(distance[:, 0] <= good), clear))
    share, used = 0.6 * len(agreed) / len(used), used[:: -(-len(used) // _MOST_POINTS)]
    real, depths = distance[used] <= np.maximum(distance[used, :1] / 0.75, good), None
    if depth is not None:
        at = np.rint(transform(resize_matrix(size0, size_of(depth)), points0[used])).astype(int)
        x, y = np.clip(at, 0, np.subtract(size_of(depth), 1)).T
        depths = np.array([depth[y, x], depth[::-1][y, x]], float)
        depths = np.where(depths > 0, depths, np.nan) if (depths[0] > 0).sum() * share >= _FEWEST / 3 else None
    return Seen((a, b), (size0, size1), points0[used], points1[index[used]], real, share, depths)


def _angles(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), (a * b).sum(axis=-1))
