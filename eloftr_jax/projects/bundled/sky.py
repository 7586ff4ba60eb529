"""Where an upright photo shows sky. Clouds match well, but they drift, and can outvote all that stands still."""

import cv2
import numpy as np
from jaxtyping import Bool, Int

from eloftr_jax.toolkit import CELL, Grey, Matches, Points

# A block is sharp if it has this share of the detail that is typical of its image.
_SHARP = 0.5


def on_sky(found: Matches, image0: Grey, image1: Grey) -> Bool[np.ndarray, " n"]:
    """Both images must say so, which spares most bare walls."""
    return _above(skyline(image0), found.keypoints0) & _above(skyline(image1), found.keypoints1)


def skyline(image: Grey) -> Int[np.ndarray, " w/8"]:
    """In each column of 8x8 blocks, how many lie above the first sharp one. Sky is above something, or else 0."""
    # Clouds have little detail at half resolution, and a finer one is noise.
    laplacian = np.pad(cv2.Laplacian(_block_means(image, 2), cv2.CV_32F)[1:-1, 1:-1], 1)
    detail = np.sqrt(_block_means(np.square(laplacian), CELL // 2))
    # Weighted by itself, so that it does not depend on how much sky there is.
    typical = np.square(detail).sum() / (detail.sum() + 1e-12)
    return (detail > _SHARP * typical).argmax(axis=0)


def _above(line: Int[np.ndarray, " columns"], points: Points) -> Bool[np.ndarray, " n"]:
    column, row = np.maximum(points // CELL, 0).astype(int).T
    return row < line.take(column, mode="clip")


def _block_means(x: Grey, side: int) -> Grey:
    return x.reshape(len(x) // side, side, -1, side).mean(axis=(1, 3))
