"""Descriptors to matches: coarse matching, then refinement of the matches that exist."""

import dataclasses

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.alignment.stage import FLOOR, align_matches
from eloftr_jax.errors import InputError
from eloftr_jax.model.ablations import REFINEMENTS
from eloftr_jax.model.coarse import CellMatches, confident_cells, mutual_cells, score_cells
from eloftr_jax.model.config import CELL, ModelConfig, Variant
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.refine import cell_points
from eloftr_jax.model.sky import on_sky
from eloftr_jax.ops import padding
from eloftr_jax.ops.chunks import map_selected, selected_first, take


@struct.dataclass
class PaddedMatches:
    """A slot for every match that can exist. Matches come first, in image 0's cell order; the rest is zero."""

    keypoints0: Float[Array, "b n 2"]  # (x, y), with the top-left pixel's centre at (0, 0)
    keypoints1: Float[Array, "b n 2"]
    confidence: Float[Array, "b n"]
    valid: Bool[Array, "b n"]


def match_descriptors(
    config: ModelConfig, d0: Descriptors, d1: Descriptors, variant: Variant, threshold: float | Float[Array, ""] | None
) -> PaddedMatches:
    found = refine_matches(config, d0, d1, match_cells(config, d0, d1, variant, threshold))
    if not config.align:
        return found
    return align(config, d0, d1, found, config.default_threshold(variant) if threshold is None else threshold)


def match_cells(
    config: ModelConfig, d0: Descriptors, d1: Descriptors, variant: Variant, threshold: float | Float[Array, ""] | None
) -> CellMatches:
    variant = config.effective(variant)
    if config.align:
        threshold = FLOOR[variant]
    if config.mutual or variant == "opt":
        threshold = config.default_threshold(variant) if threshold is None else threshold
        cells = mutual_cells(config, score_cells(config, d0, d1, variant, threshold), d0, d1, threshold)
    elif threshold is None:
        cells = confident_cells(config, score_cells(config, d0, d1, variant, config.threshold), d0, d1)
    else:
        raise InputError("without mutual matching the threshold decides the output's shape; set it in the config")
    if not config.skip_sky:
        return cells
    points0, points1 = cell_points(cells.cell0, d0.coarse.shape[2]), cell_points(cells.cell1, d1.coarse.shape[2])
    return dataclasses.replace(cells, valid=cells.valid & ~on_sky(d0, d1, points0, points1))


def refine_matches(config: ModelConfig, d0: Descriptors, d1: Descriptors, cells: CellMatches) -> PaddedMatches:
    def refine(cell0: Int[Array, "b k"], cell1: Int[Array, "b k"]) -> tuple[Float[Array, "b k ..."], ...]:
        offset0, offset1, peak = REFINEMENTS[config.ablation.refinement](config, d0, d1, cell0, cell1)
        return cell_points(cell0, d0.coarse.shape[2]) + offset0, cell_points(cell1, d1.coarse.shape[2]) + offset1, peak

    order = selected_first(cells.valid)
    cell0, cell1, confidence, valid = (
        take(x, order) for x in (cells.cell0, cells.cell1, cells.confidence, cells.valid)
    )
    points0, points1, peak = map_selected(refine, valid, cell0, cell1)
    found = PaddedMatches(points0, points1, confidence, valid)
    if config.align or not (config.pixel_threshold or config.relative_pixel_threshold):
        return found
    return only(found, sharp_enough(config, d0, valid, peak))


def sharp_enough(
    config: ModelConfig, d0: Descriptors, valid: Bool[Array, "b n"], peak: Float[Array, "b n"]
) -> Bool[Array, "b n"]:
    """Which matches stage 1's thresholds let through. `peak` is the log of its confidence."""
    peak = jnp.where(valid, jnp.exp(peak), 0)
    typical = jnp.square(peak).sum(axis=1, keepdims=True) / (peak.sum(axis=1, keepdims=True) + 1e-12)
    sharp = peak > jnp.maximum(config.pixel_threshold, config.relative_pixel_threshold * typical)
    real = jnp.prod(padding.known(padding.shrink(d0.size, CELL), d0.coarse.shape), axis=1, keepdims=True)
    return sharp | (sharp.sum(axis=1, keepdims=True) < config.sparse_share * real)


def align(
    config: ModelConfig, d0: Descriptors, d1: Descriptors, found: PaddedMatches, threshold: float | Float[Array, ""]
) -> PaddedMatches:
    if d0.image is None or d1.image is None:
        raise InputError("these features were encoded by weights without `align`; encode the images again")
    sizes = padding.known(d0.size, d0.image.shape), padding.known(d1.size, d1.image.shape)
    points = jnp.concatenate([found.keypoints0, found.keypoints1], axis=-1)
    points1, confidence = align_matches((d0.image, d1.image), sizes, points, found.valid, config.align_fallback)
    return only(PaddedMatches(found.keypoints0, points1, confidence, found.valid), confidence > threshold)


def only(found: PaddedMatches, wanted: Bool[Array, "b n"]) -> PaddedMatches:
    kept = found.valid & wanted
    order = selected_first(kept)
    points0, points1 = (take(jnp.where(kept[..., None], p, 0), order) for p in (found.keypoints0, found.keypoints1))
    return PaddedMatches(points0, points1, take(jnp.where(kept, found.confidence, 0), order), take(kept, order))
