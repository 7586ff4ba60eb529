"""The network and a head together, as pure functions of pytrees."""

from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from eloftr_jax.heads.align.head import align_head
from eloftr_jax.heads.config import ModelConfig
from eloftr_jax.heads.dense.head import dense_head
from eloftr_jax.heads.dense.parameters import random_parameters
from eloftr_jax.heads.seam import Head, paper_head
from eloftr_jax.heads.sharp import sharp_head
from eloftr_jax.model.config import SIZE_STEP, Mode, Precision, Variant
from eloftr_jax.model.features import Descriptors, Pyramid
from eloftr_jax.model.functional import Weights, describe
from eloftr_jax.model.matching import PaddedMatches, Threshold
from eloftr_jax.model.network import EfficientLoFTR
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import features_in
from eloftr_jax.ops.sharding import over_batch

_STATIC = "variant", "precision", "head", "compact"


def default_head(config: ModelConfig, variant: Variant = "full") -> Head:
    """The paper's, unless the config asks for a stage of ours."""
    if config.align:
        return align_head
    if config.has_consensus(variant):
        return dense_head
    return sharp_head if config.pixel_threshold or config.relative_pixel_threshold else paper_head


@partial(jax.jit, static_argnames="config")
def init(key: PRNGKeyArray, config: ModelConfig) -> Weights:
    image = jnp.zeros((1, SIZE_STEP, SIZE_STEP))
    variables: dict[str, Any] = dict(EfficientLoFTR(config).init(key, image, image))
    return Weights(config, variables | {"params": variables["params"] | random_parameters(key, config)})


@partial(jax.jit, static_argnames=_STATIC)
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
        return _finish(*shared, describe(shared[0], *pyramids, precision=precision), variant, head, compact)

    with features_in(precision):
        return over_batch(work, (weights, threshold), (pyramid0, pyramid1))


@partial(jax.jit, static_argnames=_STATIC)
def match(
    weights: Weights,
    image0: Float[Array, "b h0 w0"],
    image1: Float[Array, "b h1 w1"],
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
        return _finish(*shared, described, variant, head, compact)

    with features_in(precision):
        return over_batch(work, (weights, threshold), (image0, image1, size0, size1))


class Matching(nn.Module):
    """`match` as a Linen module. The variables of `Weights` are its own."""

    config: ModelConfig = ModelConfig()
    variant: Variant = "full"
    precision: Precision = "auto"
    head: Head | None = None
    compact: bool = True

    @nn.compact
    def __call__(
        self,
        image0: Float[Array, "b h0 w0"],
        image1: Float[Array, "b h1 w1"],
        size0: Extent = None,
        size1: Extent = None,
    ) -> PaddedMatches:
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
    head: Head | None,
    compact: bool,
) -> PaddedMatches:
    found = (head or default_head(weights.config, variant))(weights, *described, variant=variant, threshold=threshold)
    return found.compacted() if compact else found
