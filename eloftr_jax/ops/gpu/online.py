"""Reductions that read their input once, by carrying a running maximum. They have no derivative."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_LOWEST = -1e30


def log_sum_exp(x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    peak, total = _reduce(axis, [x, jnp.ones_like(x)], _summed)
    return peak + jnp.log(total)


def best(x: Float[Array, "..."], axis: int) -> tuple[Float[Array, "..."], Int[Array, "..."]]:
    """The maximum and its first index."""
    return _reduce(axis, [x, jax.lax.broadcasted_iota(jnp.int32, x.shape, axis)], _better)


def _reduce(axis: int, arrays: list[Array], combine: Any) -> Any:
    starts = tuple(np.array(0 if number % 2 else _LOWEST, x.dtype) for number, x in enumerate(arrays))
    return jax.lax.reduce(tuple(arrays), starts, combine, (axis,))


def _summed(a: Any, b: Any) -> tuple[Array, Array]:
    """Each is a maximum, and a sum of exponentials relative to it."""
    less = jnp.exp(-jnp.abs(a[0] - b[0]))
    return jnp.maximum(a[0], b[0]), jnp.where(a[0] > b[0], a[1] + less * b[1], less * a[1] + b[1])


def _better(a: Any, b: Any) -> tuple[Array, Array]:
    first = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
    return jnp.where(first, a[0], b[0]), jnp.where(first, a[1], b[1])
