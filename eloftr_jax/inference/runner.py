"""Runs the jitted model on fitted images, with few compilations and each image encoded once."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eloftr_jax.inference import programs
from eloftr_jax.io.images import Grey
from eloftr_jax.matches import Matches, without_padding
from eloftr_jax.model.config import Precision, Variant
from eloftr_jax.model.features import Pyramid
from eloftr_jax.model.functional import Weights, encode, match_encoded
from eloftr_jax.model.matching import PaddedMatches
from eloftr_jax.ops.padding import Extent

Shape = tuple[int, ...]

# Padding costs time on every pair and a new shape costs one compilation. So the first few shapes
# get programs of their own, and later ones share buckets with sides in coarse steps.
_EXACT_PROGRAMS = 4
_BUCKET_STEP = 192


class FeatureCache:
    """The most recently used pyramids that fit in `budget` bytes, found by their image's content."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._pyramids: OrderedDict[tuple[Shape, bytes], Pyramid] = OrderedDict()

    def get(self, image: Grey, compute: Callable[[Grey], Pyramid]) -> Pyramid:
        if not self._budget:
            return compute(image)
        key = image.shape, hashlib.sha256(image.data).digest()
        pyramid = self._pyramids[key] = self._pyramids.pop(key) if key in self._pyramids else compute(image)
        while self.nbytes > self._budget:
            self._pyramids.popitem(last=False)
        return pyramid

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in jax.tree.leaves(list(self._pyramids.values())))


class Runner:
    def __init__(self, weights: Weights, variant: Variant, threshold: float | None, precision: Precision) -> None:
        self._weights = jax.device_put(weights)
        self._variant, self._threshold, self._precision = variant, threshold, precision
        self._exact_images: set[object] = set()
        self._exact_pairs: set[object] = set()

    def match(self, image0: Grey, image1: Grey, cache: FeatureCache) -> Matches:
        pyramids = cache.get(image0, self._encode), cache.get(image1, self._encode)
        if not (all(p.size is None for p in pyramids) and _admit(self._exact_pairs, (image0.shape, image1.shape))):
            bucket = _bucket(tuple(map(max, image0.shape, image1.shape)))
            pyramids = _pad(pyramids[0], image0.shape, bucket), _pad(pyramids[1], image1.shape, bucket)
        found = programs.call(_match, self._weights, pyramids, self._threshold, variant=self._variant)
        return without_padding(PaddedMatches(**found), 0)

    def _encode(self, image: Grey) -> Pyramid:
        size = None
        if not _admit(self._exact_images, image.shape):
            size = np.array([image.shape], np.int32)
            image = np.pad(image, [(0, b - side) for b, side in zip(_bucket(image.shape), image.shape, strict=True)])
        return Pyramid(**programs.call(_encode, self._weights, image[None], size, precision=self._precision))


def _encode(weights: Weights, image: jax.Array, size: Extent, precision: Precision) -> dict[str, Any]:
    return encode(weights, image, size, precision=precision)._asdict()


def _match(weights: Weights, pyramids: Sequence[Pyramid], threshold: float | None, variant: Variant) -> dict[str, Any]:
    return vars(match_encoded(weights, *pyramids, variant=variant, threshold=threshold))


def _admit(exact: set[object], shape: object) -> bool:
    if len(exact) < _EXACT_PROGRAMS:
        exact.add(shape)
    return shape in exact


def _bucket(shape: Shape) -> Shape:
    return tuple(-(-side // _BUCKET_STEP) * _BUCKET_STEP for side in shape)


@partial(jax.jit, static_argnames=("shape", "bucket"))
def _pad(pyramid: Pyramid, shape: Shape, bucket: Shape) -> Pyramid:
    def pad(x: jax.Array, stride: int) -> jax.Array:
        margins = [(0, 0), (0, bucket[0] // stride - x.shape[1]), (0, bucket[1] // stride - x.shape[2]), (0, 0)]
        return jnp.pad(x, margins[: x.ndim])

    image = None if pyramid.image is None else pad(pyramid.image, 1)
    return Pyramid(pad(pyramid.half, 2), pad(pyramid.quarter, 4), pad(pyramid.coarse, 8), jnp.array([shape]), image)
