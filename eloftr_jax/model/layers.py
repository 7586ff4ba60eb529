"""Convolution, projection and batch norm, aware of padding."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.model.config import Mode
from eloftr_jax.ops import padding
from eloftr_jax.ops.conv import conv
from eloftr_jax.ops.linear import project
from eloftr_jax.ops.normalize import layer_norm
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import widen

NORM_EPSILON = 1e-5
MOMENTUM = 0.9
LEAK = 0.01
_KAIMING = nn.initializers.variance_scaling(2.0, "fan_out", "normal")


def parameter(owner: nn.Module, name: str, init: nn.initializers.Initializer, shape: tuple[int, ...]) -> Array:
    """`owner.param`, in float32. That would trace `init` at every use, only to learn the shape."""
    if owner.has_variable("params", name) and getattr(owner.get_variable("params", name), "shape", None) == shape:
        return owner.variable("params", name).value
    return owner.param(name, init, shape, jnp.float32)


class Conv3x3(nn.Module):
    """The input's padding must be zero."""

    width: int
    stride: int = 1
    use_bias: bool = False

    def __call__(
        self, x: Float[Array, "b h w i"], extent: Extent = None, slope: float = 1.0
    ) -> Float[Array, "b y x o"]:
        """Ends with a leaky ReLU of this `slope`, and zeroes what lies outside `extent`."""
        return conv(x, *self.kernel_and_bias(x.shape[-1]), extent, stride=self.stride, slope=slope)

    @nn.compact
    def kernel_and_bias(self, inputs: int) -> tuple[Float[Array, "3 3 i o"], Any]:
        """The bias is None without `use_bias`."""
        kernel = parameter(self, "kernel", _KAIMING, (3, 3, inputs, self.width))
        return kernel, parameter(self, "bias", nn.initializers.zeros, (self.width,)) if self.use_bias else None


class Linear(nn.Module):
    """A projection without bias, which on a map is a 1x1 convolution."""

    width: int
    init_kernel: nn.initializers.Initializer = _KAIMING

    def __call__(self, x: Float[Array, "*n i"]) -> Float[Array, "*n o"]:
        return project(x, self.matrix(x.shape[-1]))

    @nn.compact
    def matrix(self, inputs: int) -> Float[Array, "i o"]:
        return parameter(self, "kernel", self.init_kernel, (inputs, self.width))


class LayerNorm(nn.Module):
    gain: float = 1.0

    def __call__(self, x: Float[Array, "*n c"]) -> Float[Array, "*n c"]:
        return layer_norm(x, *self.scale_and_bias(x.shape[-1]), NORM_EPSILON)

    @nn.compact
    def scale_and_bias(self, width: int) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
        scale = parameter(self, "scale", nn.initializers.constant(self.gain), (width,))
        return scale, parameter(self, "bias", nn.initializers.zeros, (width,))


class BatchNorm(nn.Module):
    """Flax's own averages the devices' means, which is wrong once they hold unequal padding."""

    mode: Mode

    @nn.compact
    def __call__(self, x: Float[Array, "b h w c"], extent: Extent) -> Float[Array, "b h w c"]:
        shape = x.shape[-1:]
        scale = parameter(self, "scale", nn.initializers.ones, shape)
        bias = parameter(self, "bias", nn.initializers.zeros, shape)
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, shape, jnp.float32)
        running_var = self.variable("batch_stats", "var", jnp.ones, shape, jnp.float32)
        mean, var = running_mean.value, running_var.value
        if self.mode.train and any(self.mode.trains("/".join((*self.path, name))) for name in ("scale", "bias")):
            real = widen(padding.clear(x, extent))
            count = padding.known(extent, x.shape).prod(axis=1).sum().astype(real.dtype)
            sums = count, real.sum(axis=(0, 1, 2)), jnp.square(real).sum(axis=(0, 1, 2))
            count, total, squares = jax.lax.psum(sums, self.mode.axis_name) if self.mode.axis_name else sums
            mean = total / count
            var = jnp.maximum(squares / count - jnp.square(mean), 0)
            running_mean.value = MOMENTUM * running_mean.value + (1 - MOMENTUM) * mean
            running_var.value = MOMENTUM * running_var.value + (1 - MOMENTUM) * var
        gain = scale * jax.lax.rsqrt(var + NORM_EPSILON)
        return (x * gain + (bias - mean * gain)).astype(x.dtype)
