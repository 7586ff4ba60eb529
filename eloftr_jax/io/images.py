"""Any image, from a file or from memory, to a grey array."""

import contextlib
import io
import os
import warnings
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from jaxtyping import Bool, Float, Shaped, UInt8
from PIL import ExifTags, Image

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import PathLike, read_bytes

# A path, a PIL image, or anything that NumPy can view as an array.
ImageLike = Any
Grey = Float[np.ndarray, "h w"]

# Above the largest cameras, which reach 151 million pixels, and 200 million in phones.
MAX_PIXELS = 300_000_000
MIN_SIDE = 32
SUFFIXES = {".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pnm", ".bmp"}
_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "PPM", "BMP", "GIF")


def load_image(image: ImageLike, name: str = "image", *, exif: bool = True) -> Grey:
    """Grey float32 in [0, 1]. `name` stands for an array in errors; `exif` applies a photo's orientation."""
    pixels, name = _pixels(image, name, exif)
    if min(pixels.shape[:2]) < MIN_SIDE:
        size = f"{pixels.shape[1]}x{pixels.shape[0]}"
        raise InputError(f"{name}: {size} is too small to match; each side needs {MIN_SIDE} pixels")
    return _to_grey(pixels, name)


def load_mask(
    mask: ImageLike, shape: tuple[int, ...], name: str = "mask", *, exif: bool = True
) -> Bool[np.ndarray, "h w"]:
    """True where the mask is nonzero and not transparent. `shape` is its image's."""
    pixels, name = _pixels(mask, name, exif)
    if pixels.shape[:2] != shape:
        raise InputError(f"{name}: the mask is {pixels.shape[1]}x{len(pixels)} but its image is {shape[1]}x{shape[0]}")
    if pixels.shape[2] in (2, 4):
        return pixels[..., :-1].any(axis=2) & (pixels[..., -1] != 0)
    return np.any(pixels != 0, axis=2)


def snapshot(image: ImageLike) -> ImageLike:
    """A copy of an image that its owner could change. A damaged one is left for `load_image` to report."""
    with contextlib.suppress(OSError):
        if isinstance(image, np.ndarray | Image.Image):
            return image.copy()
    return image


def decode_grey(data: bytes, name: str) -> UInt8[np.ndarray, "h w"]:
    """The pixels as stored, whatever their EXIF orientation: the convention of data sets with cameras."""
    pixels = _decode(data, name, exif=False)
    return pixels[..., 0] if pixels.dtype == np.uint8 and pixels.shape[2] == 1 else to_bytes(_to_grey(pixels, name))


def stored_size(data: bytes, name: str) -> tuple[int, int]:
    """The (width, height) of `decode_grey`'s result, from the header where that can be read."""
    with contextlib.suppress(Exception):
        if data[:2] not in (b"II", b"MM") and (image := _open(data)):
            return image.size
    height, width = decode_grey(data, name).shape
    return width, height


def to_bytes(image: Grey) -> UInt8[np.ndarray, "h w"]:
    return np.rint(np.clip(image, 0, 1) * 255).astype(np.uint8)


def resize(image: Shaped[np.ndarray, "h w"], size: tuple[int, int]) -> Shaped[np.ndarray, "y x"]:
    """To (width, height), in step with `geometry.resize_matrix`. Shrinking averages; growing interpolates."""
    height, width = image.shape
    if size[0] < width or size[1] < height:
        image = cv2.resize(image, (min(size[0], width), min(size[1], height)), interpolation=cv2.INTER_AREA)
    return image if image.shape[::-1] == size else cv2.resize(image, size, interpolation=cv2.INTER_LINEAR)


def list_images(folder: PathLike) -> list[str]:
    """The sorted names, relative to `folder`, of the images in it and below. Hidden files are left out."""
    root = Path(folder)
    if not root.is_dir():
        raise InputError(f"{root}: no such folder")
    paths = (
        path.relative_to(root) for path in root.rglob("*") if path.suffix.lower() in SUFFIXES and not path.is_dir()
    )
    names = sorted(path.as_posix() for path in paths if not any(part.startswith(".") for part in path.parts))
    if not names:
        raise InputError(f"{root}: no images in this folder")
    return names


def _pixels(image: ImageLike, name: str, exif: bool) -> tuple[Shaped[np.ndarray, "h w c"], str]:
    if isinstance(image, str | os.PathLike):
        return _decode(read_bytes(image), os.fspath(image), exif), os.fspath(image)
    if isinstance(image, Image.Image):
        name = getattr(image, "filename", "") or name
        try:
            return _upright(_from_pil(image), _orientation(image) if exif else 1), name
        except OSError as error:
            raise InputError(f"{name}: the image is damaged or cut off ({error})") from None
    try:
        pixels = np.asarray(image)
    except (TypeError, ValueError, RuntimeError):
        pixels = np.asarray(None)
    if pixels.dtype.name == "bfloat16":
        pixels = pixels.astype(np.float32)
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
    _check_size(pixels.shape[1], len(pixels), name)
    return pixels, name


def _check_size(width: int, height: int, name: str) -> None:
    if width * height > MAX_PIXELS:
        raise InputError(f"{name}: {width}x{height} is over the limit of {MAX_PIXELS // 10**6} million pixels")


def _open(data: bytes) -> Image.Image | None:
    """Reads the header only. `Image.open` would apply Pillow's own, lower, process-wide pixel limit."""
    Image.init()
    for kind in _FORMATS:
        reader, accepts = Image.OPEN.get(kind, (None, None))
        if reader and accepts and accepts(data[:16]) is True:
            return reader(io.BytesIO(data), "")
    return None


def _decode(data: bytes, name: str, exif: bool) -> Shaped[np.ndarray, "h w c"]:
    try:
        if data[:2] in (b"II", b"MM"):
            return _decode_tiff(data, name, exif)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Pillow warns about odd metadata, which is not ours to mend.
            image = _open(data)
            if image is None:
                raise InputError(f"{name}: not an image in a known format (JPEG, PNG, TIFF, WebP, PPM, BMP, GIF)")
            _check_size(*image.size, name)
            deep = _is_deep(image, data)
            if image.mode == "RGB":
                image.draft("L", None)  # A JPEG's own luma, which is what the authors feed the network.
            pixels = _from_pil(image)
            if deep:
                pixels = _decode_deep(data)
            return _upright(pixels, _orientation(image) if exif else 1)
    except InputError:
        raise
    except Exception as error:  # Decoders raise nearly anything on damaged data.
        raise InputError(f"{name}: the image is damaged or cut off ({error})") from None


def _is_deep(image: Image.Image, data: bytes) -> bool:
    """Pillow keeps only the high byte of 16-bit colour, which would wreck 12-bit data."""
    if image.format == "PNG":
        return data[24] == 16 and image.mode in ("RGB", "RGBA", "LA")
    return data[:2] == b"P6" and b"65535" in data[:256].split()[:32]


def _decode_deep(data: bytes) -> Shaped[np.ndarray, "h w 3"]:
    return np.asarray(cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED))[..., 2::-1]


def _decode_tiff(data: bytes, name: str, exif: bool) -> Shaped[np.ndarray, "h w c"]:
    """tifffile reads every header; OpenCV has the codecs and sample types that Pillow lacks."""
    import tifffile

    with tifffile.TiffFile(io.BytesIO(data)) as tiff:
        page = tiff.pages.first
        _check_size(page.imagewidth, page.imagelength, name)
        if max(np.add(page.dataoffsets, page.databytecounts)) > len(data):
            raise OSError("the file ends before its pixels do")
        orientation = int(page.tags.valueof("Orientation", 1))
        plain = page.photometric in (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB)
        if plain and page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor in tifffile.TIFF.UNPREDICTORS:
            with contextlib.suppress(ImportError, ValueError, NotImplementedError):
                return _upright(_pixels(page.asarray(), name, exif)[0], orientation if exif else 1)
    pixels = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise OSError("its pixels cannot be decoded")
    pixels = pixels[..., None] if pixels.ndim == 2 else pixels[..., 2::-1]
    # OpenCV has turned a TIFF upright already. Orientations 6 and 8 undo each other; the rest, themselves.
    return pixels if exif else _upright(pixels, {6: 8, 8: 6}.get(orientation, orientation))


def _from_pil(image: Image.Image) -> Shaped[np.ndarray, "h w c"]:
    if image.mode in ("P", "PA"):
        image = image.convert("RGBA")
    elif image.mode not in ("1", "L", "LA", "RGB", "RGBA", "F") and not image.mode.startswith("I"):
        image = image.convert("RGB")
    return np.atleast_3d(np.asarray(image))


def _orientation(image: Image.Image) -> int:
    return image.getexif().get(ExifTags.Base.Orientation, 1)


def _upright(pixels: Shaped[np.ndarray, "h w c"], orientation: int) -> Shaped[np.ndarray, "y x c"]:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def _to_grey(pixels: Shaped[np.ndarray, "h w c"], name: str) -> Grey:
    pixels = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., 0]
    if pixels.dtype != np.uint8:
        pixels = np.clip(pixels.astype(np.float32) / _white(pixels, name), 0, 1)
        if pixels.ndim == 2:
            return pixels
        pixels = to_bytes(pixels)
    grey = cv2.cvtColor(np.ascontiguousarray(pixels), cv2.COLOR_RGB2GRAY) if pixels.ndim == 3 else pixels
    return grey.astype(np.float32) / 255


def _white(pixels: Shaped[np.ndarray, "..."], name: str) -> float:
    """Sensors of 10 to 14 bits are stored in 16, so the brightest pixel says which range is meant."""
    low, high = float(pixels.min()), float(pixels.max())
    if not np.isfinite(low + high):
        raise InputError(f"{name}: some pixels are NaN or infinite")
    # Resampling and sharpening push floats a little past their range.
    slack = 1.25 if pixels.dtype.kind == "f" else 1
    white = next((2**bits - 1 for bits in (1, 8, 10, 12, 14, 16) if high <= (2**bits - 1) * slack), high)
    if low < (1 - slack) * white:
        raise InputError(f"{name}: pixels range from {low:.3g} to {high:.3g}; pass values from 0 up, not normalised")
    return white
