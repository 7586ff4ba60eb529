"""One image resampled into another's frame, in its own colours and depth."""

import io
from pathlib import Path

import cv2
import numpy as np

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import write_bytes
from eloftr_jax.io.marks import WARP, marked
from eloftr_jax.io.raster import Raster
from eloftr_jax.ops.geometry import Matrix3, resize_matrix, transform

# The sample types and numbers of channels that each format holds. TIFF holds all.
_FORMATS = {
    ".png": (("bool", "uint8", "uint16"), (1, 2, 3, 4)),
    **dict.fromkeys((".jpg", ".jpeg"), (("uint8",), (1, 3))),
    ".webp": (("uint8",), (3, 4)),
}


def check_warp_name(path: Path, raster: Raster) -> None:
    suffix, (_, _, channels), dtype = path.suffix.lower(), raster.pixels.shape, raster.pixels.dtype.name
    if suffix not in (*_FORMATS, ".tif", ".tiff"):
        raise InputError(f"{path}: the name must end in .png, .jpg, .webp or .tif")
    if suffix in _FORMATS and (dtype not in _FORMATS[suffix][0] or channels not in _FORMATS[suffix][1] or raster.bands):
        raise InputError(f"{path}: cannot hold the {channels} channels of {dtype} in {raster.name}; use .tif")


def save_warped(raster: Raster, H_0to1: Matrix3, size: tuple[int, int], path: Path) -> None:
    """What the image does not cover is its no-data value, or else NaN for floats and 0 for integers."""
    check_warp_name(path, raster)
    pixels = 255 * raster.pixels.view(np.uint8) if raster.pixels.dtype == bool else raster.pixels
    fill = raster.no_data if raster.no_data is not None else np.nan if pixels.dtype.kind == "f" else 0
    warped = np.empty((size[1], size[0], pixels.shape[2]), pixels.dtype.newbyteorder("="))
    for channel in range(pixels.shape[2]):
        plane = pixels[..., channel].astype(np.float32 if pixels.itemsize < 4 else np.float64)
        plane[pixels[..., channel] == raster.no_data] = np.nan
        plane = _resampled(plane, H_0to1, size)
        warped[..., channel] = np.where(np.isnan(plane), fill, plane if pixels.dtype.kind == "f" else np.rint(plane))
    write_bytes(path, _encoded(warped, raster, path.suffix.lower()))


def _resampled(plane: np.ndarray, H: Matrix3, size: tuple[int, int]) -> np.ndarray:
    """Bilinear, so that no value overshoots, after averaging away what the new pixels are too coarse for."""
    steps = transform(H, np.array(size) / 2 + np.array([[0, 0], [1, 0], [0, 1]]))
    if (shrink := np.linalg.svd(steps[1:] - steps[0], compute_uv=False)[1]) > 1.5:
        old = plane.shape[1], plane.shape[0]
        new = max(round(old[0] / shrink), 1), max(round(old[1] / shrink), 1)
        plane, H = cv2.resize(plane, new, interpolation=cv2.INTER_AREA), resize_matrix(old, new) @ H
    values = cv2.warpPerspective(
        plane, H, size, flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, borderMode=cv2.BORDER_REPLICATE
    )
    covered = cv2.warpPerspective(
        np.ones(plane.shape, np.uint8), H, size, flags=cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    )
    return np.where(covered, values, np.nan)


def _encoded(pixels: np.ndarray, raster: Raster, suffix: str) -> bytes:
    import imagecodecs
    import tifffile

    channels = pixels.shape[2]
    pixels = pixels[..., 0] if channels == 1 else pixels
    if suffix == ".png":
        return marked(bytes(imagecodecs.png_encode(pixels)), WARP)
    if suffix in _FORMATS:
        data = imagecodecs.webp_encode(pixels) if suffix == ".webp" else imagecodecs.jpeg8_encode(pixels, 95)
        return marked(bytes(data), WARP)
    colours = "rgb" if channels > 2 and not raster.bands else "minisblack"
    tags = [] if raster.no_data is None else [("GDAL_NODATA", "s", 0, str(raster.no_data), False)]
    layout = "contig" if channels > 1 else None
    tifffile.imwrite(
        file := io.BytesIO(),
        pixels,
        photometric=colours,
        planarconfig=layout,
        compression="zlib",
        extratags=tags,
        software=WARP,
    )
    return file.getvalue()
