"""A ResNet with a feature pyramid, which runs before the transformer and so makes the fine features too."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.toolkit import (
    LEAK,
    BatchNorm,
    Conv3x3,
    Extent,
    Linear,
    Mode,
    NetworkConfig,
    Pyramid,
    dtype_of,
    for_features,
    leaky_relu,
    padding,
    rematerialised,
)

Map = Float[Array, "b h w c"]


class _OddConv(nn.Module):
    """Of any other side than 3."""

    width: int
    stride: int
    use_bias: bool
    side: int

    @nn.compact
    def __call__(self, x: Map, extent: Extent = None, slope: float = 1.0) -> Map:
        start = nn.initializers.variance_scaling(2.0, "fan_out", "normal")
        kernel = self.param("kernel", start, (self.side, self.side, x.shape[-1], self.width), jnp.float32)
        margins, layout = [(self.side // 2,) * 2] * 2, ("NHWC", "HWIO", "NHWC")
        y = jax.lax.conv_general_dilated(
            x,
            kernel.astype(x.dtype),
            (self.stride,) * 2,
            margins,
            None,
            None,
            layout,
            precision=for_features(x.dtype),
        )
        if self.use_bias:
            y += self.param("bias", nn.initializers.zeros, (self.width,), jnp.float32).astype(y.dtype)
        return padding.clear(leaky_relu(y, slope), extent)


class _Normed(nn.Module):
    """A convolution, its batch norm and a leaky ReLU. `fuse` folds any "conv_norm" into the "conv" beside it."""

    fused: bool
    mode: Mode
    width: int
    stride: int = 1
    side: int = 3

    @nn.compact
    def __call__(self, x: Map, extent: Extent, slope: float) -> Map:
        kind = Conv3x3 if self.side == 3 else partial(_OddConv, side=self.side)
        conv = kind(self.width, self.stride, self.fused, name="conv")
        if self.fused:
            return conv(x, extent, slope)
        return padding.clear(leaky_relu(BatchNorm(self.mode, name="conv_norm")(conv(x), extent), slope), extent)


class _Block(nn.Module):
    fused: bool
    mode: Mode
    width: int
    stride: int

    @nn.compact
    def __call__(self, x: Map, extent: Extent) -> Map:
        normed = partial(_Normed, self.fused, self.mode, self.width)
        y = normed(name="second")(normed(self.stride, name="first")(x, extent, 0.0), extent, 1.0)
        if self.stride > 1:
            x = normed(1, 1, name="shortcut")(x[:, :: self.stride, :: self.stride], extent, 1.0)
        return nn.relu(x + y)


class _Level(nn.Module):
    """Doubles the resolution of `x`, and mixes in the ResNet's map of that size."""

    fused: bool
    mode: Mode

    @nn.compact
    def __call__(self, x: Map, lateral: Map, extent: Extent) -> Map:
        y = Linear(x.shape[-1], name="lateral")(lateral) + _doubled(x, padding.shrink(extent, 2))
        y = _Normed(self.fused, self.mode, x.shape[-1], name="mix")(padding.clear(y, extent), extent, LEAK)
        return Conv3x3(lateral.shape[-1], name="output")(y, extent)


def _doubled(x: Map, extent: Extent) -> Map:
    """Bilinear, with the corners of the real part on each other."""
    for axis, length in ((2, padding.known(extent, x.shape)[:, 1:]), (1, padding.known(extent, x.shape)[:, :1])):
        source = jnp.minimum(jnp.arange(2 * x.shape[axis]) * ((length - 1) / (2 * length - 1)), length - 1)
        low = jnp.floor(source).astype(jnp.int32)
        pick = jax.vmap(partial(jnp.take, axis=axis - 1, mode="clip"))
        share = jnp.expand_dims(source - low, (3 - axis, 3)).astype(x.dtype)
        x = pick(x, low) * (1 - share) + pick(x, jnp.minimum(low + 1, length - 1)) * share
    return x


class Backbone(nn.Module):
    """`config.widths` are those of the stem and the three stages, and `config.blocks` count the stages' blocks."""

    config: NetworkConfig
    mode: Mode

    @nn.compact
    def __call__(self, image: Float[Array, "b h w *rgb"], size: Extent) -> Pyramid:
        form, (stem, *widths) = (self.config.fused, self.mode), self.config.widths
        x = padding.clear(image.reshape(*image.shape[:3], -1), size).astype(dtype_of(self.mode.precision))
        x = _Normed(*form, stem, 2, 7, name="stem")(x, padding.shrink(size, 2), 0.0)
        maps, extents = [], [padding.shrink(size, stride) for stride in (2, 4, 8)]
        for stage, (width, blocks, extent) in enumerate(zip(widths, self.config.blocks[1:], extents, strict=True), 1):
            for index in range(blocks):
                stride = 2 if stage > 1 and index == 0 else 1
                x = rematerialised(_Block, self.mode)(*form, width, stride, name=f"stage{stage}_block{index}")(
                    x, extent
                )
            maps.append(x)
        coarse, level = Linear(widths[2], name="coarse")(maps[2]), rematerialised(_Level, self.mode)
        quarter = level(*form, name="quarter")(coarse, maps[1], extents[1])
        return Pyramid(level(*form, name="half")(quarter, maps[0], extents[0]), quarter, coarse, size)


class Fine(nn.Module):
    """The backbone has made the fine features already."""

    config: NetworkConfig
    mode: Mode

    def __call__(self, pyramid: Pyramid) -> Float[Array, "b h/2 w/2 c"]:
        return pyramid.half
