"""Fine feature fusion: transformed coarse features, merged down the pyramid to half resolution."""

from functools import partial

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.model.config import Mode, NetworkConfig
from eloftr_jax.model.features import Pyramid
from eloftr_jax.model.layers import LEAK, BatchNorm, Conv3x3, Linear
from eloftr_jax.model.stacking import rematerialised
from eloftr_jax.ops import padding
from eloftr_jax.ops.conv import leaky_relu
from eloftr_jax.ops.fusion import fuse_level
from eloftr_jax.ops.linear import merge
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import in_own_precision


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
        width = x.shape[-1]
        matrix = Linear(width, name="lateral").matrix(lateral.shape[-1])
        conv, output = Conv3x3(width, use_bias=self.fused, name="conv"), Conv3x3(self.width, name="output")
        if self.fused:
            weights = matrix, *conv.kernel_and_bias(width), output.kernel_and_bias(width)[0]
            return fuse_level(lateral, x, extent, *weights, slope=LEAK)
        x = conv(merge(lateral, matrix, x, padding.shrink(extent, 2)))
        return output(padding.clear(leaky_relu(BatchNorm(self.mode, name="conv_norm")(x, extent), LEAK), extent))


class FineFusion(nn.Module):
    """The paper's fine features, from a pyramid whose coarse map has been through the transformer."""

    config: NetworkConfig
    mode: Mode

    @nn.compact
    @in_own_precision
    def __call__(self, pyramid: Pyramid) -> Float[Array, "b h/2 w/2 c"]:
        """The last doubling, to full resolution, is left to the windows that need it."""
        widths = self.config.fine_widths
        stage = partial(rematerialised(FusionStage, self.mode), fused=self.config.fused, mode=self.mode)
        if self.config.fine_context:
            x = Linear(widths[0], name="coarse")(pyramid.coarse * pyramid.coarse.shape[-1] ** -0.5)
        else:
            x = jnp.zeros((*pyramid.coarse.shape[:3], widths[0]), pyramid.quarter.dtype)
        x = stage(widths[1], name="quarter")(x, pyramid.quarter, padding.shrink(pyramid.size, 4))
        return stage(widths[2], name="half")(x, pyramid.half, padding.shrink(pyramid.size, 2))
