"""The gradient of the two poolings that make attention's tokens, in a form that a CPU compiles to a few loops."""

import jax.numpy as jnp
from jaxtyping import Array, Float

Cells = Float[Array, "b h w c"]
Tokens = Float[Array, "b h/s w/s c"]


def aggregate_gradient(
    x: Cells, source: Cells, kernel: Float[Array, "s s c"], dy: tuple[Tokens, Tokens]
) -> list[Array]:
    side, channels = len(kernel), x.shape[-1]
    dqueries, dsources = (d[:, :, None, :, None] for d in dy)
    blocks, rivals = (y.reshape(len(y), -1, side, y.shape[2] // side, side, channels) for y in (x, source))

    # A product sums faster than a reduction does.
    terms = (blocks * dqueries).reshape(-1, side * x.shape[2] * channels)
    dkernel = (jnp.ones(len(terms), x.dtype) @ terms).reshape(side, -1, side, channels).sum(axis=1)

    # As in `max_pool`, the last of equals wins, counted column by column.
    peak, winner = rivals[:, :, :1, :, :1], jnp.zeros(dsources.shape, jnp.int32)
    for n in range(1, side * side):
        rival = rivals[:, :, n % side, None, :, n // side, None]
        peak, winner = jnp.where(peak > rival, peak, rival), jnp.where(peak > rival, winner, n)
    place = jnp.arange(side)[:, None, None, None] + side * jnp.arange(side)[:, None]
    dsource = jnp.where(winner == place, dsources, 0)
    return [(dqueries * kernel[:, None]).reshape(x.shape), dsource.reshape(source.shape), dkernel]
