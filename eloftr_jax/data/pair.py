"""The one form that every training pair takes, and the ways to make one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, UInt8
from numpy.typing import ArrayLike

from eloftr_jax.data import given
from eloftr_jax.data.flows import reversed_flow
from eloftr_jax.errors import InputError
from eloftr_jax.io.images import ImageLike
from eloftr_jax.model.config import CELL, SIZE_STEP
from eloftr_jax.ops.geometry import Matrix3, pose

# (width, height). None is the least that holds both images.
Bucket = tuple[int, int] | None


class View(NamedTuple):
    """An image padded to its bucket. Batches add leading axes to every field."""

    image: UInt8[np.ndarray, "*b h w"]
    depth: Float[np.ndarray, "*b h w"]  # 0 where unknown
    K: Float[np.ndarray, "*b 3 3"]
    size: Int[np.ndarray, "*b 2"]  # (height, width) without the padding
    # The truth of a pair that has no pose: (x, y) steps to the other image, and NaN where unknown.
    flow: Float[np.ndarray, "*b h w 2"] | None = None


class Pair(NamedTuple):
    """The makers take images as `Matcher` does. Their further keywords become `extras`."""

    view0: View
    view1: View
    # From camera 0 to camera 1. Any invertible affine map will do, which lets a homography pose as one.
    T_0to1: Float[np.ndarray, "*b 4 4"]
    # Seeds the step's sampling, so that it does not depend on the device that gets the pair.
    seed: Int[np.ndarray, "*b"]
    # A user's own arrays, for their own losses. Each has one shape in all pairs.
    extras: dict[str, np.ndarray] | None = None

    @classmethod
    def from_depth(
        cls,
        image0: ImageLike,
        image1: ImageLike,
        depth0: ArrayLike,
        depth1: ArrayLike,
        K0: ArrayLike,
        K1: ArrayLike,
        T_0to1: ArrayLike,
        *,
        bucket: Bucket = None,
        **extras: ArrayLike,
    ) -> "Pair":
        """Depth is along the optical axis, in the pose's unit, and 0 or NaN where unknown."""
        images = given.images(image0, image1)
        depths = [given.depth(x, images[i].shape, f"depth{i}") for i, x in enumerate((depth0, depth1))]
        Ks = [given.camera(K, images[i].shape, f"K{i}") for i, K in enumerate((K0, K1))]
        return _assembled(images, depths, Ks, given.motion(T_0to1), bucket, extras)

    @classmethod
    def from_pose(
        cls,
        image0: ImageLike,
        image1: ImageLike,
        K0: ArrayLike,
        K1: ArrayLike,
        T_0to1: ArrayLike,
        *,
        bucket: Bucket = None,
        **extras: ArrayLike,
    ) -> "Pair":
        """With no dense truth, so only the epipolar loss or one's own learns from it."""
        images = given.images(image0, image1)
        Ks = [given.camera(K, images[i].shape, f"K{i}") for i, K in enumerate((K0, K1))]
        return _assembled(images, [np.zeros(x.shape) for x in images], Ks, given.motion(T_0to1), bucket, extras)

    @classmethod
    def from_homography(
        cls, image0: ImageLike, image1: ImageLike, H_0to1: ArrayLike, *, bucket: Bucket = None, **extras: ArrayLike
    ) -> "Pair":
        """At any scale, and of either sign."""
        images = given.images(image0, image1)
        H = given.homography(H_0to1, images[0].shape, images[1].shape)
        depths = [np.ones(images[0].shape), plane_depth(H, images[1].shape)]
        return _assembled(images, depths, [np.eye(3)] * 2, pose(H, np.zeros(3)), bucket, extras)

    @classmethod
    def from_flow(
        cls,
        image0: ImageLike,
        image1: ImageLike,
        flow: ArrayLike,
        valid: ArrayLike | None = None,
        *,
        bucket: Bucket = None,
        **extras: ArrayLike,
    ) -> "Pair":
        """Pixel (x, y) of image 0 is (x, y) + flow[y, x] in image 1, where `valid` and finite."""
        images = given.images(image0, image1)
        there = given.flow(flow, valid, images[0].shape)
        flows = there, reversed_flow(there, images[1].shape)
        known = [np.isfinite(x[..., 0]) for x in flows]
        return _assembled(images, known, [np.eye(3)] * 2, np.full((4, 4), np.nan), bucket, extras, flows)

    def padded_to(self, bucket: tuple[int, int]) -> "Pair":
        return self._replace(view0=_repadded(self.view0, bucket), view1=_repadded(self.view1, bucket))


def plane_depth(H_0to1: Matrix3, shape: tuple[int, ...]) -> Float[np.ndarray, "h w"]:
    """Image 1's, when a homography stands for a pose: unit cameras, a plane at depth 1, and H as the rotation."""
    back = np.linalg.inv(H_0to1)[2]
    nearness = back[0] * np.arange(shape[1]) + back[1] * np.arange(shape[0])[:, None] + back[2]
    return np.where(nearness > 1e-3, 1 / np.maximum(nearness, 1e-3), 0)


def padded_view(
    image: UInt8[np.ndarray, "y x"],
    depth: Float[np.ndarray, "y x"],
    K: Float[np.ndarray, "3 3"],
    bucket: tuple[int, int],
    flow: Float[np.ndarray, "y x 2"] | None = None,
) -> View:
    """`bucket` is (width, height)."""
    margins = ((0, bucket[1] - image.shape[0]), (0, bucket[0] - image.shape[1]))
    depth = np.pad(np.where(np.isfinite(depth), depth, 0), margins).astype(np.float32)
    flow = None if flow is None else np.pad(flow, (*margins, (0, 0)), constant_values=np.nan)
    return View(np.pad(image, margins), depth, K.astype(np.float32), np.array(image.shape, np.int32), flow)


def make_pair(view0: View, view1: View, T_0to1: Float[np.ndarray, "4 4"], rng: np.random.Generator) -> Pair:
    return Pair(view0, view1, T_0to1.astype(np.float32), np.array(rng.integers(2**31), np.int32))


def with_flows(pair: Pair) -> Pair:
    """With empty ones if it has none, so that it can share a batch with pairs that do."""
    unknown = (np.full((*view.depth.shape, 2), np.nan, np.float32) for view in pair[:2])
    view0, view1 = (x if x.flow is not None else x._replace(flow=next(unknown)) for x in (pair.view0, pair.view1))
    return pair._replace(view0=view0, view1=view1)


def stack(pairs: Sequence[Pair]) -> Pair:
    if any(pair.view0.flow is not None for pair in pairs):
        pairs = [with_flows(pair) for pair in pairs]
    try:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *pairs)
    except ValueError:
        raise InputError("the pairs of a batch need one bucket, and extras of the same names and shapes") from None


def _assembled(
    images: Sequence[np.ndarray],
    depths: Sequence[np.ndarray],
    Ks: Sequence[Matrix3],
    T_0to1: np.ndarray,
    bucket: Bucket,
    extras: dict[str, Any],
    flows: Sequence[np.ndarray | None] = (None, None),
) -> Pair:
    # The network reads whole cells, so up to seven rows and columns are left out.
    sizes = [np.array(image.shape) // CELL * CELL for image in images]
    height, width = -(-np.max(sizes, axis=0) // SIZE_STEP) * SIZE_STEP
    view0, view1 = (View(*parts) for parts in zip(images, depths, Ks, sizes, flows, strict=True))
    own = {name: given.extra(value, name) for name, value in extras.items()}
    pair = Pair(view0, view1, T_0to1.astype(np.float32), np.zeros((), np.int32), own or None)
    return pair.padded_to(bucket or (int(width), int(height)))


def _repadded(view: View, bucket: tuple[int, int]) -> View:
    height, width = view.size
    if width > bucket[0] or height > bucket[1] or any(side % SIZE_STEP for side in bucket):
        raise InputError(
            f"an image of {width}x{height} needs a bucket (in training, data.size) that holds it, "
            f"in multiples of {SIZE_STEP}, not {bucket[0]}x{bucket[1]}"
        )
    flow = None if view.flow is None else view.flow[:height, :width]
    return padded_view(view.image[:height, :width], view.depth[:height, :width], view.K, bucket, flow)
