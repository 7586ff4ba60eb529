"""Work on the selected slots of a static-shape array only."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

T = TypeVar("T")


def selected_first(selected: Bool[Array, "b n"]) -> Int[Array, "b n"]:
    """The order that moves selected slots to the front and otherwise changes nothing."""
    return jnp.argsort(~selected, axis=1, stable=True)


def map_leading(work: Callable[[Int[Array, " k"]], T], count: Int[Array, ""], slots: int, chunk: int) -> T:
    """Calls `work` on `chunk` slot numbers at a time and joins its (batch, chunk, ...) results.

    Chunks that start at or after `count` are skipped and hold zeros. A scan of conditionals, unlike
    a while loop, can be differentiated.
    """
    chunk = min(chunk, slots)

    def run(start: Int[Array, ""]) -> T:
        return work(jnp.minimum(start + jnp.arange(chunk), slots - 1))

    starts = jnp.arange(0, slots, chunk)
    run = jax.jit(run)  # Traced once for both uses.
    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(run, starts[0]))
    results = jax.lax.map(lambda start: jax.lax.cond(start < count, run, lambda _: zeros, start), starts)
    return jax.tree.map(lambda r: jnp.moveaxis(r, 0, 1).reshape(r.shape[1], -1, *r.shape[3:])[:, :slots], results)
