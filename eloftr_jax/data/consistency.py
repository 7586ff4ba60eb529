"""Checks poses, cameras and depth against the photos, by SIFT matches on a few pairs: that needs no compiling."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import cv2
import numpy as np
from jaxtyping import Float

from eloftr_jax.data.conventions import Convention, Slip, likeliest
from eloftr_jax.data.depth import Depth
from eloftr_jax.errors import InputError
from eloftr_jax.io.files import read_bytes
from eloftr_jax.io.images import decode_grey, resize
from eloftr_jax.ops.geometry import Matrix3, Points, Pose, homogeneous, resize_matrix, transform

T = TypeVar("T")
S = TypeVar("S", bound=Any)
Rays = Float[np.ndarray, "n 3"]

_SIDE, _FEWEST = 800, 30
# In degrees. An error below the first is never a fault. One above the second is, even if nothing explains it.
_HARMLESS, _HOPELESS = 0.2, 3.0
# An explanation has to lower the error this many times.
_CLEARLY = 3.0
_SCALES = np.geomspace(1e-4, 1e4, 161)


class Posed(NamedTuple):
    image: Path
    rays: Callable[[Points], Rays]  # from the file's pixels; at z = 1 if there is depth
    pose: Pose  # world to camera
    depth: Callable[[], Depth] | None = None


class _Seen(NamedTuple):
    """The matches of one pair."""

    poses: tuple[Pose, Pose]
    rays0: Rays  # times the depth, if there is any
    rays1: Rays
    has_depth: bool


def rays_of(K: Matrix3, points: Points) -> Rays:
    return homogeneous(points) @ np.linalg.inv(K).T


def spread(items: S, count: int = 6) -> S:
    return items[:: max(-(-len(items) // count), 1)]


def neighbours(items: Sequence[T]) -> list[tuple[T, T]]:
    """Pairs of a sequence that may overlap, near and far."""
    starts = spread(range(len(items)), 4)
    return [(items[i], items[i + gap]) for i in starts for gap in (1, 3, 10, 40) if i + gap < len(items)]


def check_size(K: Matrix3, size: tuple[int, int], source: object) -> None:
    """A principal point lies near the centre, unless the image is a crop, which would move it unevenly."""
    expected = 2 * K[:2, 2] + 1
    ratios = expected / size
    scaled = abs(np.log(np.abs(ratios) + 1e-9)).min() > 0.1 and abs(ratios[0] - ratios[1]) < 0.06 * ratios[0]
    turned = np.allclose(expected[::-1], size, rtol=0.03) and not np.allclose(expected, size, rtol=0.15)
    if scaled or turned:
        sizes = "about {:.0f}x{:.0f}, but the image is {}x{}".format(*expected, *size)
        raise InputError(f"{source}: the camera is for another image size: {sizes}")


def check_geometry(
    pairs: Sequence[tuple[Posed, Posed]],
    source: object,
    convention: Convention | None = None,
    only_if_explained: bool = False,
) -> None:
    """Pairs that cannot be read or matched say nothing. With a `convention`, the error names the flags to set."""
    features = functools.cache(_features)
    seen = [found for a, b in pairs if np.isfinite([a.pose, b.pose]).all() and (found := _seen(a, b, features))]
    if not seen:
        return
    # Those that moved most tell most.
    seen = sorted(seen, key=lambda x: -np.median(_angles(x.rays0, x.rays1)))[: max(len(seen) // 2, 3)]
    if (given := _error(seen, Slip(), np.ones(1))[0]) < _HARMLESS:
        return
    slip, _ = likeliest(lambda slip: _best_scale(seen, slip)[1])
    scale, least = _best_scale(seen, slip)
    causes, rescaled = slip.causes(), _error(seen, slip, np.ones(1))[0] > 2 * least and abs(np.log(scale)) > 0.2
    causes += [f"the depth is in another unit than the poses, and {1 / scale:.3g} times too large"] if rescaled else []
    if causes and _CLEARLY * least < given and least < _HOPELESS / 3:
        flags = (
            f"; pass {_flags(convention, slip, scale if rescaled else 1)}"
            if convention and not slip.scalar_last
            else ""
        )
        raise InputError(f"{source}: the geometry contradicts the photos. It seems that {' and '.join(causes)}{flags}")
    if given > _HOPELESS and not only_if_explained:
        raise InputError(
            f"{source}: the geometry contradicts the photos, by {given:.0f} degrees. "
            "Check the camera, the units, and that each pose belongs to its photo"
        )


def _flags(given: Convention, slip: Slip, scale: float) -> str:
    direction = "world-to-camera" if given.pose_direction == "camera-to-world" else "camera-to-world"
    flags = [f"--pose-direction {direction}"] if slip.inverted else []
    flags += [f"--axes {'opengl' if given.axes == 'opencv' else 'opencv'}"] if slip.opengl else []
    return " ".join(flags + ([f"--depth-scale {float(f'{given.depth_scale / scale:.2g}'):g}"] if scale != 1 else []))


def _features(path: Path) -> tuple[Points, np.ndarray | None, tuple[int, int]]:
    grey = decode_grey(read_bytes(path), str(path))
    size, shrink = (grey.shape[1], len(grey)), min(1, _SIDE / max(grey.shape))
    small = max(round(size[0] * shrink), 1), max(round(size[1] * shrink), 1)
    keypoints, descriptors = cv2.SIFT.create(1500, contrastThreshold=0.02).detectAndCompute(resize(grey, small), None)
    return transform(resize_matrix(small, size), np.reshape([k.pt for k in keypoints], (-1, 2))), descriptors, size


def _seen(a: Posed, b: Posed, features: Callable[[Path], tuple]) -> _Seen | None:
    try:
        (points0, x0, size), (points1, x1, _), depth = features(a.image), features(b.image), a.depth and a.depth()
    except InputError:  # It is reported when its turn comes.
        return None
    if min(len(points0), len(points1)) < _FEWEST:
        return None
    clear = [m for m, other in cv2.BFMatcher().knnMatch(x0, x1, 2) if m.distance < 0.75 * other.distance]
    points0, points1 = points0[[m.queryIdx for m in clear]], points1[[m.trainIdx for m in clear]]
    if len(clear) < _FEWEST:
        return None
    inliers = cv2.findFundamentalMat(points0, points1, cv2.FM_RANSAC, max(size) / 400, 0.999)[1]
    used = np.zeros(len(clear), bool) if inliers is None else inliers.ravel() > 0
    rays0, rays1 = a.rays(points0), b.rays(points1)
    if depth is not None:
        at = np.rint(transform(resize_matrix(size, (depth.shape[1], len(depth))), points0)).astype(int)
        z = depth[np.clip(at[:, 1], 0, len(depth) - 1), np.clip(at[:, 0], 0, depth.shape[1] - 1)]
        rays0, used = rays0 * z[:, None], used & (z > 0)
    used &= np.isfinite(rays0 + rays1).all(axis=1)
    if used.sum() < _FEWEST:
        return None
    kept = np.flatnonzero(used)[:: max(used.sum() // 100, 1)]
    return _Seen((a.pose, b.pose), rays0[kept], rays1[kept], depth is not None)


def _best_scale(seen: Sequence[_Seen], slip: Slip) -> tuple[float, float]:
    """What to multiply the depth by, and the error then."""
    rough = _SCALES[_error(seen, slip, _SCALES).argmin()]
    errors = _error(seen, slip, fine := rough * np.geomspace(0.89, 1.12, 47))
    return float(fine[errors.argmin()]), float(errors.min())


def _error(seen: Sequence[_Seen], slip: Slip, scales: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """In degrees, for each scale of the depth: the median over matches and pairs."""
    errors = []
    for (pose0, pose1), rays0, rays1, has_depth in seen:
        T = slip(pose1) @ np.linalg.pinv(slip(pose0))
        turned, t = rays0 @ T[:3, :3].T, T[:3, 3]
        if has_depth:
            errors.append(np.median(_angles(scales[:, None, None] * turned + t, rays1), axis=1))
            continue
        # A point in front of the camera is seen between its ray's far end and the epipole.
        normal = np.cross(turned, t)
        in_front = (np.cross(turned, rays1) * normal).sum(axis=1) > 0
        off = np.where(in_front, np.abs(90 - _angles(normal, rays1)), _angles(turned, rays1))
        errors.append(np.full(len(scales), np.median(off)))
    return np.median(errors, axis=0)


def _angles(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), (a * b).sum(axis=-1)))
