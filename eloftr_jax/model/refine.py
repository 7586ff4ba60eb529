"""Two-stage refinement: from a pair of cells to a pair of pixels, then to a fraction of a pixel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eloftr_jax.model.config import CELL, ModelConfig
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.normalize import unit
from eloftr_jax.ops import padding
from eloftr_jax.ops.compiler import fence
from eloftr_jax.ops.precision import einsum, widen
from eloftr_jax.ops.scores import log_sum_exp, max_and_index
from eloftr_jax.ops.windows import cut_windows

# Image 1's window has one more pixel on every side, for stage 2.
WIDE = CELL + 2

# The matched (x, y) in each image, from its cell's point.
Offsets = tuple[Float[Array, "b m 2"], Float[Array, "b m 2"]]


def cell_points(cell: Int[Array, "*n"], columns: int) -> Float[Array, "*n 2"]:
    """The (x, y) at which a cell stands."""
    return CELL * jnp.stack([cell % columns, cell // columns], axis=-1).astype(jnp.float32)


def pixel_offsets(pixel: Int[Array, "*n"]) -> Float[Array, "*n 2"]:
    """The (x, y) of one of a cell's 64 pixels, from the cell's point."""
    return jnp.stack([pixel % CELL, pixel // CELL], axis=-1) - (CELL - 1) / 2


class Window(NamedTuple):
    """The features of a cell's pixels: those for stage 1, and those for stage 2."""

    pixel: Float[Array, "b m pixels c"]
    subpixel: Float[Array, "b m pixels s"]


def windows(
    config: ModelConfig, d0: Descriptors, d1: Descriptors, cell0: Int[Array, "b m"], cell1: Int[Array, "b m"]
) -> tuple[Window, Window]:
    """8x8 pixels of image 0 and 10x10 of image 1."""

    def cut(d: Descriptors, cell: Int[Array, "b m"], margin: int) -> Window:
        extent = padding.known(padding.shrink(d.size, 2), d.fine.shape)
        row_column = jnp.stack(jnp.divmod(cell, d.coarse.shape[2]), axis=-1)
        features = cut_windows(d.fine, extent, row_column, -config.window_shift - margin, CELL + 2 * margin)
        parts = jnp.split(features, [features.shape[-1] - config.subpixel_channels], axis=-1)
        return Window(*map(unit, parts)) if config.unit_descriptors else Window(*parts)

    return cut(d0, cell0, 0), cut(d1, cell1, 1)


def widened(pixel: Int[Array, "*n"]) -> Int[Array, "*n"]:
    """The index in the 10x10 window of a pixel of its inner 8x8."""
    return (pixel // CELL + 1) * WIDE + pixel % CELL + 1


def pixel_log_confidence(config: ModelConfig, window0: Window, window1: Window) -> Float[Array, "b m 64 100"]:
    """Stage 1: the log of the dual softmax between the two windows."""
    s = einsum("bmic,bmjc->bmij", window0.pixel, window1.pixel) / config.pixel_temperature
    return 2 * s - log_sum_exp(s, axis=3)[..., None] - log_sum_exp(s, axis=2)[..., None, :]


def subpixel_neighbours(config: ModelConfig, pixel1: Int[Array, "*n"]) -> Int[Array, "*n 9"]:
    """Where in the 10x10 window stage 2 reads the 3x3 around a pixel of the inner 8x8."""
    step = jnp.arange(3) - config.off_centre_subpixel
    rows, columns = (pixel1[..., None] // CELL + step) % WIDE, (pixel1[..., None] % CELL + step) % WIDE
    return (rows[..., :, None] * WIDE + columns[..., None, :]).reshape(*pixel1.shape, 9)


def subpixel_offset(config: ModelConfig, products: Float[Array, "*n 9"]) -> Float[Array, "*n 2"]:
    """Stage 2: the expected (x, y) in [-1, 1], from a pixel's products with those nine neighbours."""
    heat = jax.nn.softmax(products / (config.subpixel_channels**0.5 * config.subpixel_temperature))
    grid = jnp.stack([jnp.arange(9) % 3, jnp.arange(9) // 3], axis=-1) - 1.0
    return (heat[..., None] * grid).sum(axis=-2)


def best_pixels(config: ModelConfig, window0: Window, window1: Window) -> tuple[Int[Array, "b m"], Int[Array, "b m"]]:
    """Stage 1's most confident pair, within the inner 8x8 of window 1."""
    confidence = jax.lax.stop_gradient(pixel_log_confidence(config, window0, window1))
    inner = jnp.pad(jnp.zeros((CELL, CELL)), 1, constant_values=-jnp.inf).ravel()
    _, best = max_and_index(fence(confidence + inner).reshape(-1, CELL**2, WIDE**2))
    pixel0, wide1 = jnp.divmod(best.reshape(confidence.shape[:2]), WIDE**2)
    return pixel0, (wide1 // WIDE - 1) * CELL + wide1 % WIDE - 1


def two_stage(config: ModelConfig, window0: Window, window1: Window) -> Offsets:
    pixel0, pixel1 = best_pixels(config, window0, window1)
    centre = jnp.take_along_axis(window0.subpixel, pixel0[..., None, None], axis=2)
    around = jnp.take_along_axis(window1.subpixel, subpixel_neighbours(config, pixel1)[..., None], axis=2)
    offset = subpixel_offset(config, (widen(centre) * widen(around)).sum(axis=-1))
    return pixel_offsets(pixel0), pixel_offsets(pixel1) + offset
