"""The paper's matches, without those whose pixels stage 1 could not tell apart."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax.projects.bundled.config import ModelConfig
from eloftr_jax.toolkit import (
    CELL,
    Descriptors,
    Mode,
    PaddedMatches,
    PaperHead,
    Threshold,
    Variant,
    Weights,
    padding,
    refine_matches,
)


def sharp_head(
    weights: Weights, d0: Descriptors, d1: Descriptors, *, variant: Variant = "full", threshold: Threshold = None
) -> PaddedMatches:
    config = weights.config
    cells = PaperHead(config, Mode(), parent=None).match_cells(d0, d1, variant=variant, threshold=threshold)
    found, peak = refine_matches(config, d0, d1, cells)
    return found.only(sharp_enough(config, d0, found.valid, peak))


def sharp_enough(
    config: ModelConfig, d0: Descriptors, valid: Bool[Array, "b n"], peak: Float[Array, "b n"]
) -> Bool[Array, "b n"]:
    """Which matches stage 1's thresholds let through. `peak` is the log of its confidence."""
    peak = jnp.where(valid, jnp.exp(peak), 0)
    typical = jnp.square(peak).sum(axis=1, keepdims=True) / (peak.sum(axis=1, keepdims=True) + 1e-12)
    sharp = peak > jnp.maximum(config.pixel_threshold, config.relative_pixel_threshold * typical)
    real = jnp.prod(padding.known(padding.shrink(d0.size, CELL), d0.coarse.shape), axis=1, keepdims=True)
    return sharp | (sharp.sum(axis=1, keepdims=True) < config.sparse_share * real)
