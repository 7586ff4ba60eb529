"""Pooling over square blocks. Rows go first: that moves no data, and leaves a quarter of it for the columns."""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.ops.precision import widen


def weighted_pool(x: Float[Array, "b h w c"], kernel: Float[Array, "s s c"]) -> Float[Array, "b h/s w/s c"]:
    side = len(kernel)

    def pool(total: Callable[[Array, int], Array]) -> Array:
        rows = total(widen(_grouped(x, 1, side)) * jnp.tile(kernel, (1, x.shape[2] // side, 1)), 2)
        return total(_grouped(rows, 2, side), 3).astype(x.dtype)

    # The CPU's library for reductions takes ten times as long as a loop of additions does.
    return jax.lax.platform_dependent(
        cpu=lambda: pool(lambda y, axis: reduce(jnp.add, jnp.unstack(y, axis=axis))), default=lambda: pool(jnp.sum)
    )


def max_pool(x: Float[Array, "b h w c"], side: int) -> Float[Array, "b h/s w/s c"]:
    """By comparisons: the derivative of `max` is NaN if the compiler rounds two copies of `x` differently."""
    for axis in (1, 2):
        x = reduce(lambda a, b: jnp.where(a > b, a, b), jnp.unstack(_grouped(x, axis, side), axis=axis + 1))
    return x


def _grouped(x: Array, axis: int, side: int) -> Array:
    return x.reshape(*x.shape[:axis], -1, side, *x.shape[axis + 1 :])
