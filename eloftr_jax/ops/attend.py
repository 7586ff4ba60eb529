"""Multi-head softmax attention between two grids of tokens."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax.ops import target
from eloftr_jax.ops.chunks import map_chunks
from eloftr_jax.ops.cpu import calls
from eloftr_jax.ops.cpu.reverse import tangent
from eloftr_jax.ops.cpu.route import routed
from eloftr_jax.ops.gpu import cudnn
from eloftr_jax.ops.precision import compare, mix

Heads = Float[Array, "b n heads d"]

# Queries take turns in groups of this many at most, so that memory grows with the keys alone.
_QUERIES_AT_ONCE = 768


def attend(
    q: Float[Array, "b h w c"],
    k: Float[Array, "b y x c"],
    v: Float[Array, "b y x c"],
    real: Bool[Array, "b y x"] | None,
    heads: int,
) -> Float[Array, "b h w c"]:
    """Keys that are not `real` are ignored."""
    queries, keys, values = (x.reshape(len(x), -1, heads, x.shape[-1] // heads) for x in (q, k, v))
    mask = None if real is None else real.reshape(len(real), 1, 1, -1)
    if cudnn.suits(queries, keys):
        fused = partial(cudnn.attend, attention)
        return jax.lax.platform_dependent(queries, keys, values, mask, cuda=fused, default=attention).reshape(q.shape)
    return attention(queries, keys, values, mask).reshape(q.shape)


def _attention_jvp(operation: Any, primals: Any, tangents: Any) -> tuple[Heads, Heads]:
    return operation(*primals), tangent(operation.plain, calls.attention_gradient, primals, tangents)


@routed(calls.attention, _attention_jvp)
def attention(q: Heads, k: Heads, v: Heads, mask: Bool[Array, "b 1 1 m"] | None) -> Heads:
    def group(q: Heads) -> Heads:
        logits = compare("bqhd,bkhd->bhqk", q, k) * q.shape[-1] ** -0.5
        if mask is not None:
            logits += jnp.where(mask, 0.0, -1e9)
        if target.platform() == "gpu":  # It makes one kernel of a softmax.
            return mix("bkhd,bhqk->bqhd", v, jax.nn.softmax(logits))
        weights = jnp.exp(logits - jax.lax.stop_gradient(logits.max(axis=-1, keepdims=True)))
        mixed = mix("bkhd,bhqk->bhqd", counted, weights)
        return (mixed[..., :-1] / mixed[..., -1:]).swapaxes(1, 2)

    # A channel of ones sums the weights in the same product.
    counted = jnp.pad(v, ((0, 0), (0, 0), (0, 0), (0, 1)), constant_values=1)
    return map_chunks(group, _QUERIES_AT_ONCE, q)
