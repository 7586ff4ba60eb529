"""The flow from image 1 back to image 0, which the losses need and data sets seldom have."""

import cv2
import numpy as np
from jaxtyping import Float

# In image 1's pixels: how far from where a pixel lands its flow still counts, and how exactly it must lead back.
_REACH, _TOLERANCE = 4, 0.5


def reversed_flow(flow: Float[np.ndarray, "h w 2"], shape1: tuple[int, ...]) -> Float[np.ndarray, "y x 2"]:
    """NaN where no pixel of image 0 is known to land."""
    from scipy.ndimage import distance_transform_edt

    grid0, grid1 = (np.moveaxis(np.indices(x, np.float32)[::-1], 0, -1) for x in (flow.shape[:2], shape1))
    landed = grid0 + flow
    seen = ((landed > -0.5) & (landed < np.array(shape1[::-1]) - 0.5)).all(axis=-1)
    source = np.full((*shape1, 2), np.nan, np.float32)
    # Where two land on one pixel, the one that moved more is likelier to be in front.
    order = np.argsort(np.abs(flow[seen]).sum(axis=-1), kind="stable")
    x, y = np.rint(landed[seen][order]).astype(int).T
    source[y, x] = grid0[seen][order]
    if not seen.any():
        return source
    distance, nearest = distance_transform_edt(np.isnan(source[..., 0]), return_indices=True)
    source = source[*nearest]

    # One step of Newton's method, from the nearest pixel.
    x, y = source.astype(int).transpose(2, 0, 1)
    (b, d), (a, c) = (np.nan_to_num(slope[y, x]).transpose(2, 0, 1) for slope in np.gradient(landed, axis=(0, 1)))
    (u, v), area = (grid1 - landed[y, x]).transpose(2, 0, 1), a * d - b * c
    smooth = np.abs(area) > 1e-3
    step = np.stack([d * u - b * v, a * v - c * u], axis=-1) / np.where(smooth, area, 1)[..., None]
    source += np.clip(np.where(smooth[..., None], step, np.stack([u, v], axis=-1)), -2, 2)
    there = cv2.remap(np.ascontiguousarray(landed), source, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
    # Sparse flow has no neighbours to blend.
    miss = np.abs(np.where(np.isnan(there), landed[y, x], there) - grid1).max(axis=-1)
    return np.where(((miss <= _TOLERANCE) & (distance <= _REACH))[..., None], source - grid1, np.nan)
