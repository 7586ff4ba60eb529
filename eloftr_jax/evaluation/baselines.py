"""A classical matcher, for every table to stand beside."""

import cv2
import numpy as np
from jaxtyping import UInt8

from eloftr_jax.matches import Matches, no_matches

_KEYPOINTS, _RATIO = 8000, 0.8


def sift(image0: UInt8[np.ndarray, "h0 w0"], image1: UInt8[np.ndarray, "h1 w1"]) -> Matches:
    """OpenCV's SIFT, as RootSIFT, with Lowe's ratio test and mutual nearest neighbours."""
    (points0, x0), (points1, x1) = map(_features, (image0, image1))
    if min(len(points0), len(points1)) < 2:
        return no_matches()
    there, back = cv2.BFMatcher().knnMatch(x0, x1, 2), cv2.BFMatcher().match(x1, x0)
    kept = [(a, b) for a, b in there if a.distance < _RATIO * b.distance and back[a.trainIdx].trainIdx == a.queryIdx]
    confidence = np.array([1 - a.distance / b.distance for a, b in kept], np.float32)
    return Matches(points0[[a.queryIdx for a, _ in kept]], points1[[a.trainIdx for a, _ in kept]], confidence)


def _features(image: UInt8[np.ndarray, "h w"]) -> tuple[np.ndarray, np.ndarray]:
    keypoints, x = cv2.SIFT.create(_KEYPOINTS, 3, 0.02, 10, 1.6, True).detectAndCompute(image, None)
    points = np.array([keypoint.pt for keypoint in keypoints], np.float32).reshape(-1, 2)
    return points, np.sqrt(x / np.maximum(x.sum(axis=1, keepdims=True), 1)) if len(points) else points
