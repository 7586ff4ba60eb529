"""Views of an image through a homography, and the homography that some matches agree on."""

import cv2
import numpy as np
from jaxtyping import Bool

from eloftr_jax.io.images import Grey, resize, size_of
from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import MIRROR, Matrix3, Points, resize_matrix, transform, translation

Size = tuple[int, int]


def corners(size: Size) -> Points:
    return np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * (np.array(size) - 1.0)


def jacobian(H: Matrix3, point: np.ndarray) -> np.ndarray:
    moved = transform(H, point + np.array([[0, 0], [1, 0], [0, 1]]))
    return (moved[1:] - moved[0]).T


def inside(points: Points, size: Size) -> Bool[np.ndarray, " n"]:
    return np.all((points >= -0.5) & (points <= np.array(size) - 0.5), axis=1)


def shows(H: Matrix3, points: Points, size: Size, margin: float = 4) -> Bool[np.ndarray, " n"]:
    """Which points of a view through `H` show the image of `size`, this far from its outline, which must not match."""
    with np.errstate(all="ignore"):
        around = [inside(transform(H, points + margin * (2 * step - 1)), size) for step in corners((2, 2))]
    return np.all(around, axis=0)


def crop_around(points: Points, size: Size, most_zoom: float) -> Matrix3:
    """From a picture of `size` to the part of an image of that size which holds nearly all `points`, with a margin."""
    (low, high), sides = np.percentile(points, [2, 98], axis=0), np.array(size)
    scale = np.clip(((1.3 * (high - low) + 16) / sides).max(), 1 / most_zoom, 1)
    corner = np.clip((low + high - scale * sides) / 2, 0, (1 - scale) * (sides - 1))
    return translation(*corner) @ np.diag([scale, scale, 1])


def view(image: Grey, to_image: Matrix3, size: Size, focus: np.ndarray | None = None) -> Grey:
    """A picture of `size` whose pixels `to_image` takes into `image`. It does not alias around its point `focus`.

    Beyond the image it is flat, which gives nothing to match. Only the part that shows is read.
    """
    outline = np.column_stack([corners(size), np.ones(4)]) @ to_image.T
    footprint = np.linalg.svd(jacobian(to_image, np.array(size) / 2 if focus is None else focus), compute_uv=False)
    if (outline[:, 2] > 0).all() or (outline[:, 2] < 0).all():
        seen, reach = outline[:, :2] / outline[:, 2:], 4 + 4 * footprint[0]
        start = np.clip(seen.min(axis=0) - reach, 0, np.array(size_of(image)) - 2).astype(int)
        end = np.clip(seen.max(axis=0) + reach, start + 2, size_of(image)).astype(int)
        image, to_image = image[start[1] : end[1], start[0] : end[0]], translation(*-start) @ to_image
    # What every direction loses is averaged away first. What only one loses is sampled more densely.
    if footprint[1] > 1.25:
        small = max(round(image.shape[1] / footprint[1]), 2), max(round(len(image) / footprint[1]), 2)
        image, to_image = resize(image, small), resize_matrix(size_of(image), small) @ to_image
    dense = int(np.clip(footprint[0] / max(footprint[1], 1) + 0.5, 1, 4))
    to_image = to_image @ resize_matrix((dense, dense), (1, 1))
    flags, fill = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP, cv2.mean(image)
    picture = cv2.warpPerspective(image, to_image, (dense * size[0], dense * size[1]), flags=flags, borderValue=fill)
    return np.clip(resize(picture, size), 0, 1)


def fit_plane_or_mirror(found: Matches, tolerance: float) -> tuple[Matrix3 | None, Bool[np.ndarray, " n"]]:
    H, inliers = fit_plane(found.keypoints0, found.keypoints1, tolerance)
    if 2 * inliers.sum() < len(found):
        other, more = fit_plane(found.keypoints0, found.keypoints1 * np.array([-1, 1], np.float32), tolerance)
        if other is not None and more.sum() > inliers.sum():
            return MIRROR @ other, more
    return H, inliers


def fit_plane(
    points0: Points, points1: Points, tolerance: float, tries: int = 1000
) -> tuple[Matrix3 | None, Bool[np.ndarray, " n"]]:
    """A homography if the points call for one, or else an affine map, and its inliers. Never a mirror."""
    best, support = None, np.zeros(len(points0), bool)
    if len(points0) < 6:
        return best, support
    affine = cv2.estimateAffine2D(points0, points1, None, cv2.RANSAC, tolerance, tries)[0]
    full = cv2.findHomography(points0, points1, cv2.USAC_DEFAULT, tolerance, maxIters=tries)[0]
    # Two more degrees of freedom must earn their keep, since they extrapolate wildly.
    for H, handicap in ((affine if affine is None else np.vstack([affine, [0, 0, 1]]), 0), (full, 4)):
        if H is None or not np.isfinite(H).all():
            continue
        with np.errstate(all="ignore"):
            inliers = np.linalg.norm(transform(H, points0) - points1, axis=1) < tolerance
        if inliers.sum() - handicap > max(support.sum(), 3) or (handicap and inliers.sum() >= max(support.sum(), 100)):
            J, depth = jacobian(H, points0[inliers].mean(axis=0)), points0[inliers] @ H[2, :2] + H[2, 2]
            if np.linalg.det(J) > 0 and np.linalg.cond(J) < 12 and np.ptp(np.sign(depth)) == 0:
                best, support = H * np.sign(depth[0]), inliers
    return best, support


def fit_similarity(points0: Points, points1: Points, tolerance: float) -> tuple[Matrix3 | None, Bool[np.ndarray, " n"]]:
    """A turn, a zoom of up to five and a shift, and their inliers."""
    if len(points0) >= 6:
        A, inliers = cv2.estimateAffinePartial2D(points0, points1, None, cv2.RANSAC, tolerance, 500)
        if A is not None and 1 / 5 < np.hypot(*A[0, :2]) < 5:
            return np.vstack([A, [0, 0, 1]]), inliers.ravel() != 0
    return None, np.zeros(len(points0), bool)
