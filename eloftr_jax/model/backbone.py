"""The RepVGG backbone: an image to feature maps at 1/2, 1/4 and 1/8 resolution."""

from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.model.config import Mode, NetworkConfig
from eloftr_jax.model.features import Pyramid
from eloftr_jax.model.layers import BatchNorm, Conv3x3, Linear
from eloftr_jax.model.stacking import rematerialised, repeat
from eloftr_jax.ops import padding
from eloftr_jax.ops.normalize import local_contrast
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import dtype_of, in_own_precision, widen

STRIDES = (2, 1, 2, 2)


class RepVGGBlock(nn.Module):
    """Three normalised branches while training; once fused, the one convolution that they add up to."""

    width: int
    stride: int
    fused: bool
    mode: Mode

    @nn.compact
    def __call__(self, x: Float[Array, "b h w i"], extent: Extent) -> Float[Array, "b y x o"]:
        """`extent` is the output's."""
        conv = Conv3x3(self.width, self.stride, use_bias=self.fused, name="conv")
        if self.fused:
            return conv(x, extent, slope=0.0)
        point = Linear(self.width, name="point")(x[:, :: self.stride, :: self.stride])
        y = BatchNorm(self.mode, name="conv_norm")(conv(x), extent)
        y += BatchNorm(self.mode, name="point_norm")(point, extent)
        if x.shape == y.shape:
            y += BatchNorm(self.mode, name="skip_norm")(x, extent)
        return padding.clear(nn.relu(y), extent)


class Backbone(nn.Module):
    """The paper's backbone. `image` is in [0, 1], and `size` is the (height, width) that is not padding."""

    config: NetworkConfig
    mode: Mode
    block: ClassVar[type[nn.Module]] = RepVGGBlock

    @nn.compact
    @in_own_precision
    def __call__(self, image: Float[Array, "b h w *rgb"], size: Extent) -> Pyramid:
        x = padding.clear(widen(image).reshape(*image.shape[:3], -1), size)
        if self.config.contrast_norm:
            x = jnp.concatenate([local_contrast(x[..., i, None], size) for i in range(x.shape[-1])], axis=-1)
        x = x.astype(dtype_of(self.mode.precision))
        block, form = rematerialised(self.block, self.mode), (self.config.fused, self.mode)
        extent, stages = size, []
        for stage, (width, stride) in enumerate(zip(self.config.widths, STRIDES, strict=True)):
            extent = padding.shrink(extent, stride)
            first, *others = (f"stage{stage}_block{index}" for index in range(self.config.blocks[stage]))
            x = block(width, stride, *form, name=first)(x, extent)
            x = repeat(self, self.block, (width, 1, *form), others, x, extent)
            stages.append(x)
        return Pyramid(stages[1], stages[2], stages[3], size)
