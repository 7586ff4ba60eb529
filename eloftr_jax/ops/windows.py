"""Full-resolution windows cut straight from a half-resolution map, which is never upsampled whole."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eloftr_jax.ops.compiler import fence
from eloftr_jax.ops.precision import einsum
from eloftr_jax.ops.resize import bilinear_weights


def cut_windows(
    half: Float[Array, "b h w c"], extent: Int[Array, "b 2"], cells: Int[Array, "b m 2"], start: int, side: int
) -> Float[Array, "b m pixels c"]:
    """Indices 8 * cell + start, and `side` - 1 more, of `half` upsampled twice; zeros outside the image.

    `cells` holds (row, column). Pixels come in row-major order.
    """
    first, last = (start - 1) // 2, (start + side) // 2
    source = 4 * cells[..., None] + jnp.arange(first, last + 1)
    target = 8 * cells[..., None] + start + jnp.arange(side)
    weights = bilinear_weights(target[..., None], source[..., None, :], extent[:, None, :, None, None], 2)
    rows, columns = weights[:, :, 0].astype(half.dtype), weights[:, :, 1].astype(half.dtype)

    batch, height, width, channels = half.shape
    index = jnp.clip(source[:, :, 0, :, None], 0, height - 1) * width + jnp.clip(source[:, :, 1, None], 0, width - 1)
    index += height * width * jnp.arange(batch)[:, None, None, None]
    patches = half.reshape(-1, channels).at[index.reshape(*cells.shape[:2], -1)].get(mode="promise_in_bounds")
    both = (rows[..., :, None, :, None] * columns[..., None, :, None, :]).reshape(*cells.shape[:2], side**2, -1)
    return einsum("bmts,bmsc->bmtc", fence(both), patches).astype(half.dtype)
