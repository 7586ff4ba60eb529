"""Which matches agree with one two-view geometry."""

import contextlib
from typing import Literal

import cv2
import numpy as np
from jaxtyping import Bool

from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import MIRROR, Matrix3

Geometry = Literal["homography", "fundamental"]


def verify(
    matches: Matches, geometry: Geometry, threshold: float = 3.0, *, tries: int = 10000
) -> tuple[Matrix3 | None, Bool[np.ndarray, " n"]]:
    """The matrix from image 0 to image 1, or None if none was found, and its inliers. `threshold` is in pixels."""
    found = _fit(matches, geometry, threshold, tries)
    if geometry == "homography" and 2 * found[1].sum() < len(matches):  # MAGSAC never proposes a mirror.
        H, inliers = _fit(matches.moved(np.eye(3), MIRROR), geometry, threshold, tries)
        if H is not None and inliers.sum() > found[1].sum():
            return MIRROR @ H, inliers
    return found


def _fit(
    matches: Matches, geometry: Geometry, threshold: float, tries: int
) -> tuple[Matrix3 | None, Bool[np.ndarray, " n"]]:
    points = matches.keypoints0, matches.keypoints1
    matrix = inliers = None
    with contextlib.suppress(cv2.error):  # Raised for too few points, or degenerate ones.
        if geometry == "homography":
            matrix, inliers = cv2.findHomography(*points, cv2.USAC_MAGSAC, threshold, maxIters=tries, confidence=0.9999)
        elif len(matches) >= 8:
            matrix, inliers = cv2.findFundamentalMat(*points, cv2.USAC_MAGSAC, threshold, 0.9999, tries)
    if matrix is None and geometry == "fundamental" and len(matches) >= 8:
        # MAGSAC gives up on a flat scene, whose matches fit many matrices. Any of them tells the inliers.
        with contextlib.suppress(cv2.error):
            matrix, inliers = cv2.findFundamentalMat(*points, cv2.FM_RANSAC, threshold, 0.9999, tries)
    if matrix is None or inliers is None:
        return None, np.zeros(len(matches), bool)
    return matrix, inliers.ravel() != 0
