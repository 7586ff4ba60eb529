"""Lucas-Kanade steps between two feature maps that nearly coincide, everywhere at once."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.toolkit import Extent, calls, einsum, padding, routed

# Channels come first, so that sums over them are sums of whole maps.
Planes = Float[Array, "c b h w"]
# Keep flat regions and straight edges finite.
_FLAT, _DAMPING = 1e-3, 0.02


@routed(partial(calls.propose_steps, _FLAT, _DAMPING))
def propose(
    own_half: Planes, other_half: Planes, own: Planes, other: Planes, size: Extent, *, sigmas: tuple[float, ...]
) -> tuple[Float[Array, "2 p b h w"], Float[Array, "4 p b h w"]]:
    """`_solve` on maps at half and a quarter of `size`: in a narrow window of the first, and wider ones of both."""
    half, extent = padding.shrink(size, 2), padding.shrink(size, 4)
    fine = blur(_products(own_half, other_half, half), 1.0, stride=2)
    fine = jnp.where(padding.inside(extent, own.shape[1:]), fine, 0)
    both = jnp.concatenate([fine, _products(own, other, extent)])
    sums = jnp.concatenate([fine, *(blur(both, sigma) for sigma in sigmas)])
    return _solve(sums.reshape(-1, 7, *sums.shape[1:]).swapaxes(0, 1))


def _products(own: Planes, other: Planes, extent: Extent) -> Float[Array, "7 b h w"]:
    """What a window has to sum. The padding of both maps must be zero."""
    both, change = jnp.pad(own + other, ((0, 0), (0, 0), (1, 1), (1, 1))) / 4, other - own
    gx, gy = both[..., 1:-1, 2:] - both[..., 1:-1, :-2], both[..., 2:, 1:-1] - both[..., :-2, 1:-1]
    factors = (gx, gx), (gx, gy), (gy, gy), (gx, change), (gy, change), (change, change), (own, other)
    sums = jnp.stack([sum(jnp.unstack(a * b)) for a, b in factors])
    return jnp.where(padding.inside(extent, own.shape[1:]), sums, 0) / len(own)


def blur(x: Planes, sigma: float, stride: int = 1) -> Float[Array, "c b y x"]:
    """A Gaussian around every `stride`th position, with zeros beyond the edges."""

    def matrix(n: int) -> Float[Array, "target source"]:
        distance = (jnp.arange(0, n, stride)[:, None] - jnp.arange(n)) / sigma
        # A cut spares the processor denormal numbers.
        return jnp.where(jnp.abs(distance) < 4, jnp.exp(-jnp.square(distance) / 2), 0) / (sigma * (2 * jnp.pi) ** 0.5)

    return einsum("cbhx,yh->cbyx", einsum("cbhw,xw->cbhx", x, matrix(x.shape[3])), matrix(x.shape[2]))


def _solve(sums: Float[Array, "7 *n"]) -> tuple[Float[Array, "2 *n"], Float[Array, "4 *n"]]:
    """The step, shorter than 2, to where the own map has what the other shows; and signs of its worth, of unit size."""
    xx, xy, yy, xc, yc, change, alike = jnp.unstack(sums)
    ridge = _FLAT + _DAMPING * (xx + yy)
    xx, yy = xx + ridge, yy + ridge
    determinant = xx * yy - xy * xy
    x, y = (yy * xc - xy * yc) / determinant, (xx * yc - xy * xc) / determinant
    left = jnp.log(jnp.maximum(change - x * xc - y * yc, 0) + _FLAT)
    squared, strength = x * x + y * y, jnp.log(determinant / (xx + yy))
    signs = (
        (left - strength) / 2,
        strength / 2 + 1,
        2 * alike / (jnp.abs(alike) + change / 2 + _FLAT),
        jnp.log(squared + 0.01) / 2,
    )
    return jnp.stack([x, y]) * jax.lax.rsqrt(1 + squared / 4), jnp.stack(signs)
