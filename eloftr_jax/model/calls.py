"""The network as pure functions of pytrees, for `jit`, `vmap`, `grad` and the rest."""

from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import traverse_util
from jaxtyping import Array, Float, PRNGKeyArray

from eloftr_jax.errors import require
from eloftr_jax.model.config import SIZE_STEP, Mode, NetworkConfig, Precision, Variant
from eloftr_jax.model.features import Descriptors, Pyramid
from eloftr_jax.model.head import Head, checked_matches
from eloftr_jax.model.matching import PaddedMatches, Threshold
from eloftr_jax.model.network import EfficientLoFTR, Images
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops import compiler
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import features_in
from eloftr_jax.ops.sharding import over_batch
from eloftr_jax.ops.target import compiling_for, jit, platform

_STATIC = "variant", "precision", "head", "compact"


@partial(jax.jit, static_argnames="config")
def init(key: PRNGKeyArray, config: NetworkConfig) -> Weights:
    """Random weights."""
    image = jnp.zeros(config.image_shape(1, 2 * SIZE_STEP, 2 * SIZE_STEP))
    return Weights(config, dict(EfficientLoFTR(config).init(key, image, image)))


@partial(jit, static_argnames="precision")
def encode(weights: Weights, image: Images, size: Extent = None, *, precision: Precision = "auto") -> Pyramid:
    """The backbone's maps. `image` is in [0, 1]; `size` is the (height, width) that is not padding.

    Sides are multiples of 32, and sizes of 8.
    """
    return _apply("encode", weights, (image, size), precision)


@partial(jit, static_argnames="precision")
def describe(
    weights: Weights, pyramid0: Pyramid, pyramid1: Pyramid, *, precision: Precision = "auto"
) -> tuple[Descriptors, Descriptors]:
    """The coarse and fine descriptors of two encoded images, in the type of their encoding. Only TF32 needs naming."""
    return _apply("describe", weights, (pyramid0, pyramid1), precision)


@jit
def layer_features(
    weights: Weights, image0: Images, image1: Images, size0: Extent = None, size1: Extent = None
) -> dict[str, tuple[Float[Array, "b y0 x0 c"], Float[Array, "b y1 x1 c"]]]:
    """The output of every block and layer for both images, by names such as "transformer/cross0"."""
    with compiling_for("any" if compiler.wants_one_batch() else platform()):  # One call for each image.
        _, found = EfficientLoFTR(weights.config).apply(
            weights.variables,
            *(image0, image1, size0, size1),
            capture_intermediates=lambda module, method: method == "__call__" and len(module.path) == 2,
            mutable="intermediates",
        )
    return {"/".join(path[:2]): maps for path, maps in traverse_util.flatten_dict(found["intermediates"]).items()}


@partial(jit, static_argnames=_STATIC)
def match_encoded(
    weights: Weights,
    pyramid0: Pyramid,
    pyramid1: Pyramid,
    *,
    variant: Variant = "full",
    threshold: Threshold = None,
    precision: Precision = "auto",
    head: Head | None = None,
    compact: bool = True,
) -> PaddedMatches:
    """`match`, for images that `encode` has seen already."""

    def work(shared: tuple[Weights, Threshold], pyramids: tuple[Pyramid, Pyramid]) -> PaddedMatches:
        return _finish(*shared, describe(shared[0], *pyramids, precision=precision), variant, precision, head, compact)

    return over_batch(work, (weights, threshold), (pyramid0, pyramid1))


@partial(jit, static_argnames=_STATIC)
def match(
    weights: Weights,
    image0: Images,
    image1: Images,
    size0: Extent = None,
    size1: Extent = None,
    *,
    variant: Variant = "full",
    threshold: Threshold = None,
    precision: Precision = "auto",
    head: Head | None = None,
    compact: bool = True,
) -> PaddedMatches:
    """Images to matches in one static-shape program. Images and sizes are as for `encode`.

    `compact` moves the matches to the front. Without it, slot i holds the match of image 0's cell i.
    """

    def work(shared: tuple[Weights, Threshold], inputs: Any) -> PaddedMatches:
        described: Any = EfficientLoFTR(weights.config, Mode(precision=precision)).apply(shared[0].variables, *inputs)
        return _finish(*shared, described, variant, precision, head, compact)

    return over_batch(work, (weights, threshold), (image0, image1, size0, size1))


class Matching(nn.Module):
    """`match` as a Linen module. The variables of `Weights` are its own."""

    config: NetworkConfig = NetworkConfig()
    variant: Variant = "full"
    precision: Precision = "auto"
    head: Head | None = None
    compact: bool = True

    @nn.compact
    def __call__(self, image0: Images, image1: Images, size0: Extent = None, size1: Extent = None) -> PaddedMatches:
        if self.is_initializing():
            for collection, parts in init(self.make_rng("params"), self.config).variables.items():
                for name, part in parts.items():
                    self.put_variable(collection, name, part)
        options: dict[str, Any] = {name: getattr(self, name) for name in _STATIC}
        return match(Weights(self.config, dict(self.variables)), image0, image1, size0, size1, **options)


def _finish(
    weights: Weights,
    threshold: Threshold,
    described: tuple[Descriptors, Descriptors],
    variant: Variant,
    precision: Precision,
    head: Head | None,
    compact: bool,
) -> PaddedMatches:
    require("head", {"takes a function; a Flax module goes into `model.head`": not isinstance(head, nn.Module)})
    options: dict[str, Any] = {"variant": variant, "threshold": threshold}
    if head is None:
        model = EfficientLoFTR(weights.config, Mode(precision=precision))
        found: Any = model.apply(weights.variables, *described, **options, method="match")
    else:
        with features_in(precision):
            found = checked_matches(head, head(weights, *described, **options), len(described[0].coarse))
    return found.compacted() if compact else found


def _apply(method: str, weights: Weights, inputs: tuple[Any, ...], precision: Precision) -> Any:
    model = EfficientLoFTR(weights.config, Mode(precision=precision))
    return over_batch(lambda variables, x: model.apply(variables, *x, method=method), weights.variables, inputs)
