"""Two-stage refinement: from a pair of cells to a pair of pixels, then to a fraction of a pixel."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eloftr_jax.model.config import CELL, NetworkConfig
from eloftr_jax.model.features import Descriptors
from eloftr_jax.ops import padding
from eloftr_jax.ops.windows import WIDE, Picks, Products, all_products, match_windows

# The matched (x, y) in each image, from its cell's point; and the log of stage 1's confidence.
Offsets = tuple[Float[Array, "b m 2"], Float[Array, "b m 2"], Float[Array, "b m"]]


def cell_points(cell: Int[Array, "*n"], columns: int) -> Float[Array, "*n 2"]:
    """The (x, y) at which a cell stands."""
    return CELL * jnp.stack([cell % columns, cell // columns], axis=-1).astype(jnp.float32)


def pixel_offsets(pixel: Int[Array, "*n"]) -> Float[Array, "*n 2"]:
    """The (x, y) of one of a cell's 64 pixels, from the cell's point."""
    return jnp.stack([pixel % CELL, pixel // CELL], axis=-1) - (CELL - 1) / 2


def window_products(
    config: NetworkConfig, d0: Descriptors, d1: Descriptors, cell0: Int[Array, "b m"], cell1: Int[Array, "b m"]
) -> tuple[Products, Products]:
    """Between 8x8 pixels of image 0 and 10x10 of image 1: in stage 1's channels, and in stage 2's."""
    return all_products(
        *(d0.fine, d1.fine, _extent(d0), _extent(d1), _place(d0, cell0), _place(d1, cell1)),
        start=-config.window_shift,
        split=d0.fine.shape[-1] - config.subpixel_channels,
        unit=config.unit_descriptors,
    )


def widened(pixel: Int[Array, "*n"]) -> Int[Array, "*n"]:
    """The index in the 10x10 window of a pixel of its inner 8x8."""
    return (pixel // CELL + 1) * WIDE + pixel % CELL + 1


def subpixel_neighbours(config: NetworkConfig) -> Int[Array, "64 9"]:
    """Where in the 10x10 window stage 2 reads the 3x3 around each pixel of the inner 8x8."""
    around = (jnp.arange(CELL)[:, None] + jnp.arange(3) - config.off_centre_subpixel) % WIDE
    return (around[:, None, :, None] * WIDE + around[None, :, None, :]).reshape(CELL**2, 9)


def subpixel_logits(config: NetworkConfig, product: Float[Array, "*n"]) -> Float[Array, "*n"]:
    return product / (config.subpixel_channels**0.5 * config.subpixel_temperature)


def best_pixels(
    config: NetworkConfig, d0: Descriptors, d1: Descriptors, cell0: Int[Array, "b m"], cell1: Int[Array, "b m"]
) -> Picks:
    """Stage 1: the most confident pair under the windows' dual softmax. Also the products that stage 2 needs."""
    return match_windows(
        *(d0.fine, d1.fine, _extent(d0), _extent(d1), _place(d0, cell0), _place(d1, cell1)),
        subpixel_neighbours(config),
        start=-config.window_shift,
        split=d0.fine.shape[-1] - config.subpixel_channels,
        unit=config.unit_descriptors,
        temperature=config.pixel_temperature,
    )


def two_stage(
    config: NetworkConfig, d0: Descriptors, d1: Descriptors, cell0: Int[Array, "b m"], cell1: Int[Array, "b m"]
) -> Offsets:
    """Stage 2 moves point 1 by its expected offset, within the 3x3 around it."""
    pixel0, pixel1, around, peak = best_pixels(config, d0, d1, cell0, cell1)
    heat = jax.nn.softmax(subpixel_logits(config, around))
    grid = jnp.stack([jnp.arange(9) % 3, jnp.arange(9) // 3], axis=-1) - 1.0
    return pixel_offsets(pixel0), pixel_offsets(pixel1) + (heat[..., None] * grid).sum(axis=-2), peak


def _extent(d: Descriptors) -> Int[Array, "b 2"]:
    return padding.known(padding.shrink(d.size, 2), d.fine.shape)


def _place(d: Descriptors, cell: Int[Array, "b m"]) -> Int[Array, "b m 2"]:
    return jnp.stack(jnp.divmod(cell, d.coarse.shape[2]), axis=-1)
