"""The turn by which rotary positions act on features."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.ops import target


def turn_pairs(
    x: Float[Array, "*n c"], sin: Float[Array, "*n c/2"], cos: Float[Array, "*n c/2"]
) -> Float[Array, "*n c"]:
    """Takes each two neighbouring channels as a point in the plane."""
    if target.platform() != "gpu":
        a, b = jnp.unstack(x.reshape(*sin.shape, 2), axis=-1)
        return jnp.stack([a * cos - b * sin, a * sin + b * cos], axis=-1).reshape(x.shape).astype(x.dtype)
    # Stacking makes a GPU's compiler transpose. The barrier has all layers share one pair of tables.
    sign = jnp.where(jnp.arange(x.shape[-1]) % 2, 1, -1)
    sin, cos = jax.lax.optimization_barrier((jnp.repeat(sin, 2, -1) * sign, jnp.repeat(cos, 2, -1)))
    return (x * cos + jnp.flip(x.reshape(-1, 2), 1).reshape(x.shape) * sin).astype(x.dtype)
