"""Checks the arrays that a user makes a training pair from."""

import numpy as np
from jaxtyping import Float, UInt8
from numpy.typing import ArrayLike

from eloftr_jax.errors import InputError, require
from eloftr_jax.io.images import ImageLike, load_image, to_bytes
from eloftr_jax.model.config import SIZE_STEP
from eloftr_jax.ops.geometry import Matrix3, Pose, homogeneous

Shape = tuple[int, ...]
# Middlebury's flow files mark the unknown by a number above this.
_UNKNOWN_FLOW = 1e9


def images(image0: ImageLike, image1: ImageLike) -> list[UInt8[np.ndarray, "h w"]]:
    both = [to_bytes(load_image(image)) for image in (image0, image1)]
    require("", {f"images need sides of at least {SIZE_STEP}": min(*both[0].shape, *both[1].shape) >= SIZE_STEP})
    return both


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
