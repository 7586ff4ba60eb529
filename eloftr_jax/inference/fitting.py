"""An image of any size as the network takes it, and the way back to its own pixels."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool

from eloftr_jax.io.images import Grey, ImageLike, Reading, load, resize, size_of
from eloftr_jax.io.levels import Mask, Shown, as_grey, filled
from eloftr_jax.model.config import SIZE_STEP
from eloftr_jax.ops.geometry import MIRROR, Matrix3, Points, resize_matrix, transform, translation

# A strip keeps at least this many pixels across, or the border would leave no cell to match.
_NARROWEST = 64
# In the network's pixels: how far from missing data a point must be for its patch to miss that too.
_CLEARANCE = 8


class Fitted(NamedTuple):
    """An image at a size that the network takes, with the map back to the pixels that it came from."""

    pixels: Shown
    to_input: Matrix3
    mask: Bool[np.ndarray, "y x"] | None = None  # at the input's resolution
    # Gives the input in full, if that has more detail. It is read again rather than held, since few pairs need it.
    reload: Callable[[], Shown] | None = None

    @property
    def grey(self) -> Grey:
        return as_grey(self.pixels)

    def detail(self) -> tuple[Shown, Matrix3]:
        """The sharpest copy, and the map from `pixels` to it."""
        return (self.reload(), self.to_input) if self.reload else (self.pixels, np.eye(3))

    def turned(self, turns: int) -> "Fitted":
        """After that many quarter turns counter-clockwise."""
        pixels, to_input = self.pixels, self.to_input
        for _ in range(turns % 4):
            to_input = to_input @ np.array([[0, -1, pixels.shape[1] - 1], [1, 0, 0], [0, 0, 1]])
            pixels = np.rot90(pixels)
        return Fitted(np.ascontiguousarray(pixels), to_input, self.mask)

    def mirrored(self) -> "Fitted":
        to_input = self.to_input @ translation(self.pixels.shape[1] - 1, 0) @ MIRROR
        return Fitted(np.ascontiguousarray(self.pixels[:, ::-1]), to_input, self.mask)

    def blanked(self) -> "Fitted":
        """With what the mask leaves out filled in smoothly, so that it shows nothing."""
        if (mask := self.mask) is None or mask.all() or not mask.any():
            return self
        use = resize(mask.astype(np.float32), size_of(self.pixels)) > 0.999
        pixels = filled(self.pixels, use) if use.any() else self.pixels
        return self._replace(pixels=pixels, reload=self.reload and (lambda: filled(self.detail()[0], mask)))

    def without(self, unused: Mask) -> "Fitted":
        """As if these of `pixels` held no data."""
        if not unused.any():
            return self
        shape = np.rint(transform(self.to_input, np.array([size_of(self.pixels)]) - 0.5)[0] + 0.5).astype(int)
        valid = resize(unused.astype(np.float32), (shape[0], shape[1])) < 0.5
        return self._replace(mask=valid).blanked()._replace(mask=_usable(valid, self.mask, self.to_input))

    def allows(self, points: Points) -> Bool[np.ndarray, " n"]:
        """`points` are in the input's pixels. One that lies between pixels needs all of them."""
        allowed = np.ones(len(points), bool)
        if self.mask is not None:
            last = np.array(self.mask.shape[::-1]) - 1
            (x0, y0), (x1, y1) = (np.clip(f(points), 0, last).astype(int).T for f in (np.floor, np.ceil))
            allowed = self.mask[y0, x0] & self.mask[y0, x1] & self.mask[y1, x0] & self.mask[y1, x1]
        return allowed


def network_size(size: tuple[int, int], max_size: int) -> tuple[int, int]:
    """The nearest multiples of 32, after shrinking to `max_size` if need be."""
    scale, most = min(1, max_size / max(size)), max_size // SIZE_STEP * SIZE_STEP
    width, height = (round(side * scale / SIZE_STEP) * SIZE_STEP for side in size)
    if scale < 1:
        width, height = max(width, _NARROWEST), max(height, _NARROWEST)
    return min(max(width, SIZE_STEP), most), min(max(height, SIZE_STEP), most)


def fit_pixels(grey: Shown, max_size: int) -> Fitted:
    old = grey.shape[1], grey.shape[0]
    new = network_size(old, max_size)
    return Fitted(np.ascontiguousarray(resize(grey, new)), resize_matrix(new, old))


def fit(image: ImageLike, mask: ImageLike | None, which: int, max_size: int, reading: Reading) -> Fitted:
    """`which` is 0 or 1, for errors."""
    read = partial(load, image, mask, f"image{which}", reading, f"mask{which}")
    grey, use, valid = read()
    fitted = fit_pixels(grey, max_size)
    use = use if valid is None else _usable(valid, use, fitted.to_input)
    return fitted._replace(mask=use, reload=(lambda: read().pixels) if grey.shape != fitted.pixels.shape else None)


def _usable(valid: Mask, use: Mask | None, to_input: Matrix3) -> Mask:
    # Lone missing pixels are filled in well enough. Larger holes have an edge.
    holes = cv2.morphologyEx((~valid).view(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    side = 2 * round(_CLEARANCE * max(to_input[0, 0], 1)) + 1
    valid = valid & (cv2.dilate(holes, np.ones((side, side), np.uint8)) == 0)
    return valid if use is None else use & valid
