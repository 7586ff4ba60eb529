"""A fused `FusionStage` for a CPU: it streams strips of rows, so that none of its wide inner maps ever exists."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eloftr_jax.model.layers import leaky_relu
from eloftr_jax.ops import padding, winograd
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import project
from eloftr_jax.ops.resize import doubled_rows
from eloftr_jax.ops.strips import strip_rows


def fusion_in_strips(
    params: dict[str, Any], x: Float[Array, "b h w c"], lateral: Float[Array, "b 2*h 2*w l"], extent: Extent
) -> Float[Array, "b 2*h 2*w o"]:
    """Each convolution keeps its last two input rows for the next strip, and so runs one row behind its input."""
    batch, height, width, _ = lateral.shape
    extent = padding.known(extent, lateral.shape)
    first, second = (winograd.spread(params[name]["kernel"]) for name in ("conv", "output"))
    rows = strip_rows(height + 2, batch * width, x.shape[-1])

    def clear(strip: Float[Array, "b r w c"], row: Int[Array, " r"]) -> Float[Array, "b r w c"]:
        real = ((row >= 0) & (row < extent[:, :1]))[:, :, None] & (jnp.arange(width) < extent[:, 1:])[:, None]
        return jnp.where(real[..., None], strip, 0)

    def after(kept: Float[Array, "b 2 w+2 c"], strip: Float[Array, "b r w c"]) -> Float[Array, "b r+2 w+2 c"]:
        return jax.lax.dynamic_update_slice_in_dim(jnp.pad(strip, ((0, 0), (2, 0), (1, 1), (0, 0))), kept, 0, axis=1)

    def add_strip(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept_sum, kept_hidden, y = carry
        row = index * rows + jnp.arange(rows)
        side = project(jnp.take(lateral, row, axis=1, mode="clip"), params["lateral"]["kernel"])
        total = after(kept_sum, clear(doubled_rows(x, index * rows, rows, extent // 2) + side, row))
        hidden = leaky_relu(winograd.convolve(total, first) + params["conv"]["bias"])
        hidden = after(kept_hidden, clear(hidden, row - 1))
        y = y.at[:, row - 2].set(winograd.convolve(hidden, second), mode="drop", wrap_negative_indices=False)
        return total[:, -2:], hidden[:, -2:], y

    kept = jnp.zeros((batch, 2, width + 2, x.shape[-1]), x.dtype)
    y = jnp.zeros((batch, height, width, second.shape[-1]), x.dtype)
    return jax.lax.fori_loop(0, -(-(height + 2) // rows), add_strip, (kept, kept, y))[2]
