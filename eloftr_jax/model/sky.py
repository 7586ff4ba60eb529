"""Where an upright photo shows sky. Clouds match well, but they drift, and can outvote all that stands still."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.errors import InputError
from eloftr_jax.model.features import Descriptors
from eloftr_jax.ops import padding
from eloftr_jax.ops.chunks import take
from eloftr_jax.ops.padding import CELL, Extent

# A block is sharp if it has this share of the detail that is typical of its image.
_SHARP = 0.5


def on_sky(
    d0: Descriptors, d1: Descriptors, points0: Float[Array, "b n 2"], points1: Float[Array, "b n 2"]
) -> Bool[Array, "b n"]:
    """Both images must say so, which spares most bare walls."""

    def above(d: Descriptors, points: Float[Array, "b n 2"]) -> Bool[Array, "b n"]:
        if d.image is None:
            raise InputError("these features were encoded by weights without `skip_sky`; encode the images again")
        column, row = jnp.unstack(jnp.floor(jnp.maximum(points, 0) / CELL).astype(jnp.int32), axis=-1)
        line = skyline(d.image, d.size)
        # The ONNX export drops a gather's own clipping.
        return row < take(line, jnp.clip(column, 0, line.shape[1] - 1))

    return above(d0, points0) & above(d1, points1)


def skyline(image: Float[Array, "b h w"], size: Extent) -> Int[Array, "b w/8"]:
    """In each column of 8x8 blocks, how many lie above the first sharp one. Sky is above something, or else 0."""
    detail = _detail(jax.lax.stop_gradient(image), size)
    # Weighted by itself, so that it does not depend on how much sky or padding there is.
    typical = jnp.square(detail).sum(axis=(1, 2)) / (detail.sum(axis=(1, 2)) + 1e-12)
    rows = detail.shape[1]
    first = jnp.where(detail > _SHARP * typical[:, None, None], jnp.arange(rows)[:, None], rows).min(axis=1)
    return jnp.where(first < rows, first, 0)


def _detail(image: Float[Array, "b h w"], size: Extent) -> Float[Array, "b h/8 w/8"]:
    """The size of the Laplacian in each block. Clouds have little at half resolution, and a finer one is noise."""
    half = _block_sums(image, 2)
    wide = jnp.pad(half, ((0, 0), (1, 1), (1, 1)))
    laplacian = 4 * half - wide[:, :-2, 1:-1] - wide[:, 2:, 1:-1] - wide[:, 1:-1, :-2] - wide[:, 1:-1, 2:]
    real = padding.inside(padding.shrink(size, 2), half.shape, border=1)
    return jnp.sqrt(_block_sums(jnp.where(real, jnp.square(laplacian), 0), CELL // 2))


def _block_sums(x: Float[Array, "b h w"], side: int) -> Float[Array, "b y x"]:
    rows = x.reshape(len(x), -1, side, x.shape[2]).sum(axis=2)
    return rows.reshape(*rows.shape[:2], -1, side).sum(axis=3)
