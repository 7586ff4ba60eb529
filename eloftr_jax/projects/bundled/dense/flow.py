"""Dense flow: a map of points, one to a cell, spread to every pixel, and the image that it reads."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eloftr_jax.projects.bundled.align.patches import Surface
from eloftr_jax.toolkit import Extent, einsum, padding

# In pixels: how far `soften` reads.
_RADIUS = 4


def spread(x: Float[Array, "b h w c"], extent: Extent, factor: int) -> Float[Array, "b fh fw c"]:
    """Linear interpolation in which sample i stands at `factor` i. Past the last real one, its slope goes on."""

    def matrix(axis: int) -> Float[Array, "*b target source"]:
        # Without padding it is a constant, which leaves nothing to compile.
        xp, length = (np, x.shape[axis]) if extent is None else (jnp, extent[:, axis - 1, None, None])
        source, position = xp.arange(x.shape[axis]), xp.arange(factor * x.shape[axis])[:, None] / factor
        low = xp.minimum(xp.floor(position), xp.maximum(length - 2, 0))
        return (source == low) * (1 + low - position) + (source == low + 1) * (position - low)

    b = "" if extent is None else "b"
    return einsum(f"bhwc,{b}th->btwc", einsum(f"bhwc,{b}tw->bhtc", padding.clear(x, extent), matrix(2)), matrix(1))


def sample(image: Float[Array, "b y x"], size: Extent, points: Float[Array, "b h w 2"]) -> Float[Array, "b h w"]:
    """Bilinear, with the edges of the real part drawn out."""
    surfaces = jax.vmap(Surface.of)(padding.clear(image[..., None], size)[..., 0], padding.known(size, image.shape))
    return jax.vmap(Surface.__call__)(surfaces, points[..., 0], points[..., 1])


def soften(image: Float[Array, "b y x"], size: Extent, sigma: Float[Array, " b"]) -> Float[Array, "b y x"]:
    """A Gaussian of each image's own width, cut at `_RADIUS`. Near an edge, it is the mean of the real pixels."""
    steps = jnp.arange(-_RADIUS, _RADIUS + 1)
    # The floor spares the processor denormal numbers.
    taps = jnp.exp(jnp.maximum(-jnp.square(steps / sigma[:, None]) / 2, -20))

    def along(axis: int, x: Float[Array, "b h w"]) -> Float[Array, "b h w"]:
        wide = jnp.pad(x, [(_RADIUS, _RADIUS) if i == axis else (0, 0) for i in range(3)])
        shifted = (jax.lax.slice_in_dim(wide, k, k + x.shape[axis], axis=axis) for k in range(len(steps)))
        return jnp.asarray(sum(taps[:, k, None, None] * part for k, part in enumerate(shifted)))

    # Dividing afterwards keeps the taps scalar, which the CPU's compiler makes three times as fast.
    real = padding.inside(size, image.shape)
    across, down = (jnp.maximum(along(axis, 1.0 * edge), 1) for axis, edge in ((2, real[:, :1]), (1, real[..., :1])))
    return along(1, along(2, jnp.where(real, image, 0)) / across) / down


def grid(shape: tuple[int, ...], step: int = 1) -> Float[Array, "h w 2"]:
    """The (x, y) of each position in maps of `shape` (batch, rows, columns, ...), which are `step` pixels apart."""
    return step * jnp.stack(jnp.meshgrid(jnp.arange(float(shape[2])), jnp.arange(float(shape[1]))), axis=-1)
