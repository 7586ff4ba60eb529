"""Pooling over square blocks. Rows go first: that moves no data, and leaves a quarter of it for the columns."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.ops.cpu import calls
from eloftr_jax.ops.cpu.reverse import tangent
from eloftr_jax.ops.cpu.route import routed
from eloftr_jax.ops.normalize import layer_norm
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


# No gradient is written by hand in JAX here: XLA's CPU backend gives wrong values once it fuses one with its
# neighbours.
def _tokens_jvp(operation: Any, primals: Any, tangents: Any, *, epsilon: float) -> Any:
    plain, gradient = (partial(f, epsilon=epsilon) for f in (operation.plain, calls.tokens_gradient))
    return operation(*primals, epsilon=epsilon), tangent(plain, gradient, primals, tangents)


@routed(calls.tokens, _tokens_jvp)
def tokens(
    x: Float[Array, "b h w c"],
    source: Float[Array, "b y x c"],
    kernel: Float[Array, "s s c"],
    scale: Float[Array, " c"],
    bias: Float[Array, " c"],
    *,
    epsilon: float,
) -> tuple[Float[Array, "b h/s w/s c"], Float[Array, "b y/s x/s c"]]:
    """Those of attention's queries, and of its keys and values, under one layer norm."""
    queries, sources = weighted_pool(x, kernel), max_pool(source, len(kernel))
    return layer_norm(queries, scale, bias, epsilon), layer_norm(sources, scale, bias, epsilon)


def _grouped(x: Array, axis: int, side: int) -> Array:
    return x.reshape(*x.shape[:axis], -1, side, *x.shape[axis + 1 :])
