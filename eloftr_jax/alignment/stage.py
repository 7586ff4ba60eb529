"""A last stage without weights, not in the paper: it checks each match against its neighbours and the pixels."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.ops.chunks import map_leading
from eloftr_jax.ops.neighbours import Affine, PerMatch, fit_affine, match_grid, neighbourhood
from eloftr_jax.ops.padding import CELL
from eloftr_jax.ops.patches import Aligned, Surface, align_patches

_CHUNK = 512
# Puts the confidence near the share of matches within 2 px, on synthetic pairs.
_ODDS = 0.1


class _Round(NamedTuple):
    tolerances: tuple[float, ...]  # of the affine fit
    radius: int  # and the rest, of the patches
    spacing: float
    steps: int


# The first reaches far. The second has better maps, since it fits them to aligned points.
_ROUNDS = _Round((16, 8, 5), 4, 2.0, 3), _Round((3, 2), 6, 1.0, 2)


def align_matches(
    image0: Surface, image1: Surface, points: Float[Array, "b n 4"], valid: Bool[Array, "b n"]
) -> tuple[Float[Array, "b n 2"], Float[Array, "b n"]]:
    """Better points 1, and a confidence in [0, 1).

    `points` holds (x0, y0, x1, y1). Matches come first, with at most one to a cell. The images are batches too.
    """
    cells = image0.corners.shape[1] // CELL, image0.corners.shape[2] // CELL
    weight, affine = valid.astype(points.dtype), None
    for settings in _ROUNDS:
        each_pair = jax.vmap(partial(_run_round, settings), (0, 0, 0, 0, 0, 0, None))
        work = partial(each_pair, image0, image1, *match_grid(points, weight, cells), points, affine)
        affine, support, aligned = map_leading(work, valid.sum(axis=1).max(), valid.shape[1], _CHUNK)
        points = jnp.concatenate([points[..., :2], aligned.points1], axis=-1)
        weight = valid * (jnp.clip(aligned.correlation, 0.05, 1) ** 4 * (support + 0.1) / (support + 5))[..., 0]

    odds = _ODDS * support[..., 0]
    doubt = ((1.02 - aligned.correlation) * aligned.slack)[..., 0]
    inside = ((aligned.points1 >= 0) & (aligned.points1 <= image1.size[:, None, ::-1] - 1)).all(axis=-1)
    return aligned.points1, jnp.where(valid & inside, odds / jnp.where(valid, odds + doubt, 1), 0)


def _run_round(
    settings: _Round,
    image0: Surface,
    image1: Surface,
    grid: Float[Array, "rows columns 5"],
    index: Int[Array, " n"],
    points: Float[Array, "n 4"],
    start: Affine | None,
    slots: Int[Array, " m"],
) -> tuple[Affine, PerMatch, Aligned]:
    start = jax.tree.map(lambda x: x[slots], start)
    affine, support = fit_affine(neighbourhood(grid, index[slots]), start, settings.tolerances)
    return affine, support, align_patches(image0, image1, points[slots], affine, *settings[1:])
