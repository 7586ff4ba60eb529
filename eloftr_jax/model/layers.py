"""Convolution, projection and batch norm, aware of padding and of the tuned routes."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.model.config import Mode
from eloftr_jax.ops import padding
from eloftr_jax.ops.compiler import fence
from eloftr_jax.ops.conv import conv
from eloftr_jax.ops.conv_gradient import conv_for_training
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import project, widen

NORM_EPSILON = 1e-5
MOMENTUM = 0.9
_KAIMING = nn.initializers.variance_scaling(2.0, "fan_out", "normal")


def rematerialised(module: type[nn.Module], mode: Mode) -> Callable[..., nn.Module]:
    return nn.remat(module) if mode.remat else module


def leaky_relu(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    return fence(jnp.maximum(x, 0.01 * x))


class Conv3x3(nn.Module):
    """The input's padding must be zero."""

    width: int
    mode: Mode
    stride: int = 1
    use_bias: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "b h w i"]) -> Float[Array, "b y x o"]:
        kernel = self.param("kernel", _KAIMING, (3, 3, x.shape[-1], self.width), jnp.float32)
        y = (conv_for_training if self.mode.train else conv)(x, kernel, self.stride)
        if self.use_bias:
            y += self.param("bias", nn.initializers.zeros, (self.width,), jnp.float32).astype(y.dtype)
        return y


class Linear(nn.Module):
    """A projection without bias, which on a map is a 1x1 convolution."""

    width: int
    init_kernel: nn.initializers.Initializer = _KAIMING

    @nn.compact
    def __call__(self, x: Float[Array, "*n i"]) -> Float[Array, "*n o"]:
        return project(x, self.param("kernel", self.init_kernel, (x.shape[-1], self.width), jnp.float32))


class BatchNorm(nn.Module):
    """Flax's own averages the devices' means, which is wrong once they hold unequal padding."""

    mode: Mode

    @nn.compact
    def __call__(self, x: Float[Array, "b h w c"], extent: Extent) -> Float[Array, "b h w c"]:
        shape = x.shape[-1:]
        scale = self.param("scale", nn.initializers.ones, shape, jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, shape, jnp.float32)
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, shape, jnp.float32)
        running_var = self.variable("batch_stats", "var", jnp.ones, shape, jnp.float32)
        mean, var = running_mean.value, running_var.value
        if self.mode.train:
            real = widen(padding.clear(x, extent)).reshape(-1, *shape)
            count = padding.known(extent, x.shape).prod(axis=1).sum().astype(real.dtype)
            sums = count, real.sum(axis=0), jnp.square(real).sum(axis=0)
            count, total, squares = jax.lax.psum(sums, self.mode.axis_name) if self.mode.axis_name else sums
            mean = total / count
            var = jnp.maximum(squares / count - jnp.square(mean), 0)
            running_mean.value = MOMENTUM * running_mean.value + (1 - MOMENTUM) * mean
            running_var.value = MOMENTUM * running_var.value + (1 - MOMENTUM) * var
        gain = scale * jax.lax.rsqrt(var + NORM_EPSILON)
        return (x * gain + (bias - mean * gain)).astype(x.dtype)
