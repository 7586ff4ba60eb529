"""The RepVGG backbone: a grey image to feature maps at 1/2, 1/4 and 1/8 resolution."""

import flax.linen as nn
from jaxtyping import Array, Float

from eloftr_jax.model.config import Mode, ModelConfig
from eloftr_jax.model.features import Pyramid
from eloftr_jax.model.layers import BatchNorm, Conv3x3, Linear, rematerialised
from eloftr_jax.model.normalize import local_contrast
from eloftr_jax.ops import padding
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import widen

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
        y = Conv3x3(self.width, self.mode, self.stride, use_bias=self.fused, name="conv")(x)
        if not self.fused:
            point = Linear(self.width, name="point")(x[:, :: self.stride, :: self.stride])
            y = BatchNorm(self.mode, name="conv_norm")(y, extent)
            y += BatchNorm(self.mode, name="point_norm")(point, extent)
            if x.shape == y.shape:
                y += BatchNorm(self.mode, name="skip_norm")(x, extent)
        return padding.clear(nn.relu(y), extent)


class Backbone(nn.Module):
    config: ModelConfig
    mode: Mode
    block: type[nn.Module] = RepVGGBlock

    @nn.compact
    def __call__(self, image: Float[Array, "b h w"], size: Extent) -> Pyramid:
        x = padding.clear(widen(image)[..., None], size)
        x, extent = (local_contrast(x, size) if self.config.contrast_norm else x).astype(self.mode.precision), size
        block = rematerialised(self.block, self.mode)
        stages = []
        for stage, (width, blocks, stride) in enumerate(
            zip(self.config.widths, self.config.blocks, STRIDES, strict=True)
        ):
            extent = padding.shrink(extent, stride)
            for index in range(blocks):
                name = f"stage{stage}_block{index}"
                x = block(width, stride if index == 0 else 1, self.config.fused, self.mode, name=name)(x, extent)
            stages.append(x)
        return Pyramid(stages[1], stages[2], stages[3], size, widen(image) if self.config.align else None)
