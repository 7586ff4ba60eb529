"""Bilinear upsampling with half-pixel centres, clamped at the image's edge, not the bucket's."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eloftr_jax.ops import target
from eloftr_jax.ops.cpu import linear
from eloftr_jax.ops.cpu.route import routed
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import mix, widen

Index = Int[Array, "..."] | Int[np.ndarray, "..."]


def bilinear_weights(target: Index, source: Index, length: Index, factor: int) -> Float[Array, "..."]:
    """The share of index `source` in index `target` when `length` samples grow `factor` times.

    Targets outside the image get nothing. The three arrays broadcast.
    """
    position = jnp.clip((target + 0.5) / factor - 0.5, 0, length - 1)
    weight = jnp.maximum(1 - jnp.abs(position - source), 0)
    return jnp.where((target >= 0) & (target < length * factor), weight, 0)


@routed(linear.upsample, linear.upsample_jvp, linear.upsample_transpose)
def upsample(x: Float[Array, "b h w c"], extent: Extent, *, factor: int) -> Float[Array, "b fh fw c"]:
    """`extent` is that of `x`. The result's padding is zero."""
    return (by_neighbours if target.platform() == "gpu" else by_matrices)(x, extent, factor)


def by_neighbours(x: Float[Array, "b h w c"], extent: Extent, factor: int) -> Float[Array, "b fh fw c"]:
    """`upsample` without products, which a GPU's compiler joins with whatever reads the result."""
    for axis in (2, 1):
        n, (before, after) = x.shape[axis], ((slice(None),) * axis, (None,) * (3 - axis))
        length = np.full((1, 1, 1), n) if extent is None else extent[:, axis - 1, None, None]
        wide, places = jnp.pad(x, [(int(i == axis),) * 2 for i in range(4)]), np.arange(n * factor).reshape(n, factor)
        total: Array | float = 0.0
        for step in range(3):
            with jax.ensure_compile_time_eval():
                weight = bilinear_weights(places, places // factor + step - 1, length, factor)
            near = wide[*before, step : step + n, None]
            total += widen(near) * weight[:, *(None,) * (axis - 1), :, :, *after]
        x = jnp.reshape(total, (*x.shape[:axis], -1, *x.shape[axis + 1 :])).astype(x.dtype)
    return x


def by_matrices(x: Float[Array, "b h w c"], extent: Extent, factor: int) -> Float[Array, "b fh fw c"]:
    """`upsample` without the CPU's kernel, which is made for many channels."""

    def matrix(axis: int) -> Float[Array, "*b target source"]:
        n = x.shape[axis]
        length = jnp.asarray(n) if extent is None else extent[:, axis - 1, None, None]
        return bilinear_weights(jnp.arange(n * factor)[:, None], jnp.arange(n), length, factor)

    # Two products, mostly with zeros, are still the quickest way on a TPU, forwards and backwards.
    b = "" if extent is None else "b"
    return mix(f"bhwc,{b}th->btwc", mix(f"bhwc,{b}tw->bhtc", x, matrix(2)), matrix(1))
