"""Descriptors to matches: coarse matching, then refinement of the matches that exist."""

from functools import partial

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.alignment.stage import align_matches
from eloftr_jax.errors import InputError
from eloftr_jax.model.ablations import REFINEMENTS
from eloftr_jax.model.coarse import CellMatches, confident_cells, mutual_cells, score_cells
from eloftr_jax.model.config import ModelConfig, Variant
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.refine import cell_points, windows
from eloftr_jax.ops import padding
from eloftr_jax.ops.chunks import map_leading, selected_first
from eloftr_jax.ops.patches import Surface
from eloftr_jax.ops.scores import take

# A CPU wants windows that stay in its cache; an accelerator wants few, large steps.
_WINDOWS_ON_CPU, _WINDOWS_ELSEWHERE = 64, 1024
# Alignment is the better judge, so it gets almost every mutual match.
_ALIGN_FROM = {"full": 1e-3, "opt": 0.0}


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
    return align(d0, d1, found, config.default_threshold(variant) if threshold is None else threshold)


def match_cells(
    config: ModelConfig, d0: Descriptors, d1: Descriptors, variant: Variant, threshold: float | Float[Array, ""] | None
) -> CellMatches:
    variant = config.effective(variant)
    scores = score_cells(config, d0, d1, variant)
    if config.align:
        return mutual_cells(config, scores, d0, d1, _ALIGN_FROM[variant])
    if config.mutual or variant == "opt":
        return mutual_cells(
            config, scores, d0, d1, config.default_threshold(variant) if threshold is None else threshold
        )
    if threshold is not None:
        raise InputError("without mutual matching the threshold decides the output's shape; set it in the config")
    return confident_cells(config, scores, d0, d1)


def refine_matches(config: ModelConfig, d0: Descriptors, d1: Descriptors, cells: CellMatches) -> PaddedMatches:
    order = selected_first(cells.valid)
    cell0, cell1, confidence, valid = (
        take(x, order) for x in (cells.cell0, cells.cell1, cells.confidence, cells.valid)
    )

    def refine_slots(slots: Int[Array, " k"]) -> tuple[Float[Array, "b k 2"], Float[Array, "b k 2"]]:
        here0, here1 = cell0[:, slots], cell1[:, slots]
        offset0, offset1 = REFINEMENTS[config.ablation.refinement](config, *windows(config, d0, d1, here0, here1))
        return cell_points(here0, d0.coarse.shape[2]) + offset0, cell_points(here1, d1.coarse.shape[2]) + offset1

    in_chunks = partial(map_leading, refine_slots, valid.sum(axis=1).max(), valid.shape[1])
    points = jax.lax.platform_dependent(
        cpu=lambda: in_chunks(_WINDOWS_ON_CPU), default=lambda: in_chunks(_WINDOWS_ELSEWHERE)
    )
    points0, points1 = (jnp.where(valid[..., None], p, 0) for p in points)
    return PaddedMatches(points0, points1, confidence, valid)


def align(d0: Descriptors, d1: Descriptors, found: PaddedMatches, threshold: float | Float[Array, ""]) -> PaddedMatches:
    if d0.image is None or d1.image is None:
        raise InputError("these features were encoded by weights without `align`; encode the images again")
    image0 = jax.vmap(Surface.of)(d0.image, padding.known(d0.size, d0.image.shape))
    image1 = jax.vmap(Surface.of)(d1.image, padding.known(d1.size, d1.image.shape))
    points = jnp.concatenate([found.keypoints0, found.keypoints1], axis=-1)
    points1, confidence = align_matches(image0, image1, points, found.valid)
    kept = found.valid & (confidence > threshold)
    order = selected_first(kept)
    points0, points1 = (take(jnp.where(kept[..., None], p, 0), order) for p in (found.keypoints0, points1))
    return PaddedMatches(points0, points1, take(jnp.where(kept, confidence, 0), order), take(kept, order))
