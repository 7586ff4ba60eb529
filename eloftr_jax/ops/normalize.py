"""Normalisations. The authors use neither of the first two; a small network learns much faster with them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.ops import padding
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import widen
from eloftr_jax.ops.resize import by_matrices

_BLOCK = 8
# Contrast below this is mostly noise, and is not amplified to full strength.
_NOISE = 0.02


def local_contrast(image: Float[Array, "b h w 1"], size: Extent) -> Float[Array, "b h w 1"]:
    """Each pixel's difference from its surroundings, in units of their deviation."""
    extent = padding.shrink(size, _BLOCK)

    def box(x: Float[Array, "b y x 1"]) -> Float[Array, "b y x 1"]:
        x = jnp.pad(padding.clear(x, extent), ((0, 0), (1, 1), (1, 1), (0, 0)))
        x = x[:, :-2] + 2 * x[:, 1:-1] + x[:, 2:]
        return x[:, :, :-2] + 2 * x[:, :, 1:-1] + x[:, :, 2:]

    def surroundings(x: Float[Array, "b h w 1"]) -> Float[Array, "b h w 1"]:
        blocks = x.reshape(len(x), -1, _BLOCK, x.shape[2]).mean(axis=2)
        blocks = blocks.reshape(len(x), blocks.shape[1], -1, _BLOCK).mean(axis=3, keepdims=True)
        return by_matrices(box(blocks) / jnp.maximum(box(jnp.ones_like(blocks)), 1), extent, factor=_BLOCK)

    detail = image - surroundings(image)
    return detail * jax.lax.rsqrt(surroundings(jnp.square(detail)) + _NOISE**2)


def unit(x: Float[Array, "*n c"]) -> Float[Array, "*n c"]:
    """Scaled to a mean square of 1, so that a product of two is their cosine times the width."""
    return (x * jax.lax.rsqrt(jnp.square(widen(x)).mean(axis=-1, keepdims=True) + 1e-8)).astype(x.dtype)


def layer_norm(
    x: Float[Array, "*n c"], scale: Float[Array, " c"], bias: Float[Array, " c"], epsilon: float
) -> Float[Array, "*n c"]:
    wide = widen(x)
    mean = wide.mean(axis=-1, keepdims=True)
    variance = jnp.maximum(jnp.square(wide).mean(axis=-1, keepdims=True) - jnp.square(mean), 0)
    return ((wide - mean) * (jax.lax.rsqrt(variance + epsilon) * scale) + bias).astype(x.dtype)
