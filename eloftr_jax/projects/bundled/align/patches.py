"""Lucas-Kanade alignment of small patches, under a known affine map and any change of gain and offset."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eloftr_jax.projects.bundled.align.neighbours import Affine, PerMatch
from eloftr_jax.toolkit import calls, routed

# Keep flat patches and straight edges finite.
_FLAT, _DAMPING = 1e-6, 1e-3


class Surface(NamedTuple):
    """An image to sample between its pixels."""

    corners: Float[Array, "h w 4"]  # each pixel with the three after it, so that a sample is one read
    size: Int[Array, " 2"]  # (height, width) without the padding

    @classmethod
    def of(cls, image: Float[Array, "h w"], size: Int[Array, " 2"]) -> "Surface":
        x = jnp.pad(image, ((0, 1), (0, 1)))
        return cls(jnp.stack([x[:-1, :-1], x[:-1, 1:], x[1:, :-1], x[1:, 1:]], axis=-1), size)

    def __call__(self, x: Float[Array, "m k"], y: Float[Array, "m k"]) -> Float[Array, "m k"]:
        """Bilinear, and clamped at the edges."""
        x, y = jnp.clip(x, 0, self.size[1] - 1), jnp.clip(y, 0, self.size[0] - 1)
        left, top = jnp.floor(x), jnp.floor(y)
        index = top.astype(jnp.int32) * self.corners.shape[1] + left.astype(jnp.int32)
        corners = self.corners.reshape(-1, 4).at[index].get(mode="clip", wrap_negative_indices=False)
        a, b, c, d = jnp.unstack(corners, axis=-1)
        upper, lower = a + (x - left) * (b - a), c + (x - left) * (d - c)
        return upper + (y - top) * (lower - upper)


def patch_window(radius: int) -> Float[np.ndarray, "side side"]:
    """The weight of each sample. The CPU's kernel has room for a radius of 6."""
    window = np.exp(-np.square(np.mgrid[-radius : radius + 1, -radius : radius + 1]).sum(0) / (2 * (0.6 * radius) ** 2))
    return (window / window.sum()).astype(np.float32)


def _outline(*arrays: Array) -> tuple[Array, Array, Array]:
    points = arrays[4]
    return points[..., :2], points[..., 0], points[..., 0]


@routed(partial(calls.align_patches, _FLAT, _DAMPING), outline=_outline)
def align_patches(
    image0: Float[Array, "b h0 w0"],
    image1: Float[Array, "b h1 w1"],
    size0: Int[Array, "b 2"],
    size1: Int[Array, "b 2"],
    points: Float[Array, "b m 4"],
    affine: Float[Array, "b m 4"],
    window: Float[Array, "side side"],
    *,
    spacing: float,
    steps: int,
) -> tuple[Float[Array, "b m 2"], Float[Array, "b m"], Float[Array, "b m"]]:
    """Moves point 1 until its patch agrees with point 0's. `spacing` is in the pixels of the smaller view.

    Also returns the patches' correlation, and the slack: how far point 1 moves, in pixels, for a unit of mismatch.
    That is large on edges and on smooth patches.
    """
    surfaces = jax.vmap(Surface.of)(image0, size0), jax.vmap(Surface.of)(image1, size1)
    maps = Affine(*jnp.split(affine, 4, axis=2))
    return jax.vmap(partial(_align, window=window, spacing=spacing, steps=steps))(*surfaces, points, maps)


def _align(
    image0: Surface,
    image1: Surface,
    points: Float[Array, "m 4"],
    affine: Affine,
    window: Float[Array, "..."],
    spacing: float,
    steps: int,
) -> tuple[Float[Array, "m 2"], Float[Array, " m"], Float[Array, " m"]]:
    x0, y0, x1, y1 = jnp.split(points, 4, axis=1)
    zoom = jnp.sqrt(jnp.clip(affine.determinant, 1 / 16, 16))
    pitch = spacing * jnp.maximum(1, 1 / zoom)
    affine = Affine(*(pitch * entry for entry in affine))

    side = len(window) + 2  # One more all round, for the gradients.
    rows, columns = np.mgrid[:side, :side].astype(np.float32) - side // 2
    patch = image0(x0 + pitch * columns.ravel(), y0 + pitch * rows.ravel()).reshape(-1, side, side)
    rows, columns, window = rows[1:-1, 1:-1].ravel(), columns[1:-1, 1:-1].ravel(), window.ravel()

    def mean(x: Float[Array, "m k"]) -> PerMatch:
        return (window * x).sum(axis=1, keepdims=True)

    def centred(x: Float[Array, "m ..."]) -> Float[Array, "m k"]:
        x = x.reshape(len(x), -1)
        return x - mean(x)

    template = centred(patch[:, 1:-1, 1:-1])
    contrast = jnp.sqrt(mean(template * template) + _FLAT)
    template = template / contrast
    gradients = centred(patch[:, 1:-1, 2:] - patch[:, 1:-1, :-2]), centred(patch[:, 2:, 1:-1] - patch[:, :-2, 1:-1])
    # What a change of gain could explain says nothing about position.
    gx, gy = ((g - template * mean(template * g)) / (2 * contrast) for g in gradients)
    xx, xy, yy = mean(gx * gx) + _DAMPING, mean(gx * gy), mean(gy * gy) + _DAMPING
    determinant = xx * yy - xy * xy

    across, down = affine(columns, rows)
    for _ in range(steps):
        seen = centred(image1(x1 + across, y1 + down))
        gain = jnp.sqrt(mean(seen * seen) + _FLAT)
        correlation = mean(seen * template) / gain
        ex, ey = (mean(seen * g) / (gain * jnp.maximum(correlation, 0.5) * determinant) for g in (gx, gy))
        dx, dy = affine(jnp.clip(yy * ex - xy * ey, -1, 1), jnp.clip(xx * ey - xy * ex, -1, 1))
        x1, y1 = x1 - dx, y1 - dy
    slack = jnp.sqrt((xx + yy) / determinant) * pitch * zoom
    return jnp.concatenate([x1, y1], axis=1), correlation[:, 0], slack[:, 0]
