"""Fine feature fusion: transformed coarse features, merged down the pyramid to half resolution."""

import flax.linen as nn
import jax
from jaxtyping import Array, Float

from eloftr_jax.model.config import Mode, ModelConfig
from eloftr_jax.model.features import Pyramid
from eloftr_jax.model.fine_strips import fusion_in_strips
from eloftr_jax.model.layers import BatchNorm, Conv3x3, Linear, leaky_relu, rematerialised
from eloftr_jax.ops import padding
from eloftr_jax.ops.conv import suits_winograd
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.resize import upsample


class FusionStage(nn.Module):
    """Doubles the resolution of `x` and mixes in the backbone's map of that size."""

    width: int
    fused: bool
    mode: Mode

    @nn.compact
    def __call__(
        self, x: Float[Array, "b h w c"], lateral: Float[Array, "b 2*h 2*w l"], extent: Extent
    ) -> Float[Array, "b 2*h 2*w o"]:
        """`extent` is the output's. Both terms of the sum are zero in the padding."""
        x = upsample(x, 2, padding.shrink(extent, 2)) + Linear(x.shape[-1], name="lateral")(lateral)
        x = Conv3x3(x.shape[-1], self.mode, use_bias=self.fused, name="conv")(x)
        if not self.fused:
            x = BatchNorm(self.mode, name="conv_norm")(x, extent)
        return Conv3x3(self.width, self.mode, name="output")(padding.clear(leaky_relu(x), extent))


class StreamedFusionStage(FusionStage):
    """The same function of a fused stage's weights, in strips on a CPU."""

    def __call__(
        self, x: Float[Array, "b h w c"], lateral: Float[Array, "b 2*h 2*w l"], extent: Extent
    ) -> Float[Array, "b 2*h 2*w o"]:
        whole = FusionStage(self.width, self.fused, self.mode, parent=None)
        return jax.lax.platform_dependent(
            *(self.variables["params"], x, lateral, extent),
            cpu=fusion_in_strips,
            default=lambda params, *inputs: whole.apply({"params": params}, *inputs),
        )


class FineFusion(nn.Module):
    config: ModelConfig
    mode: Mode

    @nn.compact
    def __call__(self, pyramid: Pyramid) -> Float[Array, "b h/2 w/2 c"]:
        """The last doubling, to full resolution, is left to the windows that need it."""
        widths, fused = self.config.fine_widths, self.config.fused
        may_stream = fused and not self.mode.train and not self.is_initializing()
        x = Linear(widths[0], name="coarse")(pyramid.coarse * pyramid.coarse.shape[-1] ** -0.5)
        for name, stride, width in (("quarter", 4, widths[1]), ("half", 2, widths[2])):
            stage = rematerialised(StreamedFusionStage if may_stream and suits_winograd(x) else FusionStage, self.mode)
            x = stage(width, fused, self.mode, name=name)(
                x, getattr(pyramid, name), padding.shrink(pyramid.size, stride)
            )
        return x
