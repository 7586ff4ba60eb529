"""A robust affine fit around every cell of a dense field of matches. It reads whole shifted maps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eloftr_jax.toolkit import einsum

Map = Float[Array, "b h w"]

# The (y, x) of a cell's neighbours, itself among them: a 5x5 square without its corners.
_STEPS = np.array([(y, x) for y in range(-2, 3) for x in range(-2, 3) if abs(x * y) < 4])
_Y, _X = _STEPS.T.astype(np.float32)
_POWERS = np.stack([np.ones_like(_X), _X, _Y, _X * _X, _X * _Y, _Y * _Y])
# Keeps a map as it was along any direction in which the neighbours that count do not spread.
_RIDGE = 0.02


class Field(NamedTuple):
    """The place (x, y) cells from a cell of image 0 lies at (u + a x + b y, v + c x + d y) cells in image 1."""

    u: Map
    v: Map
    a: Map
    b: Map
    c: Map
    d: Map

    def moved(self, x: Array | np.ndarray, y: Array | np.ndarray) -> tuple[Array, Array]:
        return self.a * x + self.b * y, self.c * x + self.d * y


class Trust(NamedTuple):
    """How a cell weighs its neighbours. Lengths are in cells, and squared."""

    tolerance: Map  # of a neighbour's miss
    growth: Map  # of that, with the neighbour's distance
    decay: Map  # of a neighbour's weight, with its distance in steps


class Quality(NamedTuple):
    support: Map  # the neighbours' total weight
    agreement: Map  # in (0, 1]: how well they fitted the field before
    spread: Map  # the determinant of their covariance
    lean: Map  # the squared distance to their mean


def refit(field: Field, u: Map, v: Map, weight: Map, trust: Trust, spacing: int, widest: int) -> tuple[Field, Quality]:
    """One step of reweighted least squares towards the points (u, v), read `spacing` cells apart, up to `widest`."""
    u, v, weight = (_around(part, spacing, widest) for part in (u, v, weight))
    x, y = _X[:, None, None, None], _Y[:, None, None, None]
    distance, (to_u, to_v) = x * x + y * y, field.moved(spacing * x, spacing * y)
    miss_u, miss_v = u - field.u - to_u, v - field.v - to_v
    fits = 1 / (1 + (miss_u**2 + miss_v**2) / (trust.tolerance + trust.growth * (spacing**2 * distance)))
    weights = weight * jnp.square(fits / (1 + trust.decay * distance))
    support = weights.sum(axis=0) + 1e-6

    def means(values: Float[Array, "k b h w"], powers: slice) -> Float[Array, "p b h w"]:
        return einsum("pk,kbhw->pbhw", jnp.asarray(_POWERS[powers]), values) / support

    mean_x, mean_y, xx, xy, yy = means(weights, slice(1, 6))
    xx, xy, yy = xx - mean_x**2 + _RIDGE, xy - mean_x * mean_y, yy - mean_y**2 + _RIDGE
    spread = xx * yy - xy * xy

    def solve(miss: Float[Array, "k b h w"]) -> tuple[Map, Map, Map]:
        mean, with_x, with_y = means(weights * miss, slice(3))
        with_x, with_y = with_x - mean_x * mean, with_y - mean_y * mean
        slope_x, slope_y = (yy * with_x - xy * with_y) / spread, (xx * with_y - xy * with_x) / spread
        return mean - slope_x * mean_x - slope_y * mean_y, slope_x / spacing, slope_y / spacing

    (du, da, db), (dv, dc, dd) = solve(miss_u), solve(miss_v)
    fitted = Field(*(old + change for old, change in zip(field, (du, dv, da, db, dc, dd), strict=True)))
    return fitted, Quality(support, (weights * fits).sum(axis=0) / support, spread, mean_x**2 + mean_y**2)


def _around(x: Map, spacing: int, widest: int) -> Float[Array, "k b h w"]:
    """Zero beyond the edges."""
    (_, height, width), margin = x.shape, 2 * widest
    wide, corners = jnp.pad(x, ((0, 0), (margin, margin), (margin, margin))), margin + spacing * _STEPS
    if isinstance(spacing, int):  # It is an array only in a CPU's loop.
        return jnp.stack([wide[:, i : i + height, j : j + width] for i, j in corners.tolist()])
    return jax.vmap(lambda at: jax.lax.dynamic_slice(wide, (0, *at), x.shape, allow_negative_indices=False))(corners)


def log_length(x: Map, y: Map) -> Map:
    """Of about unit size, as a network's input."""
    return jnp.log(x * x + y * y + 1e-3) / 4
