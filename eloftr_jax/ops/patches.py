"""Lucas-Kanade alignment of small patches, under a known affine map and any change of gain and offset."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eloftr_jax.ops.compiler import fence
from eloftr_jax.ops.neighbours import Affine, PerMatch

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
        return fence(upper + (y - top) * (lower - upper))


class Aligned(NamedTuple):
    points1: Float[Array, "m 2"]
    correlation: PerMatch
    # How far point 1 moves, in pixels, for a unit of mismatch: large on edges and on smooth patches.
    slack: PerMatch


def align_patches(
    image0: Surface,
    image1: Surface,
    points: Float[Array, "m 4"],
    affine: Affine,
    radius: int,
    spacing: float,
    steps: int,
) -> Aligned:
    """Moves point 1 until its patch agrees with point 0's. `spacing` is in the pixels of the smaller view."""
    x0, y0, x1, y1 = jnp.split(points, 4, axis=1)
    zoom = jnp.sqrt(jnp.clip(affine.determinant, 1 / 16, 16))
    pitch = spacing * jnp.maximum(1, 1 / zoom)
    affine = Affine(*(pitch * entry for entry in affine))

    side = 2 * radius + 3  # One more all round, for the gradients.
    rows, columns = np.mgrid[:side, :side].astype(np.float32) - radius - 1
    patch = image0(x0 + pitch * columns.ravel(), y0 + pitch * rows.ravel()).reshape(-1, side, side)
    rows, columns = rows[1:-1, 1:-1].ravel(), columns[1:-1, 1:-1].ravel()
    window = np.exp(-(rows**2 + columns**2) / (2 * (0.6 * radius) ** 2))
    window /= window.sum()

    def mean(x: Float[Array, "m k"]) -> PerMatch:
        return (window * x).sum(axis=1, keepdims=True)

    def centred(x: Float[Array, "m ..."]) -> Float[Array, "m k"]:
        x = x.reshape(len(x), -1)
        return fence(x - mean(x))

    template = centred(patch[:, 1:-1, 1:-1])
    contrast = jnp.sqrt(mean(template * template) + _FLAT)
    template = fence(template / contrast)
    gradients = centred(patch[:, 1:-1, 2:] - patch[:, 1:-1, :-2]), centred(patch[:, 2:, 1:-1] - patch[:, :-2, 1:-1])
    # What a change of gain could explain says nothing about position.
    gx, gy = (fence((g - template * mean(template * g)) / (2 * contrast)) for g in gradients)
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
    return Aligned(jnp.concatenate([x1, y1], axis=1), correlation, jnp.sqrt((xx + yy) / determinant) * pitch * zoom)
