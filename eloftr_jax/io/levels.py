"""Samples of any type and range to grey in [0, 1], and which of them hold data."""

import warnings

import cv2
import numpy as np
from jaxtyping import Bool, Float, Shaped, UInt8

from eloftr_jax.errors import InputError, InputWarning
from eloftr_jax.io.raster import Pixels, Raster

Grey = Float[np.ndarray, "h w"]
# What a network sees: grey, or RGB.
Shown = Float[np.ndarray, "h w *rgb"]
Mask = Bool[np.ndarray, "h w"]

# Resampling and sharpening push floats a little past their range.
_SLACK = 0.25
# An image that spans this share of its type's range, or of its sensor's, is taken as it is.
_WIDE = 0.25
# Floats in [0, 1] are too, unless they span less than this, which the network could not see.
_FAINT = 0.02
_SAMPLE = 1_000_000
# In pixels: anything thinner is a stroke.
_STROKE = 9
# Bands that follow their mean this closely show one picture.
_ALIKE = 0.5


def to_bytes(image: Float[np.ndarray, "*n"]) -> UInt8[np.ndarray, "*n"]:
    return np.rint(np.clip(image, 0, 1) * 255).astype(np.uint8)


def to_grey(raster: Raster, band: int | None = None, use: Mask | None = None) -> tuple[Grey, Mask | None]:
    """Also the pixels that hold data, unless all do. The others are filled in smoothly. `use` bounds the range."""
    count = raster.pixels.shape[2]
    alpha = raster.pixels[..., -1] if count in (2, 4) and not raster.bands and band != count - 1 else None
    alpha = None if alpha is None or alpha.min() == alpha.max() != 0 else alpha
    if alpha is not None:
        use = (alpha != 0) if use is None else use & (alpha != 0)
    if band is not None and count > 1:
        if not 0 <= band < count:
            raise InputError(f"{raster.name}: has bands 0 to {count - 1}, and no band {band}")
        raster = raster._replace(pixels=raster.pixels[..., band, None], bands=False)
    grey, valid = _mean_of_bands(raster, use) if raster.bands else _plain(raster, use)
    if alpha is not None and _is_drawing(grey, alpha != 0):
        opacity, ground = (alpha / alpha.max()).astype(np.float32), float(grey[alpha != 0].mean() < 0.5)
        grey = opacity * grey + (1 - opacity) * ground
    elif alpha is not None:
        valid = (alpha != 0) if valid is None else valid & (alpha != 0)
    if valid is None or valid.all():
        return grey, None
    if not valid.any():
        raise InputError(f"{raster.name}: no pixel holds data: all are NaN, infinite, transparent or marked as missing")
    return filled(grey, valid), valid


def to_rgb(raster: Raster, grey: Grey, valid: Mask | None, band: int | None, use: Mask | None) -> Shown:
    """From what `to_grey` gave, which stands in wherever the image has no colour."""
    pixels = raster.pixels
    drawn = pixels.shape[2] == 4 and valid is None and pixels[..., 3].min() < pixels[..., 3].max()
    if raster.bands or band is not None or pixels.shape[2] < 3 or drawn:
        return np.dstack([grey] * 3)
    rgb = to_unit(pixels[..., :3], raster.no_data, use)[0]
    return rgb if valid is None else np.where(valid[..., None], rgb, grey[..., None])


def as_grey(image: Shaped[np.ndarray, "h w *rgb"]) -> Shaped[np.ndarray, "h w"]:
    return image if image.ndim == 2 else cv2.cvtColor(np.ascontiguousarray(image), cv2.COLOR_RGB2GRAY)


def with_channels(image: Shaped[np.ndarray, "h w *rgb"], channels: int) -> Shaped[np.ndarray, "h w *rgb"]:
    return as_grey(image) if channels == 1 else image if image.ndim == 3 else np.dstack([image] * 3)


def _is_drawing(grey: Grey, opaque: Mask) -> bool:
    """Whether alpha holds the picture: what shows is of one colour, or mostly strokes."""
    if not opaque.any():
        return False
    solid = cv2.erode(opaque.view(np.uint8), np.ones((_STROKE, _STROKE), np.uint8))
    return bool(grey[opaque].std() < _FAINT / 2 or 4 * solid.sum() < opaque.sum())


def to_unit(pixels: Pixels, no_data: float | None = None, use: Mask | None = None) -> tuple[Pixels, Mask | None]:
    """float32 in [0, 1], by one range for all channels."""
    with np.errstate(over="ignore"):
        tagged = (
            None if no_data is None else pixels == (pixels.dtype.type(no_data) if pixels.dtype.kind == "f" else no_data)
        )
    valid = None if tagged is None else ~tagged.all(axis=2)
    if pixels.dtype in (np.uint8, np.bool_):
        return pixels / np.float32(255 if pixels.dtype == np.uint8 else 1), valid
    known = np.isfinite(pixels) if tagged is None else np.isfinite(pixels) & ~tagged
    values = pixels[known & use[..., None]] if use is not None and (known & use[..., None]).any() else pixels[known]
    if not len(values):
        return np.zeros(pixels.shape, np.float32), known.all(axis=2)
    low, high, stand_ins = _range(values)
    for value in stand_ins:
        known &= pixels != value
    exact = pixels.astype(np.float64 if pixels.itemsize > 2 and pixels.dtype != np.float32 else np.float32)
    scaled = (np.clip(np.where(known, exact, low), low, high) - low) / (high - low)
    return scaled.astype(np.float32), known.all(axis=2)


def _range(values: Shaped[np.ndarray, " n"]) -> tuple[float, float, list[float]]:
    """Black, white, and the values that only stand for missing data."""
    slack = _SLACK if values.dtype.kind == "f" else 0
    least, most = float(values.min()), float(values.max())
    if 0 <= least <= most <= 1 and not 1e-5 * most < most - least < _FAINT:
        return 0, 1, []
    stand_ins: list[float] = []
    for _ in range(2):  # There may be two at one end, such as -9999 and the type's least.
        for end in (values.min(), values.max()):
            if _is_stand_in(end, rest := values[values != end]):
                values, stand_ins = rest, [*stand_ins, end]
    least, most = float(values.min()), float(values.max())
    low, high = _bulk(values)
    # Sensors of 10 to 14 bits are stored in 16.
    white = next((2**bits - 1 for bits in (1, 8, 10, 12, 14, 16) if most <= (2**bits - 1) * (1 + slack)), most)
    # An integer's 0 is a real black in such an image, and a float that dips far below it is a signed quantity.
    if least >= -slack * white * (0.2 if white > 1 else 1) and high - low >= _WIDE * white:
        return 0, white, [value for value in stand_ins if not 0 <= value <= white]
    margin = 0.25 * (high - low)
    low, high = max(least, low - margin), min(most, high + margin)
    return (low, high, stand_ins) if high > low else (least, max(most, least + max(abs(least), 1)), stand_ins)


def _bulk(values: Shaped[np.ndarray, " n"]) -> tuple[float, float]:
    """Nearly all values, without hot pixels, and without small things far brighter than the scene."""
    sample = values[:: -(-len(values) // _SAMPLE) | 1].astype(np.float64)
    low, inner_low, inner_high, high = np.percentile(sample, [0.5, 5, 95, 99.5]).tolist()
    if reach := 2 * (inner_high - inner_low):
        return max(low, inner_low - reach), min(high, inner_high + reach)
    return low, high


def _is_stand_in(end: float, rest: Shaped[np.ndarray, " n"]) -> bool:
    """A value far from all others. For a type's extreme, a smaller gap is enough."""
    if not len(rest):
        return False
    limits = np.finfo(rest.dtype) if rest.dtype.kind == "f" else np.iinfo(rest.dtype)
    (low, high), gap = _bulk(rest), max(float(rest.min()) - float(end), float(end) - float(rest.max()))
    return (
        abs(float(end)) > 1e30 > max(-low, high)
        or 0 < (high - low) * (0.5 if end in (limits.min, limits.max) else 4) < gap
    )


def _plain(raster: Raster, use: Mask | None) -> tuple[Grey, Mask | None]:
    pixels = raster.pixels[..., : 3 if raster.pixels.shape[2] >= 3 else 1]
    if pixels.shape[2] == 1:
        grey, valid = to_unit(pixels, raster.no_data, use)
        return grey[..., 0], valid
    if pixels.dtype == np.uint8:
        valid = None if raster.no_data is None else (pixels != raster.no_data).any(axis=2)
    else:
        scaled, valid = to_unit(pixels, raster.no_data, use)
        pixels = to_bytes(scaled)
    return cv2.cvtColor(np.ascontiguousarray(pixels), cv2.COLOR_RGB2GRAY) / np.float32(255), valid


def _mean_of_bands(raster: Raster, use: Mask | None) -> tuple[Grey, Mask | None]:
    """Each band has its own range. Blank ones, such as an alpha, are left out."""
    total, valid, samples = np.zeros(raster.pixels.shape[:2], np.float32), np.ones(raster.pixels.shape[:2], bool), []
    step = max(1, min(total.shape) // 128)
    for band in range(raster.pixels.shape[2]):
        grey, known = to_unit(raster.pixels[..., band, None], raster.no_data, use)
        if len(values := grey if known is None else grey[known]) and np.ptp(values):
            total, valid = total + grey[..., 0], valid if known is None else valid & known
            samples.append(grey[::step, ::step, 0])
    if not samples:
        raise InputError(f"{raster.name}: all {raster.pixels.shape[2]} of its bands are blank")
    centred = [x - x.mean() for x in (s[valid[::step, ::step]] for s in samples) if len(x)]
    mean = sum(centred)
    if any(np.vdot(x, mean) <= _ALIKE * np.linalg.norm(x) * np.linalg.norm(mean) for x in centred):
        message = (
            f"{raster.name}: its {raster.pixels.shape[2]} bands differ; using their mean. Choose with --band or band="
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return total / len(samples), valid


def filled(grey: Shown, valid: Mask) -> Shown:
    """Holes take their surroundings' mean, from ever smaller copies, so that they have no edge to match."""
    if valid.all():
        return grey
    if grey.ndim == 3:
        return np.dstack([filled(grey[..., i], valid) for i in range(3)])
    half = (-(-grey.shape[1] // 2), -(-len(grey) // 2))
    total, weight = (
        cv2.resize(x.astype(np.float32), half, interpolation=cv2.INTER_AREA) for x in (grey * valid, valid)
    )
    smaller = filled(total / np.maximum(weight, 1e-6), weight > 1e-6)
    return np.where(valid, grey, np.clip(cv2.resize(smaller, grey.shape[::-1]), 0, 1))
