"""The model as pure functions of pytrees, for `jit`, `vmap`, `grad` and the rest."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct, traverse_util
from jaxtyping import Array, Float, PRNGKeyArray

from eloftr_jax.model.coarse import mutual_cells, score_cells
from eloftr_jax.model.config import SIZE_STEP, Mode, ModelConfig, Precision, Variant
from eloftr_jax.model.features import Descriptors, Pyramid
from eloftr_jax.model.matching import PaddedMatches, match_descriptors
from eloftr_jax.model.network import EfficientLoFTR
from eloftr_jax.model.refine import cell_points
from eloftr_jax.model.two_way import match_both_ways
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import features_in

_FAINT = 0.01


@struct.dataclass
class Weights:
    """A network: Flax's variables ("params", and "batch_stats" unless fused) with their config."""

    config: ModelConfig = struct.field(pytree_node=False)
    variables: dict[str, Any]


@partial(jax.jit, static_argnames="config")
def init(key: PRNGKeyArray, config: ModelConfig) -> Weights:
    image = jnp.zeros((1, SIZE_STEP, SIZE_STEP))
    return Weights(config, dict(EfficientLoFTR(config).init(key, image, image)))


@partial(jax.jit, static_argnames="precision")
def encode(
    weights: Weights, image: Float[Array, "b h w"], size: Extent = None, *, precision: Precision = "float32"
) -> Pyramid:
    """The backbone's maps. `image` is grey in [0, 1]; `size` is the (height, width) that is not padding.

    Sides are multiples of 32, and sizes of 8.
    """
    model = EfficientLoFTR(weights.config, Mode(precision=precision))
    with features_in(precision):
        return model.apply(weights.variables, image, size, method="encode")  # type: ignore[return-value]


@partial(jax.jit, static_argnames="precision")
def describe(
    weights: Weights, pyramid0: Pyramid, pyramid1: Pyramid, *, precision: Precision = "float32"
) -> tuple[Descriptors, Descriptors]:
    """The coarse and fine descriptors of two encoded images, in the type of their encoding. Only TF32 needs naming."""
    with features_in(precision):
        return EfficientLoFTR(weights.config).apply(weights.variables, pyramid0, pyramid1, method="describe")  # type: ignore[return-value]


@jax.jit
def layer_features(
    weights: Weights,
    image0: Float[Array, "b h0 w0"],
    image1: Float[Array, "b h1 w1"],
    size0: Extent = None,
    size1: Extent = None,
) -> dict[str, tuple[Float[Array, "b y0 x0 c"], Float[Array, "b y1 x1 c"]]]:
    """The output of every block and layer for both images, by names such as "transformer/cross0"."""
    _, found = EfficientLoFTR(weights.config).apply(
        weights.variables,
        *(image0, image1, size0, size1),
        capture_intermediates=lambda module, method: method == "__call__" and len(module.path) == 2,
        mutable="intermediates",
    )
    return {"/".join(path[:2]): maps for path, maps in traverse_util.flatten_dict(found["intermediates"]).items()}


@partial(jax.jit, static_argnames=("variant", "precision"))
def match_encoded(
    weights: Weights,
    pyramid0: Pyramid,
    pyramid1: Pyramid,
    *,
    variant: Variant = "full",
    threshold: float | Float[Array, ""] | None = None,
    precision: Precision = "float32",
) -> PaddedMatches:
    """`match`, for images that `encode` has seen already."""
    d0, d1 = describe(weights, pyramid0, pyramid1, precision=precision)
    with features_in(precision):
        if weights.config.takes_consensus(variant):
            return match_both_ways(weights.config, weights.variables["params"], d0, d1, threshold)
        return match_descriptors(weights.config, d0, d1, variant, threshold)


@partial(jax.jit, static_argnames="precision")
def match_coarsely(
    weights: Weights, pyramid0: Pyramid, pyramid1: Pyramid, *, precision: Precision = "float32"
) -> PaddedMatches:
    """All but the weakest mutual matches between cells, unrefined. The compiler drops the fine features."""
    d0, d1 = describe(weights, pyramid0, pyramid1, precision=precision)
    with features_in(precision):
        cells = mutual_cells(weights.config, score_cells(weights.config, d0, d1, "full", _FAINT), d0, d1, _FAINT)
    points0, points1 = cell_points(cells.cell0, d0.coarse.shape[2]), cell_points(cells.cell1, d1.coarse.shape[2])
    return PaddedMatches(points0, points1, cells.confidence, cells.valid)


@partial(jax.jit, static_argnames=("variant", "precision"))
def match(
    weights: Weights,
    image0: Float[Array, "b h0 w0"],
    image1: Float[Array, "b h1 w1"],
    size0: Extent = None,
    size1: Extent = None,
    *,
    variant: Variant = "full",
    threshold: float | Float[Array, ""] | None = None,
    precision: Precision = "float32",
) -> PaddedMatches:
    """Images to matches in one static-shape program. Images and sizes are as for `encode`."""
    pyramid0 = encode(weights, image0, size0, precision=precision)
    pyramid1 = encode(weights, image1, size1, precision=precision)
    return match_encoded(weights, pyramid0, pyramid1, variant=variant, threshold=threshold, precision=precision)
