"""Multi-head softmax attention between two grids of tokens."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax.ops.precision import einsum

# Past this many query-key pairs the heads take turns, which bounds the memory for logits.
_PAIRS_AT_ONCE = 2**18


def attend(
    q: Float[Array, "b h w c"],
    k: Float[Array, "b y x c"],
    v: Float[Array, "b y x c"],
    real: Bool[Array, "b y x"] | None,
    heads: int,
) -> Float[Array, "b h w c"]:
    """Keys that are not `real` are ignored."""
    batch, depth = len(q), q.shape[-1] // heads
    q_heads, k_heads, v_heads = (x.reshape(batch, -1, heads, depth).transpose(2, 0, 1, 3) for x in (q, k, v))

    def head(qkv: tuple[Array, Array, Array]) -> Float[Array, "b n d"]:
        logits = einsum("bqd,bkd->bqk", qkv[0], qkv[1]) * depth**-0.5
        if real is not None:
            logits += jnp.where(real, 0.0, -1e9).reshape(batch, 1, -1)
        weights = jnp.exp(logits - jax.lax.stop_gradient(logits.max(axis=-1, keepdims=True)))
        mixed = einsum("bqk,bkd->bqd", weights.astype(v.dtype), qkv[2]) / weights.sum(axis=-1, keepdims=True)
        return mixed.astype(v.dtype)

    qkv = q_heads, k_heads, v_heads
    large = q_heads.shape[2] * k_heads.shape[2] > _PAIRS_AT_ONCE
    return (jax.lax.map(head, qkv) if large else jax.vmap(head)(qkv)).transpose(1, 2, 0, 3).reshape(q.shape)
