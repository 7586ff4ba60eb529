"""Bilinear upsampling with half-pixel centres, clamped at the image's edge, not the bucket's."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eloftr_jax.ops.compiler import fence
from eloftr_jax.ops.padding import Extent, known
from eloftr_jax.ops.precision import einsum


def bilinear_weights(
    target: Int[Array, "..."], source: Int[Array, "..."], length: Int[Array, "..."], factor: int
) -> Float[Array, "..."]:
    """The share of index `source` in index `target` when `length` samples grow `factor` times.

    Targets outside the image get nothing. The three arrays broadcast.
    """
    position = jnp.clip((target + 0.5) / factor - 0.5, 0, length - 1)
    weight = jnp.maximum(1 - jnp.abs(position - source), 0)
    return jnp.where((target >= 0) & (target < length * factor), weight, 0)


def upsample(x: Float[Array, "b h w c"], factor: int, extent: Extent) -> Float[Array, "b fh fw c"]:
    """`extent` is that of `x`. The result's padding is zero."""
    extent = known(extent, x.shape)
    grow = _by_neighbours if factor == 2 else _by_matrix
    return grow(grow(x, factor, extent[:, 1], axis=2), factor, extent[:, 0], axis=1)


def doubled_rows(
    x: Float[Array, "b h w c"], top: Int[Array, ""], count: int, extent: Int[Array, "b 2"]
) -> Float[Array, "b count 2*w c"]:
    """`count` rows of `upsample(x, 2, extent)` from `top`. Both are even."""
    rows = jnp.take(x, top // 2 + jnp.arange(-1, count // 2 + 1), axis=1, mode="clip")
    return _blend(_by_neighbours(rows, 2, extent[:, 1], axis=2), 2, extent[:, 0], axis=1, first=top // 2)


def _by_matrix(x: Float[Array, "b h w c"], factor: int, length: Int[Array, " b"], axis: int) -> Float[Array, "..."]:
    """One product: the quickest way, forwards and backwards, for the short axes of an aggregated grid."""
    n = x.shape[axis]
    matrix = bilinear_weights(jnp.arange(n * factor)[:, None], jnp.arange(n), length[:, None, None], factor)
    spec = "bth,bhwc->btwc" if axis == 1 else "btw,bhwc->bhtc"
    return einsum(spec, matrix.astype(x.dtype), x).astype(x.dtype)


def _by_neighbours(x: Float[Array, "b h w c"], factor: int, length: Int[Array, " b"], axis: int) -> Float[Array, "..."]:
    """Three shifted copies: linear in the axis's length, and no gather to differentiate."""
    return _blend(jnp.pad(x, [(1, 1) if a == axis else (0, 0) for a in range(4)]), factor, length, axis, first=0)


def _blend(
    x: Float[Array, "b h w c"], factor: int, length: Int[Array, " b"], axis: int, first: Int[Array, ""] | int
) -> Float[Array, "..."]:
    """`x` has one sample to spare at each end of the axis. The others start at index `first`."""
    n = x.shape[axis] - 2
    source = first + jnp.arange(n)[:, None]
    target = factor * source + jnp.arange(factor)
    terms = []
    for shift in range(3):
        weight = bilinear_weights(target, source + shift - 1, length[:, None, None], factor)
        weight = jnp.expand_dims(weight.astype(x.dtype), (3, 4) if axis == 1 else (1, 4))
        neighbour = jax.lax.slice_in_dim(x, shift, shift + n, axis=axis)
        terms.append(weight * jnp.expand_dims(neighbour, axis + 1))
    return fence(terms[0] + terms[1] + terms[2]).reshape(*x.shape[:axis], n * factor, *x.shape[axis + 1 :])
