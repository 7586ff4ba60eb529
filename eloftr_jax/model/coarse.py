"""Coarse matching: which 8x8 cell of image 1 shows each cell of image 0."""

import math

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.model.config import CELL, NetworkConfig, Variant
from eloftr_jax.model.features import Descriptors
from eloftr_jax.ops import padding
from eloftr_jax.ops.chunks import take
from eloftr_jax.ops.scores import Scores, best_of_rows, score


@struct.dataclass
class CellMatches:
    """A slot for every match that can exist, so that none is dropped. Cells are numbered row by row."""

    cell0: Int[Array, "b n"]
    cell1: Int[Array, "b n"]
    confidence: Float[Array, "b n"]
    valid: Bool[Array, "b n"]


def score_cells(
    config: NetworkConfig,
    d0: Descriptors,
    d1: Descriptors,
    variant: Variant,
    threshold: float | Float[Array, ""],
    mutual: bool = True,
) -> Scores:
    """The paper's scores between the descriptors' coarse maps."""
    batch, *_, width = d0.coarse.shape
    f0, f1 = d0.coarse.reshape(batch, -1, width), d1.coarse.reshape(batch, -1, width)
    scale, softmax = 1 / (width * config.temperature), variant == "full"
    floor = jnp.log(jnp.maximum(threshold, 0)) if softmax else jnp.asarray(threshold)
    return score(f0, f1, _inside(d0), _inside(d1), floor, scale, softmax, mutual)


def mutual_cells(
    config: NetworkConfig, scores: Scores, d0: Descriptors, d1: Descriptors, threshold: float | Float[Array, ""]
) -> CellMatches:
    """Mutual nearest neighbours above the threshold: one slot for each cell of image 0."""
    return _keep(config, scores, d0, d1, jnp.maximum(scores.partner, 0)[..., None], scores.partner >= 0, threshold)


def confident_cells(config: NetworkConfig, scores: Scores, d0: Descriptors, d1: Descriptors) -> CellMatches:
    """Every entry above the config's threshold. A row sums to 1 at most, which bounds their number."""
    cell1 = best_of_rows(scores, min(max(math.ceil(1 / config.threshold) - 1, 1), scores.f1.shape[1]))
    return _keep(config, scores, d0, d1, cell1, jnp.array(True), config.threshold)


def _keep(
    config: NetworkConfig,
    scores: Scores,
    d0: Descriptors,
    d1: Descriptors,
    candidates: Int[Array, "b n0 k"],
    eligible: Bool[Array, "..."],
    threshold: float | Float[Array, ""],
) -> CellMatches:
    """Those above the threshold and away from the borders."""
    cell1 = candidates.reshape(len(candidates), -1)
    cell0 = jnp.broadcast_to(jnp.arange(cell1.shape[1]) // candidates.shape[2], cell1.shape)
    value = scores.at(None if candidates.shape[2] == 1 else cell0, cell1)
    confidence = jnp.exp(value) if scores.softmax else value
    inner = jnp.repeat(_inside(d0, config.border), candidates.shape[2], axis=1) & take(
        _inside(d1, config.border), cell1
    )
    valid = eligible & inner & (confidence > threshold)
    return CellMatches(cell0, cell1, jnp.where(valid, confidence, 0), valid)


def _inside(d: Descriptors, border: int = 0) -> Bool[Array, "b n"]:
    return padding.inside(padding.shrink(d.size, CELL), d.coarse.shape, border).reshape(len(d.coarse), -1)
