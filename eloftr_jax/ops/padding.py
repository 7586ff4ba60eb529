"""Images sit at the top left of their bucket. An extent says how many rows and columns are real."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# Pixels per side of a coarse cell.
CELL = 8

# (rows, columns) of each map in a batch; None when nothing is padded.
Extent = Int[Array, "b 2"] | None


def shrink(extent: Extent, stride: int) -> Extent:
    """A position counts as real if any part of it is."""
    if isinstance(extent, jax.Array):  # `//` would add a dozen operations for negative numbers to all that reads this.
        return jax.lax.div(extent + (stride - 1), jnp.asarray(stride, extent.dtype))
    return None if extent is None else (extent + stride - 1) // stride


def known(extent: Extent, shape: tuple[int, ...]) -> Int[Array, "b 2"]:
    """The extent of maps of `shape` (batch, rows, columns, ...), spelled out even when unpadded."""
    return jnp.broadcast_to(jnp.array(shape[1:3]), (shape[0], 2)) if extent is None else extent


def inside(extent: Extent, shape: tuple[int, ...], border: int = 0) -> Bool[Array, "b h w"]:
    """Which positions are real and at least `border` away from the image's edges."""
    end = known(extent, shape) - border
    rows, columns = jnp.arange(shape[1])[:, None], jnp.arange(shape[2])
    return (rows >= border) & (rows < end[:, 0, None, None]) & (columns >= border) & (columns < end[:, 1, None, None])


def clear(x: Float[Array, "b h w c"], extent: Extent) -> Float[Array, "b h w c"]:
    """Zeroes the padding, so that the next convolution sees what it sees at a true edge."""
    return x if extent is None else jnp.where(inside(extent, x.shape)[..., None], x, 0)
