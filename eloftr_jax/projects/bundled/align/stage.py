"""Checks each match against its neighbours and against the pixels, and sharpens it."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.projects.bundled.align.neighbours import fit_affine, match_grid
from eloftr_jax.projects.bundled.align.patches import align_patches, patch_window
from eloftr_jax.toolkit import CELL, map_selected

# Puts the confidence near the share of matches within 2 px, on synthetic pairs.
_ODDS = 0.1
# With this support, the network's own match has this confidence. Chance seldom gives so much.
_SUPPORTED, _FAIR = 15, 0.3
# Patches that correlate less than this have not been aligned, whatever their support.
_UNLIKE = 0.3


class _Round(NamedTuple):
    tolerances: tuple[float, ...]  # of the affine fit
    radius: int  # and the rest, of the patches
    spacing: float
    steps: int


# The first reaches far. The second has better maps, since it fits them to aligned points.
_ROUNDS = _Round((16, 8, 5), 4, 2.0, 3), _Round((3, 2), 6, 1.0, 2)


def align_matches(
    images: tuple[Float[Array, "b h0 w0"], Float[Array, "b h1 w1"]],
    sizes: tuple[Int[Array, "b 2"], Int[Array, "b 2"]],
    points: Float[Array, "b n 4"],
    valid: Bool[Array, "b n"],
    fallback: bool = False,
) -> tuple[Float[Array, "b n 2"], Float[Array, "b n"]]:
    """Better points 1, and a confidence in [0, 1). `points` holds (x0, y0, x1, y1), with at most one to a cell."""

    def run(settings: _Round, grid: Array, index: Array, points: Array, start: Array | None) -> tuple[Array, ...]:
        affine, support = fit_affine(grid, index, start, tolerances=settings.tolerances)
        window, spacing, steps = jnp.asarray(patch_window(settings.radius)), settings.spacing, settings.steps
        return affine, support, *align_patches(*images, *sizes, points, affine, window, spacing=spacing, steps=steps)

    weight, affine, given, supports = valid.astype(points.dtype), None, points[..., 2:], []
    for settings in _ROUNDS:
        grid, index = match_grid(points, weight, (images[0].shape[1] // CELL, images[0].shape[2] // CELL))
        found = map_selected(partial(run, settings, grid), valid, index, points, affine)
        affine, support, points1, correlation, slack = found
        supports.append(support)
        points = jnp.concatenate([points[..., :2], points1], axis=-1)
        weight = valid * jnp.clip(correlation, 0.05, 1) ** 4 * (support + 0.1) / (support + 5)

    odds, doubt = _ODDS * support, (1.02 - correlation) * slack
    inside = ((points1 >= 0) & (points1 <= sizes[1][:, None, ::-1] - 1)).all(axis=-1)
    confidence = jnp.where(valid & inside, odds / jnp.where(valid, odds + doubt, 1), 0)
    if not fallback:
        return points1, confidence
    unaligned, own = _fall_back((confidence <= _FAIR) | (correlation < _UNLIKE), supports[0])
    return jnp.where(unaligned[..., None], given, points1), jnp.where(unaligned, own, confidence)


def _fall_back(
    failed: Bool[Array, "b n"], support: Float[Array, "b n"]
) -> tuple[Bool[Array, "b n"], Float[Array, "b n"]]:
    """Which matches stay as the network gave them, and with what confidence.

    If a pair's matches agree with each other but most of their patches do not, the pixels are no judge of it.
    """
    votes = jnp.where(support > _SUPPORTED, jnp.where(failed, 1.0, -1.0), 0).sum(axis=1, keepdims=True)
    return failed & (votes > 0), _FAIR * 1.5 * support / (support + _SUPPORTED / 2)
