"""Multi-head softmax attention between two grids of tokens."""

import contextlib

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax.ops.compiler import fence
from eloftr_jax.ops.precision import einsum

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
    split = [x.reshape(len(x), -1, heads, x.shape[-1] // heads) for x in (q, k, v)]
    mask = None if real is None else real.reshape(len(real), 1, 1, -1)
    # cuDNN's fused kernel takes only half precision.
    if q.dtype == jnp.bfloat16:
        return jax.lax.platform_dependent(*split, mask, cuda=_fused, default=_in_groups).reshape(q.shape)
    return _in_groups(split[0], split[1], split[2], mask).reshape(q.shape)


def _fused(q: Heads, k: Heads, v: Heads, mask: Bool[Array, "b 1 1 m"] | None) -> Heads:
    full = None if mask is None else jnp.broadcast_to(mask, (len(q), 1, q.shape[1], k.shape[1]))
    # cuDNN has no gradient for odd lengths, and JAX refuses old or absent GPUs while tracing.
    if q.shape[1] % 2 == k.shape[1] % 2 == 0:
        with contextlib.suppress(RuntimeError, ValueError):
            return jax.nn.dot_product_attention(q, k, v, mask=full, implementation="cudnn")
    return _in_groups(q, k, v, mask)


def _in_groups(q: Heads, k: Heads, v: Heads, mask: Bool[Array, "b 1 1 m"] | None) -> Heads:
    def group(q: Heads) -> Heads:
        logits = einsum("bqhd,bkhd->bhqk", q, k) * q.shape[-1] ** -0.5
        if mask is not None:
            logits += jnp.where(mask, 0.0, -1e9)
        weights = jnp.exp(logits - jax.lax.stop_gradient(logits.max(axis=-1, keepdims=True)))
        mixed = fence(einsum("bhqk,bkhd->bhqd", weights.astype(v.dtype), v)) / weights.sum(axis=-1, keepdims=True)
        return mixed.swapaxes(1, 2).astype(v.dtype)

    batch, queries, *rest = q.shape
    groups = -(-queries // _QUERIES_AT_ONCE)
    if groups == 1:
        return group(q)
    padded = jnp.pad(q, ((0, 0), (0, -queries % groups), (0, 0), (0, 0))).reshape(batch, groups, -1, *rest)
    return jax.lax.map(group, padded.swapaxes(0, 1)).swapaxes(0, 1).reshape(batch, -1, *rest)[:, :queries]
