"""A dense field of matches, read backwards: what it says of the cells that it lands on."""

from typing import NamedTuple

import jax.numpy as jnp

from eloftr_jax.projects.bundled.dense import flow
from eloftr_jax.projects.bundled.dense.local_fit import Field, Map
from eloftr_jax.toolkit import Extent, padding

# Keeps a cell finite on which nothing lands.
_EMPTY = 1e-8
# Bounds the inverse of a map that has collapsed, to a zoom of 10.
_RIDGE = 0.0025


class Inverse(NamedTuple):
    field: Field
    weight: Map  # of all that landed on the cell
    scatter: Map  # the variance of the places that those came from


def invert(field: Field, weight: Map, extent: Extent) -> Inverse:
    """Each cell takes the weighted mean of those that land nearest to it. `extent` is the target's, in equal maps."""
    batch, rows, columns = shape = weight.shape
    column, row = jnp.floor(field.u + 0.5), jnp.floor(field.v + 0.5)
    height, width = jnp.unstack(padding.known(extent, shape)[:, None, None], axis=-1)
    lands = (column >= 0) & (column < width) & (row >= 0) & (row < height)
    slot = jnp.where(lands, row * columns + column, 0).astype(jnp.int32)
    slot += rows * columns * jnp.arange(batch)[:, None, None]

    x, y = (place + jnp.zeros_like(weight) for place in jnp.unstack(flow.grid(weight.shape), axis=-1))
    sent = jnp.stack([jnp.ones_like(x), x, y, x * x + y * y, column - field.u, row - field.v, *field[2:]], axis=-1)
    sent = jnp.where(lands[..., None], weight[..., None] * sent, 0).reshape(slot.size, -1)
    sums = jnp.zeros((batch * rows * columns, sent.shape[1])).at[slot.ravel()].add(sent, mode="promise_in_bounds")
    total, *rest = jnp.unstack(sums.reshape(batch, rows, columns, -1), axis=-1)
    x, y, squares, to_x, to_y, a, b, c, d = (part / (total + _EMPTY) for part in rest)

    determinant = a * d - b * c
    gain = determinant / (determinant**2 + _RIDGE * (a * a + b * b + c * c + d * d) / 2 + _RIDGE**2)
    back = Field(x, y, gain * d, -gain * b, -gain * c, gain * a)
    to_u, to_v = back.moved(to_x, to_y)
    return Inverse(back._replace(u=x + to_u, v=y + to_v), total, jnp.maximum(squares - x * x - y * y, 0))
