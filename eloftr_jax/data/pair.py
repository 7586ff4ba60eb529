"""The one form that every training pair takes, and the ways to make one."""

import io
import zipfile
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import traverse_util
from jaxtyping import Float, Int, UInt8
from numpy.typing import ArrayLike

from eloftr_jax.data import given
from eloftr_jax.data.flows import reversed_flow
from eloftr_jax.data.labels import FEWEST, labelled_flows
from eloftr_jax.errors import InputError, check_version, require
from eloftr_jax.io.files import PathLike, read_bytes, write_bytes
from eloftr_jax.io.images import ImageLike
from eloftr_jax.io.levels import as_grey, with_channels
from eloftr_jax.model.config import CELL, SIZE_STEP
from eloftr_jax.ops.geometry import Matrix3, pose


class View(NamedTuple):
    """An image padded to its bucket. Batches add leading axes to every field."""

    image: UInt8[np.ndarray, "*b h w"]
    depth: Float[np.ndarray, "*b h w"]  # 0 where unknown
    K: Float[np.ndarray, "*b 3 3"]
    size: Int[np.ndarray, "*b 2"]  # (height, width) without the padding
    # The truth of a pair that has no pose: (x, y) steps to the other image, and NaN where unknown.
    flow: Float[np.ndarray, "*b h w 2"] | None = None
    # The image in RGB, for a model with three channels.
    colour: UInt8[np.ndarray, "*b h w 3"] | None = None

    def shown(self, channels: int) -> UInt8[np.ndarray, "y x *rgb"]:
        """One image without its padding, in grey or in RGB."""
        image = self.image if channels == 1 or self.colour is None else self.colour
        return with_channels(image[: self.size[0], : self.size[1]], channels)


class Pair(NamedTuple):
    """Two images and their truth. Make one with a `from_` method. All of those take these keywords:

    Args:
        bucket: the (width, height) to pad to. By default it is the least that holds both images.
        value_range: the (black, white) of the images. Only uint8, floats in [0, 1] and files go without saying.
        exif: whether the truth is in the pixels of the upright photo, rather than in those that the file stores.
        **extras: your own arrays, which a loss finds in `batch.extras`.
    """

    view0: View
    view1: View
    # From camera 0 to camera 1. Any invertible affine map will do, which lets a homography pose as one.
    T_0to1: Float[np.ndarray, "*b 4 4"]
    # Seeds the step's sampling, so that it does not depend on the device that gets the pair. 0 leaves it to the step.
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
        **keywords: Any,
    ) -> "Pair":
        """Depth is along the optical axis, in the pose's unit, and 0 or NaN where unknown."""
        images = _images(image0, image1, keywords)
        depths = [given.depth(x, images[i].shape[:2], f"depth{i}") for i, x in enumerate((depth0, depth1))]
        Ks = [given.camera(K, images[i].shape, f"K{i}") for i, K in enumerate((K0, K1))]
        return _assembled(images, depths, Ks, given.motion(T_0to1), keywords)

    @classmethod
    def from_pose(
        cls, image0: ImageLike, image1: ImageLike, K0: ArrayLike, K1: ArrayLike, T_0to1: ArrayLike, **keywords: Any
    ) -> "Pair":
        """With no dense truth, so only the epipolar loss or one's own learns from it."""
        images = _images(image0, image1, keywords)
        Ks = [given.camera(K, images[i].shape, f"K{i}") for i, K in enumerate((K0, K1))]
        return _assembled(images, [np.zeros(x.shape[:2]) for x in images], Ks, given.motion(T_0to1), keywords)

    @classmethod
    def from_homography(cls, image0: ImageLike, image1: ImageLike, H_0to1: ArrayLike, **keywords: Any) -> "Pair":
        """At any scale, and of either sign."""
        images = _images(image0, image1, keywords)
        H = given.homography(H_0to1, images[0].shape[:2], images[1].shape[:2])
        depths = [np.ones(images[0].shape[:2]), plane_depth(H, images[1].shape)]
        return _assembled(images, depths, [np.eye(3)] * 2, pose(H, np.zeros(3)), keywords)

    @classmethod
    def from_flow(
        cls, image0: ImageLike, image1: ImageLike, flow: ArrayLike, valid: ArrayLike | None = None, **keywords: Any
    ) -> "Pair":
        """Pixel (x, y) of image 0 is (x, y) + flow[y, x] in image 1, where `valid` and finite."""
        images = _images(image0, image1, keywords)
        there = given.flow(flow, valid, images[0].shape[:2])
        return _with_flow(images, [there, reversed_flow(there, images[1].shape[:2])], keywords)

    @classmethod
    def from_matches(
        cls, image0: ImageLike, image1: ImageLike, points0: ArrayLike, points1: ArrayLike, **keywords: Any
    ) -> "Pair":
        """Two or more labelled (x, y) in each image, as a viewer shows it. Nothing is judged away from them."""
        images = _images(image0, image1, keywords, exif=True)
        points = [given.points(x, images[i].shape, f"points{i}") for i, x in enumerate((points0, points1))]
        require("", {"points0 and points1 need the same number of rows": len(points[0]) == len(points[1])})
        both = np.isfinite(np.hstack(points)).all(axis=1)
        require("", {f"a pair needs {FEWEST} points, since one does not tell how it is turned": both.sum() >= FEWEST})
        return _with_flow(
            images, labelled_flows(points[0][both], points[1][both], images[0].shape, images[1].shape), keywords
        )

    def padded_to(self, bucket: tuple[int, int]) -> "Pair":
        """One pair, in a bucket of (width, height)."""
        return self._replace(view0=_repadded(self.view0, bucket), view1=_repadded(self.view1, bucket))

    def save(self, path: PathLike) -> None:
        """Writes a pair, or a batch, as .npz."""
        views = {f"view{i}": view._asdict() for i, view in enumerate(self[:2])}
        arrays = traverse_util.flatten_dict(self._asdict() | views, sep="/")
        np.savez_compressed(file := io.BytesIO(), version=1, **{k: x for k, x in arrays.items() if x is not None})
        write_bytes(path, file.getvalue())

    @classmethod
    def load(cls, path: PathLike) -> "Pair":
        """Reads what `save` wrote."""
        file = io.BytesIO(read_bytes(path))
        try:
            fields = traverse_util.unflatten_dict(dict(np.load(file, allow_pickle=False)), sep="/")
            version, views = int(fields.pop("version")), {name: View(**fields[name]) for name in ("view0", "view1")}
            pair = cls(**fields | views)
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path}: not a whole .npz of a pair ({error})") from None
        check_version(version, 1, path)
        return pair


def plane_depth(H_0to1: Matrix3, shape: tuple[int, ...]) -> Float[np.ndarray, "h w"]:
    """Image 1's, when a homography stands for a pose: unit cameras, a plane at depth 1, and H as the rotation."""
    back = np.linalg.inv(H_0to1)[2]
    nearness = back[0] * np.arange(shape[1]) + back[1] * np.arange(shape[0])[:, None] + back[2]
    return np.where(nearness > 1e-3, 1 / np.maximum(nearness, 1e-3), 0)


def padded_view(
    image: UInt8[np.ndarray, "y x *rgb"],
    depth: Float[np.ndarray, "y x"],
    K: Float[np.ndarray, "3 3"],
    bucket: tuple[int, int],
    flow: Float[np.ndarray, "y x 2"] | None = None,
) -> View:
    """`bucket` is (width, height)."""
    colour = image if image.ndim == 3 else None
    return _repadded(View(as_grey(image), depth, K, np.array(image.shape[:2]), flow, colour), bucket)


def make_pair(view0: View, view1: View, T_0to1: Float[np.ndarray, "4 4"], rng: np.random.Generator) -> Pair:
    return Pair(view0, view1, T_0to1.astype(np.float32), np.array(rng.integers(2**31), np.int32))


def with_flows(pair: Pair) -> Pair:
    """With empty ones if it has none, so that it can share a batch with pairs that do."""
    if pair.view0.flow is not None:
        return pair
    view0, view1 = (x._replace(flow=np.full((*x.depth.shape, 2), np.nan, np.float32)) for x in (pair.view0, pair.view1))
    return pair._replace(view0=view0, view1=view1)


def for_channels(pair: Pair, channels: int) -> Pair:
    """With colours in both views, or in neither."""
    view0, view1 = (
        x._replace(colour=None if channels == 1 else with_channels(x.image if x.colour is None else x.colour, 3))
        for x in (pair.view0, pair.view1)
    )
    return pair._replace(view0=view0, view1=view1)


def stack(pairs: Sequence[Pair]) -> Pair:
    """A batch, from pairs of one bucket. Their kinds of truth may differ."""
    if any(pair.view0.flow is not None for pair in pairs):
        pairs = [with_flows(pair) for pair in pairs]
    if any(view.colour is not None for pair in pairs for view in pair[:2]):
        pairs = [for_channels(pair, 3) for pair in pairs]
    try:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *pairs)
    except ValueError:
        raise InputError("the pairs of a batch need one bucket, and extras of the same names and shapes") from None


def unstack(item: Any) -> list[Pair]:
    """The single pairs, in NumPy, of a pair, a batch or a list of them. Their arrays may be PyTorch's."""
    if isinstance(item, list | tuple) and item and all(isinstance(x, Pair) for x in item):
        return [pair for x in item for pair in unstack(x)]
    if not isinstance(item, Pair):
        raise InputError(f"data: expected pairs, as `Pair.from_depth` makes them, not {type(item).__name__}")
    item = jax.tree.map(np.asarray, item)
    if item.view0.image.ndim == 2:
        return [item]
    return [jax.tree.map(itemgetter(i), item) for i in range(len(item.view0.image))]


def _images(image0: ImageLike, image1: ImageLike, keywords: dict[str, Any], exif: bool = False) -> list[np.ndarray]:
    return given.images(image0, image1, keywords.pop("value_range", None), keywords.pop("exif", exif))


def _with_flow(images: Sequence[np.ndarray], flows: Sequence[np.ndarray], keywords: dict[str, Any]) -> Pair:
    known = [np.isfinite(x[..., 0]) for x in flows]
    return _assembled(images, known, [np.eye(3)] * 2, np.full((4, 4), np.nan), keywords, flows)


def _assembled(
    images: Sequence[np.ndarray],
    depths: Sequence[np.ndarray],
    Ks: Sequence[Matrix3],
    T_0to1: np.ndarray,
    keywords: dict[str, Any],
    flows: Sequence[np.ndarray | None] = (None, None),
) -> Pair:
    # The network reads whole cells, so up to seven rows and columns are left out.
    sizes = [np.array(image.shape[:2]) // CELL * CELL for image in images]
    height, width = -(-np.max(sizes, axis=0) // SIZE_STEP) * SIZE_STEP
    greys, colours = zip(*((x, None) if x.ndim == 2 else (x[..., 0], x[..., 1:]) for x in images), strict=True)
    view0, view1 = (View(*parts) for parts in zip(greys, depths, Ks, sizes, flows, colours, strict=True))
    bucket = keywords.pop("bucket", None) or (int(width), int(height))
    own = {name: given.extra(value, name) for name, value in keywords.items()}
    return Pair(view0, view1, T_0to1.astype(np.float32), np.zeros((), np.int32), own or None).padded_to(bucket)


def _repadded(view: View, bucket: tuple[int, int]) -> View:
    height, width = view.size
    if width > bucket[0] or height > bucket[1] or any(side % SIZE_STEP for side in bucket):
        raise InputError(
            f"an image of {width}x{height} needs a bucket (in training, data.size) that holds it, "
            f"in multiples of {SIZE_STEP}, not {bucket[0]}x{bucket[1]}"
        )

    def padded(x: Any, value: float = 0) -> Any:
        margins = (0, bucket[1] - height), (0, bucket[0] - width), (0, 0)
        return None if x is None else np.pad(x[:height, :width], margins[: x.ndim], constant_values=value)

    depth = padded(np.where(np.isfinite(view.depth), view.depth, 0).astype(np.float32))
    K, size = view.K.astype(np.float32), view.size.astype(np.int32)
    return View(padded(view.image), depth, K, size, padded(view.flow, np.nan), padded(view.colour))
