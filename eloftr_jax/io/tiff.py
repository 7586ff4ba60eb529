"""TIFF: any compression and sample type, with pages, bands and GDAL's no-data value."""

import io
import warnings
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import PHOTOMETRIC

from eloftr_jax.errors import InputError, InputWarning
from eloftr_jax.io.raster import Pixels, Raster, check_size, raw_error

# The file calls an extra sample alpha.
_ALPHA = {tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA}
_RAW = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
_JPEG = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)


def decode_tiff(data: bytes, name: str, page: int | None) -> Raster:
    """Without `page`, the first that is not blank. Overviews, thumbnails and masks do not count as pages."""
    with tifffile.TiffFile(io.BytesIO(data)) as tiff:
        every = [p.aspage() for p in tiff.pages]
        inner = [p.aspage() for p in every[0].pages or ()]
        if any(p.is_dng or p.photometric in _RAW for p in every + inner):
            raise raw_error(name)
        pages, beneath = ([p for p in group if not (p.is_reduced or p.is_mask)] for group in (every, inner))
        pages = pages or beneath or every[:1]
        if len(pages) == 1:
            return _read(pages[0], len(data), name)
        if page is not None:
            if not 0 <= page < len(pages):
                raise InputError(f"{name}: has pages 0 to {len(pages) - 1}, and no page {page}")
            return _read(pages[page], len(data), name)
        rasters = ((number, _read(p, len(data), name)) for number, p in enumerate(pages))
        filled = ((number, raster) for number, raster in rasters if not _is_blank(raster))
        number, raster = next(filled, (0, None))
        if raster is None:
            raise InputError(f"{name}: all {len(pages)} of its pages are blank")
        if next(filled, None):
            message = f"{name}: has {len(pages)} pages; using page {number}. Choose with --page or page="
            warnings.warn(message, InputWarning, stacklevel=2)
        return raster


def _is_blank(raster: Raster) -> bool:
    values = raster.pixels[np.isfinite(raster.pixels) & (raster.pixels != raster.no_data)]
    return not len(values) or values.min() == values.max()


def _read(page: Any, length: int, name: str) -> Raster:
    check_size(page.imagewidth, page.imagelength * max(page.imagedepth, -(-page.samplesperpixel // 4)), name)
    if max(np.add(page.dataoffsets, page.databytecounts)) > length:
        raise OSError("the file ends before its pixels do")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        kind = getattr(page.compression, "name", page.compression)
        raise InputError(f"{name}: its compression, {kind}, is not one that we read; save it with LZW or Deflate")
    # Samples in planes, slices, rows, columns and samples side by side all become channels.
    pixels = np.moveaxis(page.asarray(squeeze=False), (0, 1), (2, 3)).reshape(page.imagelength, page.imagewidth, -1)
    pixels = _in_plain_colours(np.abs(pixels) if pixels.dtype.kind == "c" else pixels, page)

    coloured = page.photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
    with_alpha = pixels.shape[2] == 2 and _ALPHA & set(page.extrasamples)
    bands = pixels.shape[2] > 4 or (pixels.shape[2] > 1 and not coloured and not with_alpha)
    try:
        no_data = float(str(page.tags.valueof("GDAL_NODATA")).replace(",", ".").strip("\0 "))
    except ValueError:
        no_data = None
    return Raster(pixels, name, bands, no_data, int(page.tags.valueof("Orientation", 1)))


def _in_plain_colours(pixels: Pixels, page: Any) -> Pixels:
    """Grey that rises with light, or RGB."""
    if page.photometric == PHOTOMETRIC.PALETTE:
        colours = page.colormap.T
        return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)[pixels[..., 0].astype(np.intp)]
    if page.bitspersample in (2, 4) and pixels.dtype == np.uint8:
        pixels = pixels * np.uint8(255 // (2**page.bitspersample - 1))
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        return -pixels if pixels.dtype.kind == "f" else ~pixels
    if page.photometric == PHOTOMETRIC.SEPARATED and pixels.shape[2] >= 4 and pixels.dtype.kind == "u":
        inks = (pixels[..., :4] >> (8 * pixels.itemsize - 8)).astype(np.uint8)
        return np.asarray(Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes()).convert("RGB"))
    lightness = page.photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB, PHOTOMETRIC.YCBCR)
    return pixels[..., :1] if lightness and page.compression not in _JPEG else pixels
