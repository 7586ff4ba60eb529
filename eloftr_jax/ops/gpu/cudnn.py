"""cuDNN's fused attention, where the GPU has it, under every transform."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax.ops import target

Heads = Float[Array, "b n heads d"]
Mask = Bool[Array, "b 1 1 m"] | None

# Ampere. JAX does not check this, and an older GPU would fail at compile time.
_CAPABILITY = 8.0


def compute_capability() -> float:
    """Of the oldest local GPU, or 0 without one of NVIDIA's."""
    stated = [str(getattr(device, "compute_capability", "")) for device in jax.local_devices()]
    return min(float(text) if text.replace(".", "").isdecimal() else 0.0 for text in stated)


def suits(q: Heads, k: Heads) -> bool:
    shapes = q.shape[1] % 2 == k.shape[1] % 2 == q.shape[-1] % 8 == 0 and q.shape[-1] <= 128
    wanted = target.platform() == "gpu" and not target.switches() & {"off", "no-cudnn"}
    return wanted and q.dtype == jnp.bfloat16 and shapes and compute_capability() >= _CAPABILITY


def attend(plain: Callable[[Heads, Heads, Heads, Mask], Heads], q: Heads, k: Heads, v: Heads, mask: Mask) -> Heads:
    """JAX's call has no forward-mode derivative and cannot map a mask, so transforms take `plain`."""

    @jax.custom_batching.custom_vmap
    def fused(q: Heads, k: Heads, v: Heads, mask: Mask) -> Heads:
        full = None if mask is None else jnp.broadcast_to(mask, (len(q), 1, q.shape[1], k.shape[1]))
        try:
            return jax.nn.dot_product_attention(q, k, v, mask=full, implementation="cudnn")
        except (RuntimeError, NotImplementedError):  # A cuDNN that is missing or too old.
            return plain(q, k, v, mask)

    @fused.def_vmap
    def _(size: int, batched: Any, *arrays: Any) -> tuple[Heads, bool]:
        return jax.vmap(plain, jax.tree.map(lambda b: 0 if b else None, tuple(batched)))(*arrays), True

    differentiable = jax.custom_jvp(fused)
    differentiable.defjvp(lambda x, dx: jax.jvp(lambda *qkv: plain(*qkv, x[3]), x[:3], dx[:3]))  # type: ignore[call-arg]
    return differentiable(q, k, v, mask)
