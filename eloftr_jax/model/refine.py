"""Two-stage refinement: from a pair of cells to a pair of pixels, then to a fraction of a pixel."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eloftr_jax.errors import require
from eloftr_jax.model.config import CELL, NetworkConfig
from eloftr_jax.model.features import Descriptors
from eloftr_jax.ops import padding
from eloftr_jax.ops.chunks import take
from eloftr_jax.ops.precision import mix
from eloftr_jax.ops.windows import WIDE, Picks, Products, all_products, cut_windows, match_windows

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


def windows(d: Descriptors, cell: Int[Array, "b m"], side: int = CELL, stride: int = 1) -> Float[Array, "b m s s c"]:
    """The fine features of `side` x `side` points, `stride` pixels apart, around each cell's point; zero outside.

    At stride 1 these are the pixels of the paper's windows, before `window_shift`: 8 for image 0 and 10 for image 1.
    At stride 2 they are the half-resolution map's own, and an odd side is centred on the cell's point.
    """
    require("windows", {"the stride must be 1 or 2": stride in (1, 2)})
    if stride == 1:
        samples, matrix, gain = cut_windows(d.fine, _extent(d), _place(d, cell), (CELL - side) // 2, side)
        found = mix("bmsc,ts->bmtc", samples, jnp.asarray(matrix)) * gain[..., None].astype(samples.dtype)
        return found.reshape(*cell.shape, side, side, -1)
    at = (CELL // 2 * _place(d, cell))[:, :, None, None] + jnp.moveaxis(jnp.indices((side, side)), 0, -1) - side // 2
    real = ((at >= 0) & (at < _extent(d)[:, None, None, None])).all(axis=-1, keepdims=True)
    index = (at[..., 0] * d.fine.shape[2] + at[..., 1]).reshape(len(cell), -1)
    found = take(d.fine.reshape(len(cell), -1, d.fine.shape[-1]), index)
    return jnp.where(real, found.reshape(*cell.shape, side, side, -1), 0)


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
