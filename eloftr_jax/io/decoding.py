"""Image files and arrays of any kind to rasters."""

import contextlib
import io
import logging
import os
import warnings
from typing import Any

import cv2
import numpy as np
from PIL import ExifTags, Image

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import read_bytes
from eloftr_jax.io.raster import Pixels, Raster, check_size, raw_error

# A path, a PIL image, a torch tensor, or anything that NumPy can view as an array.
ImageLike = Any

_FORMATS = ("JPEG", "PNG", "WEBP", "PPM", "BMP", "GIF", "AVIF")
_RAW_STARTS = (b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"FUJIFILM", b"FOVb", b"\0MRM", b"II\x1a\0")
_HEIF_BRANDS = (b"heic", b"heix", b"hevc", b"hevx", b"heim", b"heis", b"mif1", b"msf1")

# Without a handler, what these log about odd metadata would reach stderr.
for _library in ("tifffile", "imagecodecs", "PIL"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


def read_raster(image: ImageLike, name: str, page: int | None = None, colour: bool = True) -> Raster:
    """`name` stands for an array in errors. Without `colour`, a JPEG gives its own luma, as the authors read it."""
    if isinstance(image, str | os.PathLike):
        return decode(read_bytes(image), os.fspath(image), page, colour)
    if isinstance(image, Image.Image):
        name = getattr(image, "filename", "") or name
        try:
            return Raster(_from_pil(image), name, orientation=_orientation(image))
        except OSError as error:
            raise InputError(f"{name}: the image is damaged or cut off ({error})") from None
    return _from_array(image, name)


def as_array(image: Any) -> np.ndarray:
    if hasattr(image, "detach"):  # A torch tensor, which may need gradients or be of a type that NumPy lacks.
        image = image.detach().cpu()
        image = image.float() if image.is_floating_point() and image.element_size() < 4 else image
    if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
        return np.ma.filled(image.astype(np.result_type(image.dtype, np.float32)), np.nan)
    pixels = np.asarray(image)
    return pixels.astype(np.float32) if pixels.dtype.name == "bfloat16" else pixels


def _from_array(image: Any, name: str) -> Raster:
    try:
        pixels = as_array(image)
    except (TypeError, ValueError, RuntimeError):
        pixels = np.asarray(None)
    if pixels.dtype.kind not in "buif":
        raise InputError(f"{name}: expected a path, a PIL image or an array of numbers, not {type(image).__name__}")
    shape = pixels.shape
    if pixels.ndim == 4 and len(pixels) == 1:
        pixels = pixels[0]
    if pixels.ndim == 2:
        pixels = pixels[..., None]
    if pixels.ndim == 3 and len(pixels) <= 4 < pixels.shape[2]:
        pixels = np.moveaxis(pixels, 0, 2)
    if pixels.ndim != 3 or not 1 <= pixels.shape[2] <= 4:
        raise InputError(f"{name}: expected (height, width) or (height, width, 1 to 4 channels), not {shape}")
    check_size(pixels.shape[1], len(pixels), name)
    return Raster(pixels, name)


def decode(data: bytes, name: str, page: int | None = None, colour: bool = True) -> Raster:
    if data.startswith(_RAW_STARTS) or data[8:12] in (b"CR\x02\0", b"crx "):
        raise raw_error(name)
    try:
        if data[:2] in (b"II", b"MM"):
            from eloftr_jax.io.tiff import decode_tiff  # Slow to import.

            return decode_tiff(data, name, page)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL")  # Odd metadata is not ours to mend.
            image = _open(data)
            if image is None and data[4:8] == b"ftyp" and data[8:12] in _HEIF_BRANDS:
                return _decode_heif(data, name)
            if image is None:
                known = "JPEG, PNG, TIFF, WebP, AVIF, HEIC, PPM, BMP, GIF"
                raise InputError(f"{name}: not an image in a known format ({known})")
            check_size(*image.size, name)
            deep = _is_deep(image, data)
            if image.mode == "RGB" and not colour:
                image.draft("L", None)
            pixels = _from_pil(image)
            return Raster(_decode_deep(data) if deep else pixels, name, orientation=_orientation(image))
    except InputError:
        raise
    except Exception as error:  # Decoders raise nearly anything on damaged data.
        raise InputError(f"{name}: the image is damaged or cut off ({error})") from None


def stored_size(data: bytes, name: str) -> tuple[int, int]:
    """The (width, height) before any EXIF orientation, from the header where that can be read."""
    with contextlib.suppress(Exception):
        if image := _open(data):
            return image.size
    height, width, _ = decode(data, name).pixels.shape
    return width, height


def _open(data: bytes) -> Image.Image | None:
    """Reads the header only. `Image.open` would apply Pillow's own, lower, process-wide pixel limit."""
    Image.init()
    for kind in _FORMATS:
        reader, accepts = Image.OPEN.get(kind, (None, None))
        if reader and accepts and accepts(data[:16]) is True and (kind != "AVIF" or b"avi" in data[8:64]):
            return reader(io.BytesIO(data), "")
    return None


def _decode_heif(data: bytes, name: str) -> Raster:
    """HEIF's turns are part of decoding, so its pixels come upright."""
    try:
        import pillow_heif
    except ImportError:
        raise InputError(f"{name}: HEIC needs the heic extra: pip install 'eloftr-jax[heic]'") from None
    image = pillow_heif.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False)
    check_size(image.size[0], image.size[1], name)
    return Raster(np.atleast_3d(np.array(image)), name)


def _is_deep(image: Image.Image, data: bytes) -> bool:
    """Pillow keeps only the high byte of 16-bit colour, which would wreck 12-bit data."""
    if image.format == "PNG":
        return data[24] == 16 and image.mode in ("RGB", "RGBA", "LA")
    return data[:2] == b"P6" and b"65535" in data[:256].split()[:32]


def _decode_deep(data: bytes) -> Pixels:
    if data[:2] == b"P6":
        return np.asarray(cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED))[..., ::-1]
    import imagecodecs  # OpenCV's libpng would print its warnings.

    return imagecodecs.png_decode(data)


def _from_pil(image: Image.Image) -> Pixels:
    if image.mode in ("P", "PA") or (image.mode in ("L", "RGB") and "transparency" in image.info):
        image = image.convert("RGBA")
    elif image.mode not in ("1", "L", "LA", "RGB", "RGBA", "F") and not image.mode.startswith("I"):
        image = image.convert("RGB")
    return np.atleast_3d(np.asarray(image))


def _orientation(image: Image.Image) -> int:
    return image.getexif().get(ExifTags.Base.Orientation, 1)
