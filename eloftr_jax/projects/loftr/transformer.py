"""Sinusoidal positions, and linear attention between all cells."""

import math
from functools import partial

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax.toolkit import Extent, LayerNorm, Linear, Mode, NetworkConfig, linear_attention, padding, rematerialised

Map = Float[Array, "b h w c"]
_Dense = partial(Linear, init_kernel=nn.initializers.xavier_uniform())


class Layer(nn.Module):
    heads: int

    @nn.compact
    def __call__(self, x: Map, source: Map, real: Bool[Array, "b y x"] | None) -> Map:
        width = x.shape[-1]
        q, k, v = (_Dense(width, name=name)(y) for name, y in (("query", x), ("key", source), ("value", source)))
        message = LayerNorm(name="message_norm")(
            _Dense(width, name="merge")(linear_attention(q, k, v, real, self.heads))
        )
        hidden = nn.relu(_Dense(2 * width, name="expand")(jnp.concatenate([x, message], axis=-1)))
        return x + LayerNorm(name="output_norm")(_Dense(width, name="contract")(hidden))


def exchange(own: Layer, cross: Layer, x0: Map, x1: Map, real0: Array | None, real1: Array | None) -> tuple[Map, Map]:
    """A self and a cross layer. Image 1 attends to the updated image 0."""
    x0, x1 = own(x0, x0, real0), own(x1, x1, real1)
    x0 = cross(x0, x1, real1)
    return x0, cross(x1, x0, real0)


class Transformer(nn.Module):
    config: NetworkConfig
    mode: Mode
    # The `outdoor` and `indoor` weights were trained with frequencies that a misplaced division made.
    old_frequencies: bool = False

    @nn.compact
    def __call__(self, x0: Map, x1: Map, extent0: Extent, extent1: Extent, position_scale: Array) -> tuple[Map, Map]:
        """LoFTR's positions are absolute, and are never rescaled."""
        real0, real1 = (None if e is None else padding.inside(e, x.shape) for x, e in ((x0, extent0), (x1, extent1)))
        x0, x1 = x0 + self._positions(x0), x1 + self._positions(x1)
        layer = partial(rematerialised(Layer, self.mode), self.config.heads)
        for index in range(self.config.layers):
            x0, x1 = exchange(layer(name=f"self{index}"), layer(name=f"cross{index}"), x0, x1, real0, real1)  # type: ignore[arg-type]
        return x0, x1

    @nn.nowrap
    def _positions(self, x: Map) -> Float[Array, "h w c"]:
        """Of every four channels, two are the sine and cosine of the column, and two of the row. Both count from 1."""
        _, height, width, channels = x.shape
        decay = -math.log(10000) / channels // 2 if self.old_frequencies else -math.log(10000) / (channels // 2)
        place = jnp.stack(jnp.mgrid[1 : height + 1, 1 : width + 1][::-1], axis=-1)
        angle = place[:, :, None] * jnp.exp(jnp.arange(0, channels // 2, 2) * decay)[:, None]
        return jnp.stack([jnp.sin(angle), jnp.cos(angle)], axis=-1).reshape(x.shape[1:]).astype(x.dtype)
