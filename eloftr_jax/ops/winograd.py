"""Winograd's F(4x4, 3x3) convolution: a quarter of the multiplications, for a few more passes over memory."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eloftr_jax.ops.precision import einsum
from eloftr_jax.ops.strips import in_strips

TILE, _SPAN = 4, 6
# These points round less in float32 than the textbook's 0, 1, -1, 2, -2.
_POINTS = np.array([0, 1, -1, 0.5, -2])


def _powers(count: int) -> Float[np.ndarray, "6 count"]:
    """Evaluates a polynomial of `count` coefficients at the points, and at infinity."""
    return np.vstack([np.vander(_POINTS, count, increasing=True), np.eye(count)[-1]])


_INPUT = np.linalg.inv(_powers(_SPAN)).T.round(12)
# A tile's 36 values are ordered by column, then row; a kernel's 9 by row, then column.
_KERNEL = np.einsum("cx,ry->cryx", _powers(3), _powers(3)).reshape(_SPAN**2, 9)
_OUTPUT = np.kron(_powers(TILE), _powers(TILE)).T


def winograd(x: Float[Array, "b h w i"], kernel: Float[Array, "3 3 i o"]) -> Float[Array, "b h w o"]:
    """Stride 1, with one pixel of zero padding. The sides must be multiples of 4."""
    return in_strips(partial(convolve, wide=spread(kernel.astype(x.dtype))), x, kernel.shape[-1])


def at_once(x: Float[Array, "b h w i"], kernel: Float[Array, "3 3 i o"]) -> Float[Array, "b h w o"]:
    """`winograd` without strips, whose gradient is the faster."""
    return convolve(jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0))), spread(kernel.astype(x.dtype)))


def spread(kernel: Float[Array, "3 3 i o"]) -> Float[Array, "36 i o"]:
    wide = einsum("pk,kn->pn", jnp.asarray(_KERNEL, kernel.dtype), kernel.reshape(9, -1))
    return wide.reshape(_SPAN**2, *kernel.shape[2:])


def convolve(x: Float[Array, "b h+2 w+2 i"], wide: Float[Array, "36 i o"]) -> Float[Array, "b h w o"]:
    """Without padding, by a kernel that `spread` has transformed."""
    batch, down, across = len(x), x.shape[1] // TILE, x.shape[2] // TILE
    x = _mix([x[:, i : i + TILE * down : TILE] for i in range(_SPAN)])
    x = _mix([x[:, :, :, i : i + TILE * across : TILE] for i in range(_SPAN)])
    y = einsum("pti,pio->pto", x.reshape(_SPAN**2, -1, x.shape[-1]), wide)
    y = einsum("qp,pn->qn", jnp.asarray(_OUTPUT, y.dtype), y.reshape(_SPAN**2, -1))
    y = y.reshape(TILE, TILE, batch, down, across, -1).transpose(2, 3, 1, 4, 0, 5)
    return y.reshape(batch, TILE * down, TILE * across, -1)


def _mix(parts: Sequence[Float[Array, "*n"]]) -> Float[Array, "6 *n"]:
    """The input transform along one axis, spelled out because a third of its matrix is zero."""
    terms = [[float(c) * part for c, part in zip(row, parts, strict=True) if c] for row in _INPUT]
    return jnp.stack([sum(row[1:], row[0]) for row in terms])
