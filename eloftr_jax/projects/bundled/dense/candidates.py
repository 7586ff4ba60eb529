"""The best match of every cell, mutual or not, with all that the network knows of its worth."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eloftr_jax.projects.bundled.config import ModelConfig
from eloftr_jax.projects.bundled.dense.local_fit import Field, Map
from eloftr_jax.toolkit import (
    CELL,
    REFINEMENTS,
    Descriptors,
    Extent,
    Scores,
    cell_points,
    compare,
    in_turn,
    map_selected,
    padding,
    score_cells,
    take,
    widen,
)

# The log of the lowest share that a score is given.
_WORST = -16.0


class Candidates(NamedTuple):
    """Maps over the cells of image 0. The padding holds zeros."""

    offset0: Float[Array, "b h w 2"]  # (x, y) from the cell's point
    points1: Float[Array, "b h w 2"]
    peak: Float[Array, "b h w 1"]  # the log of stage 1's confidence
    cues: Float[Array, "b h w 8"]  # each of about unit size
    descriptor: Float[Array, "b h w c"]  # whose product with another is their score
    norm: Float[Array, "b h w 1"]  # the log of the sum of the exponentials of its scores

    @property
    def points0(self) -> Float[Array, "b h w 2"]:
        rows, columns = self.offset0.shape[-3:-1]
        return self.offset0 + cell_points(jnp.arange(rows * columns).reshape(rows, columns), columns)

    def miss(self, field: Field) -> tuple[Map, Map]:
        """From where the field puts each cell's point 0 to its own point 1, in cells."""
        to_u, to_v = field.moved(*jnp.unstack(self.offset0 / CELL, axis=-1))
        u, v = jnp.unstack(self.points1 / CELL, axis=-1)
        return u - field.u - to_u, v - field.v - to_v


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
    offset0, offset1, peak = map_selected(refine, None if d0.size is None else scores.partner >= 0, cell0, cell1)

    cues = [raw / 10, there / 2, back / 2, 2 * jnp.exp(there + back), peak / 2, 2 * jnp.exp(peak)]
    # A pick at a window's edge may stand for a better one beyond it.
    cues += [jnp.abs(offset).max(axis=-1) / 3 for offset in (offset0, offset1)]
    points1, descriptor = cell_points(cell1, d1.coarse.shape[2]) + offset1, widen(d0.coarse) * scores.scale**0.5
    found = Candidates(offset0, points1, peak, jnp.stack(cues, axis=-1), descriptor, scores.row_norm)
    extent = padding.shrink(d0.size, CELL)
    return jax.tree.map(lambda x: padding.clear(x.reshape(*d0.coarse.shape[:3], -1), extent), found)


class Near(NamedTuple):
    """Of the nine cells of the other image around each cell's place in it."""

    x: Float[Array, "9 b h w"]  # from that place, in cells
    y: Float[Array, "9 b h w"]
    there: Float[Array, "9 b h w"]  # the log of the softmax over the other image
    back: Float[Array, "9 b h w"]  # and over one's own
    raw: Float[Array, "9 b h w"]


def scores_near(own: Candidates, other: Candidates, other_extent: Extent, u: Map, v: Map) -> Near:
    """(u, v) is in cells. Cells beyond the other image's edge score as badly as any can."""
    batch, _, columns, width = other.descriptor.shape
    down, across = jnp.mgrid[-1:2, -1:2].reshape(2, 9, 1, 1, 1)
    column, row = jnp.floor(u + 0.5) + across, jnp.floor(v + 0.5) + down
    end = padding.known(other_extent, other.descriptor.shape)[:, None, None]
    real = (row >= 0) & (row < end[..., 0]) & (column >= 0) & (column < end[..., 1])
    cells = jnp.where(real, row * columns + column, 0).astype(jnp.int32).reshape(9, batch, -1)
    descriptors, others = (widen(x.descriptor).reshape(batch, -1, width) for x in (own, other))
    norms = other.norm.reshape(batch, -1)

    def read(_: None, cell: Int[Array, "b k"]) -> tuple[None, tuple[Float[Array, "b k"], Float[Array, "b k"]]]:
        return None, (compare("bkc,bkc->bk", descriptors, take(others, cell)), take(norms, cell))

    raw, norm = (x.reshape(real.shape) for x in in_turn(read, None, cells)[1])
    there, back = (jnp.where(real, jnp.maximum(raw - x, _WORST), _WORST) for x in (own.norm[..., 0], norm))
    return Near(column - u, row - v, there, back, jnp.where(real, raw, 0))
