"""Work on the selected slots of a static-shape array."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from eloftr_jax.ops import target

T = TypeVar("T")

# Slots at once. A CPU skips the empty ones; an accelerator would wait for the host to decide, and takes them all.
_ON_CPU, _ON_GPU, _ELSEWHERE = 256, 21000, 4800


def take(x: Array, index: Int[Array, "b k"]) -> Array:
    """x[b, index[b]] for each b."""
    return jax.vmap(lambda x, i: x.at[i].get(mode="clip"))(x, index)


def selected_first(selected: Bool[Array, "b n"]) -> tuple[Int[Array, "b n"], Int[Array, "b n"]]:
    """The order that moves selected slots to the front and changes nothing else, and the one that undoes it."""
    # TensorRT cannot sort this many, and has running sums of floats only.
    batch, n = selected.shape
    before, slot = jnp.cumsum(selected, axis=1, dtype=jnp.float32).astype(jnp.int32), jnp.arange(n, dtype=jnp.int32)
    place = jnp.where(selected, before - 1, before[:, -1:] + slot - before)
    order = (
        jnp.zeros(batch * n, jnp.int32)
        .at[(place + n * jnp.arange(batch)[:, None]).ravel()]
        .set(jnp.tile(slot, batch), unique_indices=True, mode="promise_in_bounds")
    )
    return order.reshape(batch, n), place


def map_chunks(work: Callable[..., T], chunk: int, *slots: Any) -> T:
    """`work` on about `chunk` slots at a time. Its inputs and results are pytrees of (batch, slots, ...)."""
    total = jax.tree.leaves(slots)[0].shape[1]
    chunks = -(-total // chunk)
    if chunks == 1:
        return work(*slots)

    def split(x: Array) -> Array:
        x = jnp.pad(x, [(0, 0), (0, -total % chunks)] + [(0, 0)] * (x.ndim - 2))
        return jnp.moveaxis(x.reshape(len(x), chunks, -1, *x.shape[2:]), 1, 0)

    results = jax.lax.map(lambda part: work(*part), jax.tree.map(split, slots))
    return jax.tree.map(lambda r: jnp.moveaxis(r, 0, 1).reshape(r.shape[1], -1, *r.shape[3:])[:, :total], results)


def map_selected(work: Callable[..., T], selected: Bool[Array, "b n"] | None, *slots: Any) -> T:
    """`map_chunks`, with zeros for the slots that are not selected. None selects all."""
    most = -(-(_ON_GPU if target.platform() == "gpu" else _ELSEWHERE) // len(jax.tree.leaves(slots)[0]))
    if selected is None:
        return map_chunks(work, _ON_CPU if target.platform() == "cpu" else most, *slots)

    def masked(selected: Bool[Array, "b k"], *part: Any) -> T:
        return jax.tree.map(lambda r: jnp.where(jnp.expand_dims(selected, range(2, r.ndim)), r, 0), work(*part))

    # A scan of conditionals, unlike a while loop, can be differentiated.
    def unless_empty(selected: Bool[Array, "b k"], *part: Any) -> T:
        run = jax.jit(masked)  # Traced once for both uses.
        zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(run, selected, *part))
        return jax.lax.cond(selected.any(), run, lambda *_: zeros, selected, *part)

    def selected_only() -> T:
        order, back = selected_first(selected)
        results = map_chunks(unless_empty, _ON_CPU, *jax.tree.map(lambda x: take(x, order), (selected, *slots)))
        return jax.tree.map(lambda x: take(x, back), results)

    return jax.lax.platform_dependent(cpu=selected_only, default=lambda: map_chunks(masked, most, selected, *slots))
