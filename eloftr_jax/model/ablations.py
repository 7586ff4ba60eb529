"""The alternatives that the paper tests, as parts that stand in for the default ones."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.model import refine
from eloftr_jax.model.attention import (
    AggregatedAttention,
    Dense,
    pooling_kernel,
    position_angles,
    rotate,
)
from eloftr_jax.model.backbone import Backbone
from eloftr_jax.model.config import CELL, Ablation, Mode, NetworkConfig
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.layers import BatchNorm, Conv3x3, LayerNorm, Linear
from eloftr_jax.ops import padding
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.pool import max_pool, weighted_pool
from eloftr_jax.ops.precision import einsum, widen
from eloftr_jax.ops.resize import upsample

Map = Float[Array, "b h w c"]
Cells = Int[Array, "b m"]
# The pixel of image 0's window that LoFTR's refinement keeps fixed: the nearest to its centre.
CENTRE_PIXEL = CELL * (CELL // 2) + CELL // 2


class _NormedConv(nn.Module):
    """A convolution and its batch norm, which once fused is only a bias."""

    width: int
    fused: bool
    mode: Mode
    stride: int = 1

    @nn.compact
    def __call__(self, x: Float[Array, "b h w i"], extent: Extent) -> Float[Array, "b y x o"]:
        """`extent` is the output's."""
        y = Conv3x3(self.width, self.stride, use_bias=self.fused, name="conv")(x)
        return y if self.fused else BatchNorm(self.mode, name="conv_norm")(y, extent)


class ResNetBlock(nn.Module):
    width: int
    stride: int
    fused: bool
    mode: Mode

    @nn.compact
    def __call__(self, x: Map, extent: Extent) -> Map:
        y = padding.clear(
            nn.relu(_NormedConv(self.width, self.fused, self.mode, self.stride, name="first")(x, extent)), extent
        )
        y = _NormedConv(self.width, self.fused, self.mode, name="second")(y, extent)
        if x.shape != y.shape:
            x = Linear(self.width, name="shortcut")(x[:, :: self.stride, :: self.stride])
        return padding.clear(nn.relu(x + y), extent)


class ResNetBackbone(Backbone):
    block = ResNetBlock


def sinusoids(x: Map, position_scale: Float[Array, " b"]) -> Map:
    """LoFTR's absolute positions, to be added to the features once."""
    angle = position_angles(x.shape, position_scale)
    return jnp.stack([jnp.sin(angle), jnp.cos(angle)], axis=-1).reshape(x.shape).astype(x.dtype)


def linear_attention(q: Map, k: Map, v: Map, real: Bool[Array, "b y x"] | None, heads: int) -> Map:
    def split(x: Map) -> Float[Array, "b n heads d"]:
        return widen(x).reshape(len(x), -1, heads, x.shape[-1] // heads)

    queries, keys = nn.elu(split(q)) + 1, nn.elu(split(k)) + 1
    if real is not None:
        keys *= real.reshape(len(k), -1, 1, 1)
    mixed = einsum("bnhd,bhde->bnhe", queries, einsum("bmhd,bmhe->bhde", keys, split(v)))
    weight = einsum("bnhd,bhd->bnh", queries, keys.sum(axis=1))
    return (mixed / (weight[..., None] + 1e-6)).reshape(q.shape).astype(q.dtype)


class AblatedAttention(AggregatedAttention):
    """Aggregated attention with any of its three steps changed."""

    def aggregate(self, x: Map, source: Map) -> tuple[Map, Map]:
        if self.config.ablation.tokens == Ablation().tokens:
            return super().aggregate(x, source)
        side, norm = self.config.aggregation, LayerNorm(name="token_norm")
        if self.config.ablation.tokens == "pool":
            return norm(max_pool(x, side)), norm(max_pool(source, side))
        queries = weighted_pool(x, pooling_kernel(self, "aggregate", x))
        return norm(queries), norm(weighted_pool(source, pooling_kernel(self, "aggregate_source", source)))

    def attend(self, q: Map, k: Map, v: Map, real: Bool[Array, "b y x"] | None) -> Map:
        if self.config.ablation.attention == "linear":
            return linear_attention(q, k, v, real, self.config.heads)
        return super().attend(q, k, v, real)

    def update(self, x: Map, queries: Map, message: Map, extent: Extent) -> Map:
        if self.config.ablation.upsample == "before":
            return super().update(x, queries, message, extent)
        side = self.config.aggregation
        return x + upsample(_mlp(queries, message, self.config), padding.shrink(extent, side), factor=side)


class LoftrAttention(nn.Module):
    """LoFTR's layer: linear attention between all cells. As in the paper's ablation, it keeps RoPE."""

    config: NetworkConfig
    mode: Mode

    @nn.compact
    def __call__(
        self, x: Map, source: Map, extent: Extent, source_extent: Extent, position_scale: Float[Array, " b"] | None
    ) -> Map:
        width = x.shape[-1]
        q, k, v = Dense(width, name="query")(x), Dense(width, name="key")(source), Dense(width, name="value")(source)
        if position_scale is not None:
            q, k = rotate(q, position_scale), rotate(k, position_scale)
        message = linear_attention(q, k, v, padding.inside(source_extent, source.shape), self.config.heads)
        message = LayerNorm(name="message_norm")(Dense(width, name="merge")(message))
        return x + _mlp(x, message, self.config)


def _mlp(x: Map, message: Map, config: NetworkConfig) -> Map:
    hidden = nn.leaky_relu(Dense(2 * x.shape[-1], name="expand")(jnp.concatenate([x, message], axis=-1)))
    return LayerNorm(config.initial_layer_gain, name="output_norm")(Dense(x.shape[-1], name="contract")(hidden))


def one_stage(config: NetworkConfig, d0: Descriptors, d1: Descriptors, cell0: Cells, cell1: Cells) -> refine.Offsets:
    """Whole pixels only."""
    pixel0, pixel1, _, peak = refine.best_pixels(config, d0, d1, cell0, cell1)
    return refine.pixel_offsets(pixel0), refine.pixel_offsets(pixel1), peak


def expectation(config: NetworkConfig, d0: Descriptors, d1: Descriptors, cell0: Cells, cell1: Cells) -> refine.Offsets:
    """LoFTR's refinement: where the centre of one window is expected in the whole of the other."""
    first, second = refine.window_products(config, d0, d1, cell0, cell1)
    heat = jax.nn.softmax((first + second)[:, :, CENTRE_PIXEL] * d0.fine.shape[-1] ** -0.5)
    row, column = jnp.divmod(jnp.arange(refine.WIDE**2), refine.WIDE)
    offset1 = einsum("bmj,jk->bmk", heat, jnp.stack([column, row], axis=-1) - (refine.WIDE - 1) / 2)
    offset0 = jnp.broadcast_to(refine.pixel_offsets(jnp.array(CENTRE_PIXEL)), offset1.shape)
    return offset0, offset1, jnp.zeros(cell0.shape, offset1.dtype)


def backbone(ablation: Ablation) -> type[nn.Module]:
    return ResNetBackbone if ablation.backbone == "resnet" else Backbone


def attention(ablation: Ablation) -> type[nn.Module]:
    if ablation == Ablation():
        return AggregatedAttention
    return LoftrAttention if ablation.transformer == "loftr" else AblatedAttention


REFINEMENTS = {"two_stage": refine.two_stage, "one_stage": one_stage, "expectation": expectation}
