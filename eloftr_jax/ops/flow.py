"""Dense flow: a map of points, one to a cell, spread to every pixel, and the image that it reads."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.ops import padding
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.patches import Surface
from eloftr_jax.ops.precision import einsum


def spread(x: Float[Array, "b h w c"], extent: Extent, factor: int) -> Float[Array, "b fh fw c"]:
    """Linear interpolation in which sample i stands at `factor` i. Past the last real one, its slope goes on."""

    def matrix(axis: int) -> Float[Array, "b target source"]:
        source = jnp.arange(x.shape[axis])
        position = jnp.arange(factor * len(source))[:, None] / factor
        low = jnp.minimum(
            jnp.floor(position), jnp.maximum(padding.known(extent, x.shape)[:, axis - 1, None, None] - 2, 0)
        )
        return (source == low) * (1 + low - position) + (source == low + 1) * (position - low)

    return einsum("bhwc,bth->btwc", einsum("bhwc,btw->bhtc", padding.clear(x, extent), matrix(2)), matrix(1))


def sample(image: Float[Array, "b y x"], size: Extent, points: Float[Array, "b h w 2"]) -> Float[Array, "b h w"]:
    """Bilinear, with the edges of the real part drawn out."""
    surfaces = jax.vmap(Surface.of)(padding.clear(image[..., None], size)[..., 0], padding.known(size, image.shape))
    return jax.vmap(Surface.__call__)(surfaces, points[..., 0], points[..., 1])


def grid(shape: tuple[int, ...], step: int = 1) -> Float[Array, "h w 2"]:
    """The (x, y) of each position in maps of `shape` (batch, rows, columns, ...), which are `step` pixels apart."""
    return step * jnp.stack(jnp.meshgrid(jnp.arange(float(shape[2])), jnp.arange(float(shape[1]))), axis=-1)
