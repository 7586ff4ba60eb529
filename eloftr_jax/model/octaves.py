"""Not in the paper: the backbone also reads the image at half its size, and so on, and the coarse map takes that in.

A near view then holds what a far one shows of it, and every cell sees more of its surroundings.
"""

from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.model.config import CELL, ModelConfig
from eloftr_jax.model.features import Pyramid
from eloftr_jax.model.layers import Linear
from eloftr_jax.ops import padding
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import widen
from eloftr_jax.ops.resize import halve, undo_stride

# Each octave starts as this share of the one above. With that, a network trained without octaves gains at once.
_SHARE = 0.4


def _scaled_identity(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Float[Array, "c c"]:
    return _SHARE * jnp.eye(shape[0], dtype=dtype)


class Octaves(nn.Module):
    config: ModelConfig

    @nn.compact
    def __call__(
        self, backbone: Callable[[Array, Extent], Pyramid], image: Float[Array, "b h w"], size: Extent
    ) -> Pyramid:
        def from_octave(index: int, image: Float[Array, "b y x"], size: Extent) -> Pyramid:
            pyramid = backbone(image, size)
            if index == self.config.octaves:
                return pyramid
            # Whole cells only, as the backbone expects.
            half_size = None if size is None else CELL * jnp.maximum(size // (2 * CELL), 1)
            below = from_octave(index + 1, halve(padding.clear(widen(image)[..., None], size)[..., 0]), half_size)
            cells = padding.shrink(half_size, CELL)
            added = Linear(self.config.widths[-1], _scaled_identity, name=f"merge{index}")(
                _centred(below.coarse, cells)
            )
            coarse = pyramid.coarse + undo_stride(added, cells)
            return pyramid._replace(coarse=padding.clear(coarse, padding.shrink(size, CELL)))

        return from_octave(1, image, size)


def _centred(x: Float[Array, "b h w c"], extent: Extent) -> Float[Array, "b h w c"]:
    """Most of a ReLU's output is its mean, which says nothing about a cell. The padding of `x` is zero."""
    count = padding.known(extent, x.shape).prod(axis=1)[:, None, None, None]
    return (x - widen(x).sum(axis=(1, 2), keepdims=True) / count).astype(x.dtype)
