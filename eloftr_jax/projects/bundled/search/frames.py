"""A flat frame that two images share, such as the black around an endoscope's circle. It would match in any two."""

import cv2
import numpy as np

from eloftr_jax.toolkit import Fitted, Grey, Mask, size_of

# How far a flat grey may vary.
_FLAT = 0.03
# What "most" means below.
_MOST = 0.7


def unframed(fitted0: Fitted, fitted1: Fitted) -> tuple[Fitted, Fitted]:
    """With such a frame treated as missing data."""
    if (flat0 := _like_corners(fitted0.grey)) is None or (flat1 := _like_corners(fitted1.grey)) is None:
        return fitted0, fitted1
    flat1 = _resized(flat1, flat0)
    outlines = cv2.findContours((~(flat0 & flat1)).view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    window = np.zeros(flat0.shape, np.uint8)
    cv2.drawContours(window, [x for x in outlines if cv2.contourArea(x) > 0.05 * window.size], -1, (1,), cv2.FILLED)
    outer, inner = (cv2.erode(window, np.ones((side, side), np.uint8)) != 0 for side in (3, 7))
    if not (rim := outer & ~inner).any() or not inner.any():
        return fitted0, fitted1
    # Print and drawings are not solid, and a thing that has moved over a plain ground has two outlines.
    both, frame = ~flat0 & ~flat1, window == 0
    if min(both[inner].mean(), both[rim].mean()) < _MOST or fitted0.grey[inner].std() < _FLAT / 3:
        return fitted0, fitted1
    frame = cv2.dilate(frame.view(np.uint8), np.ones((5, 5), np.uint8)) != 0  # With its blurred edge.
    return fitted0.without(frame), fitted1.without(_resized(frame, fitted1.pixels))


def _like_corners(image: Grey) -> Mask | None:
    """Where the image has the grey that two of its corners share, if any do."""
    corners = [image[::down, ::right][:8, :8] for down in (1, -1) for right in (1, -1)]
    levels = np.sort([corner.mean() for corner in corners if corner.std() < _FLAT / 2])
    if len(levels) < 2 or np.diff(levels).min() > _FLAT / 2:
        return None
    return np.abs(cv2.blur(image, (3, 3)) - levels[np.diff(levels).argmin()]) < _FLAT


def _resized(mask: Mask, like: np.ndarray) -> Mask:
    return cv2.resize(mask.view(np.uint8), size_of(like), interpolation=cv2.INTER_NEAREST_EXACT) != 0
