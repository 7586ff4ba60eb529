"""The one place that decides precision.

TPUs and recent GPUs round the operands of a float32 product unless told otherwise, which moves
points by pixels. Here float32 means float32; for speed, pass bfloat16 operands.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

EXACT = jax.lax.Precision.HIGHEST


def einsum(spec: str, a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """A product that is summed and returned in at least float32."""
    dtype = jnp.promote_types(jnp.result_type(a, b), jnp.float32)
    return jnp.einsum(spec, a, b, precision=EXACT, preferred_element_type=dtype)


def project(x: Float[Array, "*n i"], kernel: Float[Array, "i o"]) -> Float[Array, "*n o"]:
    """A linear layer in the type of `x`."""
    flat = einsum("ni,io->no", x.reshape(-1, x.shape[-1]), kernel.astype(x.dtype))
    return flat.astype(x.dtype).reshape(*x.shape[:-1], -1)


def widen(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """`x` in at least float32, for statistics."""
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))
