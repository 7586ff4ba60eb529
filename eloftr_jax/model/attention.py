"""The transformer's layer: attention between aggregated tokens, with 2D rotary positions."""

from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax.model.config import Mode, NetworkConfig
from eloftr_jax.model.layers import LEAK, NORM_EPSILON, LayerNorm, Linear, parameter
from eloftr_jax.ops import padding
from eloftr_jax.ops.attend import attend
from eloftr_jax.ops.linear import feed_forward, project
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.pool import tokens
from eloftr_jax.ops.precision import in_own_precision
from eloftr_jax.ops.rotary import turn_pairs

Cells = Float[Array, "b h w c"]
Tokens = Float[Array, "b h/s w/s c"]

_XAVIER = nn.initializers.xavier_uniform()
Dense = partial(Linear, init_kernel=_XAVIER)


class AggregatedAttention(nn.Module):
    """Updates `x` from `source`. Positions are used if `position_scale` is given."""

    config: NetworkConfig
    mode: Mode = Mode()

    def __init_subclass__(cls, kw_only: bool = True, **keywords: Any) -> None:
        # Or `mode`'s default would force one on every field of a subclass.
        super().__init_subclass__(kw_only=kw_only, **keywords)

    @nn.compact
    @in_own_precision
    def __call__(
        self, x: Cells, source: Cells, extent: Extent, source_extent: Extent, position_scale: Float[Array, " b"] | None
    ) -> Cells:
        width, side = x.shape[-1], self.config.aggregation
        queries, sources = self.aggregate(x, source)
        q, k = Dense(width, name="query")(queries), Dense(width, name="key")(sources)
        if position_scale is not None:
            q, k = rotate(q, position_scale), rotate(k, position_scale)
        real = None if source_extent is None else padding.inside(padding.shrink(source_extent, side), k.shape)
        message = Dense(width, name="merge")(self.attend(q, k, Dense(width, name="value")(sources), real))
        return self.update(x, queries, message, extent)

    def aggregate(self, x: Cells, source: Cells) -> tuple[Tokens, Tokens]:
        norm = LayerNorm(name="token_norm").scale_and_bias(x.shape[-1])
        return tokens(x, source, pooling_kernel(self, "aggregate", x), *norm, epsilon=NORM_EPSILON)

    def attend(self, q: Tokens, k: Tokens, v: Tokens, real: Bool[Array, "b y x"] | None) -> Tokens:
        return attend(q, k, v, real, self.config.heads)

    def update(self, x: Cells, queries: Tokens, message: Tokens, extent: Extent) -> Cells:
        """Adds an MLP of [x, upsampled message]. The message's half of its first layer comes before upsampling."""
        width, real = x.shape[-1], padding.shrink(extent, self.config.aggregation)
        expand = parameter(self, "expand", _XAVIER, (2 * width, 2 * width))
        contract = Dense(width, name="contract").matrix(2 * width)
        norm = LayerNorm(self.config.initial_layer_gain, name="output_norm").scale_and_bias(width)
        message = project(message, expand[width:])
        return feed_forward(x, expand[:width], message, real, contract, *norm, slope=LEAK, epsilon=NORM_EPSILON)


def pooling_kernel(owner: AggregatedAttention, name: str, x: Cells) -> Float[Array, "s s c"]:
    """That of a depthwise convolution whose stride is its size."""
    side = owner.config.aggregation
    return parameter(owner, name, _XAVIER, (side, side, 1, x.shape[-1]))[:, :, 0]


def position_angles(shape: tuple[int, ...], position_scale: Float[Array, " b"]) -> Float[Array, "b h w c/4 2"]:
    """For each frequency, the angle of the row and of the column. Positions count from 1."""
    _, height, width, channels = shape
    frequency = jnp.exp(jnp.arange(channels // 4) * (-jnp.log(10000.0) / (channels // 4)))
    position = jnp.moveaxis(jnp.mgrid[1 : height + 1, 1 : width + 1], 0, -1) * position_scale[:, None, None, None]
    return position[..., None, :] * frequency[:, None]


def rotate(x: Tokens, position_scale: Float[Array, " b"]) -> Tokens:
    """RoPE: of every four channels, the first two turn with the row and the others with the column."""
    angle = position_angles(x.shape, position_scale)
    # The authors' tables are float16.
    sin, cos = (jax.lax.reduce_precision(f(angle), exponent_bits=5, mantissa_bits=10) for f in (jnp.sin, jnp.cos))
    return turn_pairs(x, sin.reshape(*angle.shape[:3], -1), cos.reshape(*angle.shape[:3], -1))
