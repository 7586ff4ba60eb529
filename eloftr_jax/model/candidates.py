"""The best match of every cell, mutual or not, with all that the network knows of its worth."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.model.ablations import REFINEMENTS
from eloftr_jax.model.coarse import score_cells
from eloftr_jax.model.config import CELL, ModelConfig
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.refine import cell_points
from eloftr_jax.ops import padding
from eloftr_jax.ops.chunks import map_selected, take
from eloftr_jax.ops.scores import Scores


class Candidates(NamedTuple):
    """Maps over the cells of image 0. The padding holds zeros."""

    offset0: Float[Array, "b h w 2"]  # (x, y) from the cell's point
    points1: Float[Array, "b h w 2"]
    peak: Float[Array, "b h w 1"]  # the log of stage 1's confidence
    cues: Float[Array, "b h w 8"]  # each of about unit size

    @property
    def points0(self) -> Float[Array, "b h w 2"]:
        rows, columns = self.offset0.shape[-3:-1]
        return self.offset0 + cell_points(jnp.arange(rows * columns).reshape(rows, columns), columns)


def best_candidates(config: ModelConfig, d0: Descriptors, d1: Descriptors) -> tuple[Candidates, Candidates]:
    """Of image 0's cells, and of image 1's with the images in each other's places. One scoring serves both."""
    scores = score_cells(config, d0, d1, "full", 0.0, mutual=False)
    return _of_rows(config, scores, d0, d1), _of_rows(config, scores.transposed(), d1, d0)


def _of_rows(config: ModelConfig, scores: Scores, d0: Descriptors, d1: Descriptors) -> Candidates:
    cell1 = jnp.maximum(scores.partner, 0)
    cell0 = jnp.broadcast_to(jnp.arange(cell1.shape[1]), cell1.shape)
    raw = scores.raw(None, cell1)
    there, back = raw - scores.row_norm, raw - take(scores.column_norm, cell1)
    refine = partial(REFINEMENTS[config.ablation.refinement], config, d0, d1)
    offset0, offset1, peak = map_selected(refine, scores.partner >= 0, cell0, cell1)

    cues = [raw / 10, there / 2, back / 2, 2 * jnp.exp(there + back), peak / 2, 2 * jnp.exp(peak)]
    # A pick at a window's edge may stand for a better one beyond it.
    cues += [jnp.abs(offset).max(axis=-1) / 3 for offset in (offset0, offset1)]
    found = Candidates(offset0, cell_points(cell1, d1.coarse.shape[2]) + offset1, peak, jnp.stack(cues, axis=-1))
    extent = padding.shrink(d0.size, CELL)
    return jax.tree.map(lambda x: padding.clear(x.reshape(*d0.coarse.shape[:3], -1), extent), found)
