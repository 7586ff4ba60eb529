"""The one form that every training pair takes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, UInt8


class View(NamedTuple):
    """An image padded to its bucket. Batches add leading axes to every field."""

    image: UInt8[np.ndarray, "*b h w"]
    depth: Float[np.ndarray, "*b h w"]  # 0 where unknown
    K: Float[np.ndarray, "*b 3 3"]
    size: Int[np.ndarray, "*b 2"]  # (height, width) without the padding


class Pair(NamedTuple):
    view0: View
    view1: View
    # From camera 0 to camera 1. Any invertible affine map will do, which lets a homography pose as one.
    T_0to1: Float[np.ndarray, "*b 4 4"]
    # Seeds the step's sampling, so that it does not depend on the device that gets the pair.
    seed: Int[np.ndarray, "*b"]


def padded_view(
    image: UInt8[np.ndarray, "y x"],
    depth: Float[np.ndarray, "y x"],
    K: Float[np.ndarray, "3 3"],
    bucket: tuple[int, int],
) -> View:
    """`bucket` is (width, height)."""
    margins = ((0, bucket[1] - image.shape[0]), (0, bucket[0] - image.shape[1]))
    depth = np.pad(np.where(np.isfinite(depth), depth, 0), margins).astype(np.float32)
    return View(np.pad(image, margins), depth, K.astype(np.float32), np.array(image.shape, np.int32))


def make_pair(view0: View, view1: View, T_0to1: Float[np.ndarray, "4 4"], rng: np.random.Generator) -> Pair:
    return Pair(view0, view1, T_0to1.astype(np.float32), np.array(rng.integers(2**31), np.int32))


def stack(pairs: Sequence[Pair]) -> Pair:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *pairs)
