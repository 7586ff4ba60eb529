"""The affine map that the matches around a match agree on."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eloftr_jax.toolkit import CELL, calls, routed

# Neighbours lie in a disc of this many cells of image 0, and at most this many times as far away in image 1.
_RADIUS = 6
_MOST_STRETCH = 4.5
_STEPS = np.array(list(np.ndindex(2 * _RADIUS + 1, 2 * _RADIUS + 1))) - _RADIUS
_STEPS = _STEPS[(np.square(_STEPS).sum(axis=1) <= _RADIUS * (_RADIUS + 1)) & _STEPS.any(axis=1)]
_DISTANCE = np.hypot(*_STEPS.T).astype(np.float32)

PerMatch = Float[Array, "m 1"]


class Affine(NamedTuple):
    """A step (x, y) in image 0 is the step (a x + b y, c x + d y) in image 1."""

    a: PerMatch
    b: PerMatch
    c: PerMatch
    d: PerMatch

    def __call__(self, x: Array | np.ndarray, y: Array | np.ndarray) -> tuple[Array, Array]:
        return self.a * x + self.b * y, self.c * x + self.d * y

    @property
    def determinant(self) -> PerMatch:
        return self.a * self.d - self.b * self.c


class Neighbourhood(NamedTuple):
    """The steps from each match to its neighbours, in image 0 (x, y) and in image 1 (u, v)."""

    x: Float[Array, "m k"]
    y: Float[Array, "m k"]
    u: Float[Array, "m k"]
    v: Float[Array, "m k"]
    weight: Float[Array, "m k"]  # 0 where the cell has no match


def match_grid(
    points: Float[Array, "b n 4"], weight: Float[Array, "b n"], cells: tuple[int, int]
) -> tuple[Float[Array, "b rows columns 5"], Int[Array, "b n"]]:
    """Each match's (x0, y0, x1, y1, weight) at its cell of image 0, within an empty margin; and its flat index."""
    rows, columns = cells[0] + 2 * _RADIUS, cells[1] + 2 * _RADIUS
    column, row = jnp.unstack(jnp.floor(points[..., :2] / CELL + 0.5).astype(jnp.int32) + _RADIUS, axis=-1)
    index = row * columns + column
    entries = jnp.concatenate([points, weight[..., None]], axis=-1).reshape(-1, 5)
    # One flat scatter without a reduction, which is all that TensorRT has. Empty slots go to rows past the end.
    size = len(points) * rows * columns
    flat = (index + rows * columns * jnp.arange(len(points))[:, None]).ravel()
    flat = jnp.where(weight.ravel() > 0, flat, size + jnp.arange(len(flat)))
    grid = (
        jnp.zeros((size + len(flat), 5), entries.dtype)
        .at[flat]
        .set(entries, unique_indices=True, mode="promise_in_bounds")
    )
    return grid[:size].reshape(-1, rows, columns, 5), index


def _outline(grid: Array, index: Array, _: Array | None) -> tuple[Array, Array]:
    return jnp.zeros((*index.shape, 4), grid.dtype), jnp.zeros(index.shape, grid.dtype)


@routed(partial(calls.fit_affine, _STEPS, _MOST_STRETCH), outline=_outline)
def fit_affine(
    grid: Float[Array, "b rows columns 5"],
    index: Int[Array, "b m"],
    start: Float[Array, "b m 4"] | None,
    *,
    tolerances: tuple[float, ...],
) -> tuple[Float[Array, "b m 4"], Float[Array, "b m"]]:
    """The entries of each match's map, by least squares that are reweighted once for each tolerance in pixels.

    Also returns the support: the number of neighbours that fit the map, less if the match itself does not.
    """

    def one_pair(grid: Array, index: Array, start: Array | None) -> tuple[Array, Array]:
        first = None if start is None else Affine(*jnp.split(start, 4, axis=1))
        affine, support = _fit(_neighbourhood(grid, index), first, tolerances)
        return jnp.concatenate(affine, axis=1), support[:, 0]

    return jax.vmap(one_pair)(grid, index, start)


def _neighbourhood(grid: Float[Array, "rows columns 5"], index: Int[Array, " m"]) -> Neighbourhood:
    flat = grid.reshape(-1, 5)
    around = flat.at[index[:, None] + _STEPS @ np.array([grid.shape[1], 1])].get(mode="promise_in_bounds")
    x, y, u, v = (around[..., i] - flat[index, i, None] for i in range(4))
    return Neighbourhood(x, y, u, v, around[..., 4] * (u * u + v * v < (_MOST_STRETCH * CELL * _DISTANCE) ** 2))


def _fit(near: Neighbourhood, start: Affine | None, tolerances: tuple[float, ...]) -> tuple[Affine, PerMatch]:
    x, y, u, v, weight = near

    def misfit(du: Array, dv: Array, affine: Affine, tolerance: float) -> Array:
        stretch = jnp.maximum(sum(entry * entry for entry in affine) / 2, 1)
        return (du * du + dv * dv) / (stretch * tolerance**2)

    def fits(affine: Affine, shift: tuple[Array | int, Array | int], tolerance: float) -> Float[Array, "m k"]:
        to_u, to_v = affine(x, y)
        return 1 / (1 + jnp.square(misfit(to_u + shift[0] - u, to_v + shift[1] - v, affine, tolerance)))

    # With no map to go by, trust those that are close in both images.
    inlier = _DISTANCE / (_DISTANCE**2 + (u * u + v * v) / (2 * CELL) ** 2) if start is None else fits(start, (0, 0), 8)
    for tolerance in tolerances:
        affine, shift = _least_squares(near, inlier * weight / _DISTANCE)
        inlier = fits(affine, shift, tolerance)
    support = _total(inlier * (weight > 0)) / (1 + jnp.square(misfit(*shift, affine, tolerances[-1])))
    return affine, jnp.where(affine.determinant > 0, support, 0)


def _least_squares(near: Neighbourhood, weight: Float[Array, "m k"]) -> tuple[Affine, tuple[PerMatch, PerMatch]]:
    """The match counts as a light point at the origin, and a weak prior makes a lone one's map the identity."""
    count = _total(weight) + 0.1
    x, y, u, v = (_total(weight * value) / count for value in near[:4])

    def moment(i: int, j: int) -> PerMatch:
        means = x, y, u, v
        return _total(weight * near[i] * near[j]) - count * means[i] * means[j] + (i == j % 2)

    xx, xy, yy, xu, yu, xv, yv = (moment(*ij) for ij in ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (0, 3), (1, 3)))
    scale = 1 / (xx * yy - xy * xy)
    entries = yy * xu - xy * yu, xx * yu - xy * xu, yy * xv - xy * yv, xx * yv - xy * xv
    affine = Affine(*(scale * entry for entry in entries))
    to_u, to_v = affine(x, y)
    return affine, (u - to_u, v - to_v)


def _total(x: Float[Array, "m k"]) -> PerMatch:
    return x.sum(axis=1, keepdims=True)
