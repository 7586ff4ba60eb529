"""A 3x3 convolution a few rows at a time, which bounds its scratch memory on a CPU."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Strips of about this many input values, but of no fewer pixels, keep the products large.
_STRIP_VALUES = 1_300_000
_STRIP_PIXELS = 6400
_ROW_STEP = 4


def strip_rows(height: int, pixels_per_row: int, channels: int) -> int:
    """The multiple of 4 that covers `height` in strips of a good size, with the least left over."""
    fewest = -(-height * pixels_per_row // max(_STRIP_VALUES // channels, _STRIP_PIXELS))
    choices = [-(-height // (_ROW_STEP * strips)) * _ROW_STEP for strips in range(fewest, fewest * 4 // 3 + 1)]
    return min(choices, key=lambda rows: -height % rows)


def in_strips(
    convolve: Callable[[Float[Array, "b r+2 w+2 i"]], Float[Array, "b r/s w/s o"]],
    x: Float[Array, "b h w i"],
    outputs: int,
    stride: int = 1,
) -> Float[Array, "b h/s w/s o"]:
    """Pads by one pixel of zeros, so `convolve` must not. The height is a multiple of 4."""
    batch, height, width, inputs = x.shape
    rows = strip_rows(height, batch * width, inputs)
    if rows == height:
        return convolve(jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0))))

    def add_strip(index: Array, y: Float[Array, "b h/s w/s o"]) -> Float[Array, "b h/s w/s o"]:
        top = jnp.minimum(index * rows, height - rows)
        wanted = top + jnp.arange(-1, rows + 1)
        real = jnp.clip(wanted, 0, height - 1)
        strip = jnp.where((wanted == real)[:, None, None], jnp.take(x, real, axis=1, mode="clip"), 0)
        strip = jnp.pad(strip, ((0, 0), (0, 0), (1, 1), (0, 0)))
        return jax.lax.dynamic_update_slice_in_dim(y, convolve(strip), top // stride, axis=1)

    y = jnp.zeros((batch, height // stride, width // stride, outputs), x.dtype)
    return jax.lax.fori_loop(0, -(-height // rows), add_strip, y)
