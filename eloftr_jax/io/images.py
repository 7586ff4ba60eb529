"""Any image, from a file or from memory, to a grey or RGB array."""

import contextlib
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Shaped, UInt8
from PIL import Image

from eloftr_jax.errors import InputError
from eloftr_jax.io.decoding import ImageLike as ImageLike
from eloftr_jax.io.decoding import decode, read_raster
from eloftr_jax.io.decoding import stored_size as stored_size
from eloftr_jax.io.files import PathLike
from eloftr_jax.io.levels import Grey as Grey
from eloftr_jax.io.levels import Mask, Shown, to_grey, to_rgb, to_unit
from eloftr_jax.io.levels import to_bytes as to_bytes
from eloftr_jax.io.locations import require_local
from eloftr_jax.io.tables import IMAGE_SUFFIXES

MIN_SIDE = 32


class Reading(NamedTuple):
    """How to take a file that leaves a choice."""

    exif: bool = True
    band: int | None = None
    page: int | None = None
    channels: int = 1


class Loaded(NamedTuple):
    pixels: Shown
    use: Mask | None  # the caller's mask
    valid: Mask | None  # where the image holds data, unless it all does


def load(image: ImageLike, mask: ImageLike | None, name: str, reading: Reading, mask_name: str = "mask") -> Loaded:
    stored = read_raster(image, name, reading.page, colour=reading.band is not None or reading.channels == 3)
    raster = stored.upright() if reading.exif else stored
    height, width, _ = raster.pixels.shape
    if min(width, height) < MIN_SIDE:
        raise InputError(f"{raster.name}: {width}x{height} is too small to match; each side needs {MIN_SIDE} pixels")
    use = None if mask is None else load_mask(mask, (height, width), mask_name, exif=reading.exif)
    grey, valid = to_grey(raster, reading.band, use)
    return Loaded(grey if reading.channels == 1 else to_rgb(raster, grey, valid, reading.band, use), use, valid)


def load_image(
    image: ImageLike, name: str = "image", *, exif: bool = True, band: int | None = None, page: int | None = None
) -> Grey:
    """Grey float32 in [0, 1]. `name` stands for an array in errors; `exif` applies a photo's orientation."""
    return load(image, None, name, Reading(exif, band, page)).pixels


def load_colour(image: ImageLike, reading: Reading = Reading()) -> UInt8[np.ndarray, "h w 3"]:
    """RGB, to look at."""
    raster = read_raster(image, "image", reading.page)
    raster = raster.upright() if reading.exif else raster
    if raster.bands or reading.band is not None or raster.pixels.shape[2] < 3:
        return np.dstack([to_bytes(to_grey(raster, reading.band)[0])] * 3)
    colours = raster.pixels[..., :3]
    return colours if colours.dtype == np.uint8 else to_bytes(to_unit(colours, raster.no_data)[0])


def load_mask(mask: ImageLike, shape: tuple[int, ...], name: str = "mask", *, exif: bool = True) -> Mask:
    """True where the mask is nonzero and not transparent. `shape` is its image's."""
    raster = read_raster(mask, name, colour=False)
    pixels = (raster.upright() if exif else raster).pixels
    if pixels.shape[:2] != shape:
        sizes = f"{pixels.shape[1]}x{len(pixels)} but its image is {shape[1]}x{shape[0]}"
        raise InputError(f"{raster.name}: the mask is {sizes}")
    if pixels.shape[2] in (2, 4):
        return pixels[..., :-1].any(axis=2) & (pixels[..., -1] != 0)
    return np.any(pixels != 0, axis=2)


def snapshot(image: ImageLike) -> ImageLike:
    """A copy of an image that its owner could change. A damaged one is left for `load_image` to report."""
    with contextlib.suppress(OSError):
        if isinstance(image, np.ndarray | Image.Image):
            return image.copy()
    return image.detach().clone() if hasattr(image, "detach") else image


def decode_grey(data: bytes, name: str) -> UInt8[np.ndarray, "h w"]:
    """The pixels as stored, whatever their EXIF orientation: the convention of data sets with cameras."""
    raster = decode(data, name, colour=False)
    plain = raster.pixels.dtype == np.uint8 and raster.pixels.shape[2] == 1
    return raster.pixels[..., 0] if plain else to_bytes(to_grey(raster)[0])


def decode_colour(data: bytes, name: str) -> UInt8[np.ndarray, "h w *rgb"]:
    """As `decode_grey`, but an 8-bit RGB image keeps its colours."""
    raster = decode(data, name)
    plain = raster.pixels.dtype == np.uint8 and raster.pixels.shape[2] == 3 and not raster.bands
    return raster.pixels if plain else decode_grey(data, name)


def decode_for(channels: int, data: bytes, name: str) -> UInt8[np.ndarray, "h w *rgb"]:
    """As `decode_grey`, or in RGB."""
    if channels == 1:
        return decode_grey(data, name)
    raster = decode(data, name)
    return to_bytes(to_rgb(raster, *to_grey(raster), None, None))


def size_of(image: np.ndarray) -> tuple[int, int]:
    """(width, height)."""
    return image.shape[1], image.shape[0]


def resize(image: Shaped[np.ndarray, "h w *c"], size: tuple[int, int]) -> Shaped[np.ndarray, "y x *c"]:
    """To (width, height), in step with `geometry.resize_matrix`. Shrinking averages; growing interpolates."""
    height, width = image.shape[:2]
    if size[0] < width or size[1] < height:
        image = cv2.resize(image, (min(size[0], width), min(size[1], height)), interpolation=cv2.INTER_AREA)
    return image if image.shape[1::-1] == size else cv2.resize(image, size, interpolation=cv2.INTER_LINEAR)


def list_images(folder: PathLike) -> list[str]:
    """The sorted names, relative to `folder`, of the images in it and below. Hidden files are left out."""
    root: Path = require_local(folder, "a folder of photos is searched in depth")
    if not root.is_dir():
        raise InputError(f"{root}: no such folder")
    found = (path for path in root.rglob("*") if path.suffix.lower() in IMAGE_SUFFIXES and not path.is_dir())
    paths = (path.relative_to(root) for path in found)
    names = sorted(path.as_posix() for path in paths if not any(part.startswith(".") for part in path.parts))
    if not names:
        raise InputError(f"{root}: no images in this folder")
    return names
