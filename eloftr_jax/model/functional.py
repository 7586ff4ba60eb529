"""The network as pure functions of pytrees, for `jit`, `vmap`, `grad` and the rest."""

from functools import partial
from typing import Any, Generic, TypeVar

import jax
from flax import struct, traverse_util
from jaxtyping import Array, Float

from eloftr_jax.model.config import Mode, NetworkConfig, Precision
from eloftr_jax.model.features import Descriptors, Pyramid
from eloftr_jax.model.network import EfficientLoFTR
from eloftr_jax.ops import compiler
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import features_in
from eloftr_jax.ops.sharding import over_batch
from eloftr_jax.ops.target import compiling_for, platform

Config = TypeVar("Config", bound=NetworkConfig)


@struct.dataclass
class Weights(Generic[Config]):
    """A network: Flax's variables ("params", and "batch_stats" unless fused) with their config."""

    config: Config = struct.field(pytree_node=False)
    variables: dict[str, Any]


@partial(jax.jit, static_argnames="precision")
def encode(
    weights: Weights, image: Float[Array, "b h w"], size: Extent = None, *, precision: Precision = "auto"
) -> Pyramid:
    """The backbone's maps. `image` is grey in [0, 1]; `size` is the (height, width) that is not padding.

    Sides are multiples of 32, and sizes of 8.
    """
    return _apply("encode", weights, (image, size), precision)


@partial(jax.jit, static_argnames="precision")
def describe(
    weights: Weights, pyramid0: Pyramid, pyramid1: Pyramid, *, precision: Precision = "auto"
) -> tuple[Descriptors, Descriptors]:
    """The coarse and fine descriptors of two encoded images, in the type of their encoding. Only TF32 needs naming."""
    return _apply("describe", weights, (pyramid0, pyramid1), precision)


@jax.jit
def layer_features(
    weights: Weights,
    image0: Float[Array, "b h0 w0"],
    image1: Float[Array, "b h1 w1"],
    size0: Extent = None,
    size1: Extent = None,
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


def _apply(method: str, weights: Weights, inputs: tuple[Any, ...], precision: Precision) -> Any:
    model = EfficientLoFTR(weights.config, Mode(precision=precision))
    with features_in(precision):
        return over_batch(lambda variables, x: model.apply(variables, *x, method=method), weights.variables, inputs)
