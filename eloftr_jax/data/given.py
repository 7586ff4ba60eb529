"""Checks the arrays that a user makes a training pair from."""

import os
from collections.abc import Sized

import numpy as np
from jaxtyping import Float, UInt8
from numpy.typing import ArrayLike

from eloftr_jax.errors import InputError, require
from eloftr_jax.io.decoding import read_raster
from eloftr_jax.io.images import ImageLike, load_image, to_bytes
from eloftr_jax.io.levels import filled, to_grey, to_rgb
from eloftr_jax.model.config import SIZE_STEP
from eloftr_jax.ops.geometry import Matrix3, Pose, homogeneous

Shape = tuple[int, ...]
# The values of black and of white.
Range = tuple[float, float] | None
# Resampling pushes floats a little past [0, 1].
_OVERSHOOT = 0.02
# Middlebury's flow files mark the unknown by a number above this.
_UNKNOWN_FLOW = 1e9


def images(
    image0: ImageLike, image1: ImageLike, value_range: Range, exif: bool
) -> list[UInt8[np.ndarray, "h w *layers"]]:
    """Each as its grey, and then its red, green and blue if it has them."""
    return [_image(x, f"image{i}", value_range, exif) for i, x in enumerate((image0, image1))]


def _image(image: ImageLike, name: str, value_range: Range, exif: bool) -> UInt8[np.ndarray, "h w *layers"]:
    raster = read_raster(image, name)
    raster = raster.upright() if exif else raster
    pixels, is_file = raster.pixels, isinstance(image, str | os.PathLike)
    require(name, {f"needs sides of at least {SIZE_STEP}": min(pixels.shape[:2]) >= SIZE_STEP})
    if value_range is not None or not (is_file or pixels.dtype in (np.uint8, np.bool_)):
        low, high = _numbers(value_range or _plain_range(pixels, name), [(2,)], "value_range")
        require("value_range", {"must be (black, white), with black below white": -np.inf < low < high < np.inf})
        known = np.isfinite(pixels).all(axis=2)
        require(name, {"has no finite pixel": known.any()})
        unit = np.nan_to_num((pixels - low) / (high - low), posinf=0, neginf=0).astype(np.float32)
        raster = raster._replace(pixels=to_bytes(np.dstack([filled(x, known) for x in np.moveaxis(unit, 2, 0)])))
    grey, valid = to_grey(raster)
    if raster.bands or raster.pixels.shape[2] < 3:
        return to_bytes(grey)
    # A JPEG holds a grey of its own, which is what the network gets from the same file elsewhere.
    own = load_image(image, exif=exif) if is_file and value_range is None else grey
    return to_bytes(np.dstack([own, to_rgb(raster, grey, valid, None, None)]))


def _plain_range(pixels: np.ndarray, name: str) -> tuple[float, float]:
    """Only where nothing else could be meant, since a guess would train on other pixels than the photo's."""
    values = pixels[np.isfinite(pixels)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0, 0)
    if pixels.dtype.kind == "f" and low >= -_OVERSHOOT and high <= 1 + _OVERSHOOT:
        return 0, 1
    if low >= 0 and high <= 255 and (high - low >= 64 or not (values % 1).any()):
        return 0, 255
    if pixels.dtype == np.uint16 and high >= 2**14:
        return 0, 65535
    raise InputError(
        f"{name}: its values run from {low:.4g} to {high:.4g}, which does not say what black and white are; "
        "pass value_range=(black, white), such as (-1, 1), or give uint8 or floats in [0, 1]"
    )


def points(values: ArrayLike, shape: Shape, name: str) -> Float[np.ndarray, "n 2"]:
    """A row of NaN is a point that was left out."""
    found = _numbers(values, [(len(values), 2)] if isinstance(values, Sized) else [(2, 2)], name)
    if len(outside := found[((found < -1) | (found > (shape[1], shape[0]))).any(axis=1)]):
        raise InputError(
            f"{name}: ({outside[0, 0]:g}, {outside[0, 1]:g}) is outside its image of {shape[1]}x{shape[0]}; "
            "points are (x, y), in that image's pixels"
        )
    return found


def depth(values: ArrayLike, shape: Shape, name: str) -> Float[np.ndarray, "h w"]:
    found = np.nan_to_num(_numbers(values, [shape], name), posinf=0, neginf=0)
    require(name, {"is negative; cameras must look along +z, as in OpenCV": (found < 0).sum() <= (found > 0).sum()})
    return np.maximum(found, 0)


def camera(values: ArrayLike, shape: Shape, name: str) -> Matrix3:
    K = _numbers(values, [(3, 3)], name)
    form = np.isfinite(K).all() and np.allclose(K[2], [0, 0, 1]) and min(K[0, 0], K[1, 1]) > 0
    require(name, {"must be [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]; is it transposed?": form})
    require(name, {"must be in pixels, but its focal length is tiny for this image": K[0, 0] > 0.05 * shape[1]})
    return K


def motion(values: ArrayLike) -> Pose:
    T = np.vstack([_numbers(values, [(4, 4), (3, 4)], "T_0to1"), [0, 0, 0, 1]])[:4]
    require("T_0to1", {"must be finite": np.isfinite(T).all()})
    rules = {
        "its last row must be 0 0 0 1; is it transposed?": np.allclose(T[3], [0, 0, 0, 1], atol=1e-4),
        "must hold a rotation": np.allclose(T[:3, :3] @ T[:3, :3].T, np.eye(3), atol=0.02) and np.linalg.det(T) > 0,
    }
    require("T_0to1", rules)
    return T


def homography(values: ArrayLike, shape0: Shape, shape1: Shape) -> Matrix3:
    """Scaled so that the points which it takes into image 1 have a depth of about 1 there."""
    H = _numbers(values, [(3, 3)], "H_0to1")
    require("H_0to1", {"must be finite and invertible": np.isfinite(H).all() and np.linalg.matrix_rank(H) == 3})
    moved = homogeneous(np.argwhere(np.ones(shape0)[::4, ::4])[:, ::-1] * 4.0) @ H.T
    with np.errstate(all="ignore"):
        points = moved[:, :2] / moved[:, 2:]
    seen = ((points >= 0) & (points < shape1[::-1])).all(axis=1)
    return H / np.quantile(moved[seen if seen.any() else moved[:, 2] != 0, 2], 0.5, method="nearest")


def flow(values: ArrayLike, valid: ArrayLike | None, shape: Shape) -> Float[np.ndarray, "h w 2"]:
    """NaN where unknown."""
    steps = _numbers(values, [(*shape, 2)], "flow")
    known = (np.abs(steps) < _UNKNOWN_FLOW).all(axis=-1) & (valid is None or _numbers(valid, [shape], "valid") > 0)
    return np.where(known[..., None], steps, np.nan).astype(np.float32)


def extra(values: ArrayLike, name: str) -> np.ndarray:
    if (array := np.asarray(values)).dtype.kind not in "biuf":
        raise InputError(f"{name}: a pair's own arrays must hold numbers, not {array.dtype}")
    return array


def _numbers(values: ArrayLike, shapes: list[Shape], name: str) -> np.ndarray:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: expected numbers of shape {shapes[0]}") from None
    require(name, {f"expected shape {shapes[0]}, not {array.shape}": array.shape in shapes})
    return array
