"""The samples of an image, in their own type and colours."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from eloftr_jax.errors import InputError
from eloftr_jax.ops.geometry import Matrix3, translation

Pixels = Shaped[np.ndarray, "h w c"]

# Above the largest cameras, which reach 151 million pixels, and 200 million in phones.
MAX_PIXELS = 300_000_000


class Raster(NamedTuple):
    pixels: Pixels
    name: str  # for errors
    # Its channels are measurements of their own, and not grey or RGB with an optional alpha.
    bands: bool = False
    no_data: float | None = None
    # EXIF's, which has not been applied.
    orientation: int = 1

    def upright(self) -> "Raster":
        pixels, kind = self.pixels.swapaxes(0, 1) if self.orientation in (5, 6, 7, 8) else self.pixels, self.orientation
        pixels = pixels[:: -1 if kind in (3, 4, 7, 8) else 1, :: -1 if kind in (2, 3, 6, 7) else 1]
        return self._replace(pixels=pixels, orientation=1)

    def from_upright(self) -> Matrix3:
        """Takes the pixels of `upright` to those of this."""
        (height, width, _), kind = self.pixels.shape, self.orientation
        swap = np.eye(3)[[1, 0, 2]] if kind in (5, 6, 7, 8) else np.eye(3)
        flips = np.array([kind in (2, 3, 6, 7), kind in (3, 4, 7, 8)])
        last = swap[:2, :2] @ [width - 1, height - 1]
        return swap @ translation(*flips * last) @ np.diag([*np.where(flips, -1, 1), 1])


def check_size(width: int, height: int, name: str) -> None:
    if width * height > MAX_PIXELS:
        raise InputError(f"{name}: {width}x{height} is over the limit of {MAX_PIXELS // 10**6} million pixels")


def raw_error(name: str) -> InputError:
    return InputError(f"{name}: a camera raw file, of which only a preview could be read; develop it to TIFF or JPEG")
