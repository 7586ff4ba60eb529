"""The convolution used in training. XLA's CPU gradients are slow, so there they are spelled out."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.ops.conv import native, suits_winograd
from eloftr_jax.ops.precision import einsum, widen
from eloftr_jax.ops.winograd import at_once

_PIXELS_AT_ONCE = 500
# Narrower than for inference, since the kernel's gradient reuses the input's transform.
_WINOGRAD_FROM = 64


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def conv_for_training(
    x: Float[Array, "b h w i"], kernel: Float[Array, "3 3 i o"], stride: int
) -> Float[Array, "b y x o"]:
    return _forward(x, kernel, stride)[0]


def _forward(x: Array, kernel: Array, stride: int) -> tuple[Array, tuple[Array, Array]]:
    if stride == 1 and suits_winograd(x, _WINOGRAD_FROM):
        return jax.lax.platform_dependent(x, kernel, cpu=at_once, default=native), (x, kernel)
    return native(x, kernel, stride), (x, kernel)


def _backward(stride: int, saved: tuple[Array, Array], dy: Float[Array, "b y x o"]) -> tuple[Array, Array]:
    def on_cpu(x: Array, kernel: Array, dy: Array) -> tuple[Array, Array]:
        if stride == 1 and suits_winograd(x, _WINOGRAD_FROM):
            return at_once(dy, kernel[::-1, ::-1].mT), *jax.vjp(partial(at_once, x), kernel)[1](dy)
        if stride == 1:
            # The barrier stops XLA from folding the flip back into its slow convolution.
            flipped = jax.lax.optimization_barrier(kernel[::-1, ::-1].mT)
            return native(dy, flipped), _kernel_gradient(x, dy).astype(kernel.dtype)
        return _strided_input_gradient(kernel, dy), _strided_kernel_gradient(x, dy).astype(kernel.dtype)

    def elsewhere(x: Array, kernel: Array, dy: Array) -> tuple[Array, Array]:
        return jax.vjp(partial(native, stride=stride), x, kernel)[1](dy)

    return jax.lax.platform_dependent(*saved, dy, cpu=on_cpu, default=elsewhere)


conv_for_training.defvjp(_forward, _backward)


def _strided_input_gradient(
    kernel: Float[Array, "3 3 i o"], dy: Float[Array, "b h w o"]
) -> Float[Array, "b 2*h 2*w i"]:
    """One 2x2 convolution yields the four phases: even pixels met tap 1, odd ones taps 2 and 0."""
    batch, height, width, channels = dy.shape
    taps = jnp.array([[1, 2], [3, 0]])  # [step, phase]; 3 is a tap of zeros
    phases = jnp.pad(kernel, ((0, 1), (0, 1), (0, 0), (0, 0)))[taps][:, :, taps].transpose(0, 2, 5, 1, 3, 4)
    phases = jax.lax.optimization_barrier(phases.reshape(2, 2, channels, -1))
    dx = native(dy, phases, padding=(0, 1)).reshape(batch, height, width, 2, -1)
    return dx.swapaxes(2, 3).reshape(batch, 2 * height, 2 * width, -1)


def _kernel_gradient(x: Float[Array, "b h w i"], dy: Float[Array, "b h w o"]) -> Float[Array, "3 3 i o"]:
    """Three row shifts of `x` against three column shifts of `dy` give all nine taps in one product.

    With a zero row and column between images, a shift is an offset into one long list of pixels.
    """
    line = x.shape[2] + 1
    x, dy = (jnp.pad(a, ((0, 0), (1, 0), (1, 0), (0, 0))).reshape(-1, a.shape[-1]) for a in (x, dy))
    tail = -len(x) % _PIXELS_AT_ONCE
    starts = jnp.arange(0, len(x), _PIXELS_AT_ONCE)
    x, dy = jnp.pad(x, ((line, line + tail), (0, 0))), jnp.pad(dy, ((1, 1 + tail), (0, 0)))

    def add(total: Float[Array, "3*i 3*o"], start: Array) -> tuple[Array, None]:
        def shifted(a: Array, offsets: tuple[int, ...]) -> Array:
            parts = [jax.lax.dynamic_slice_in_dim(a, start + offset, _PIXELS_AT_ONCE) for offset in offsets]
            return jnp.stack(parts, axis=1).reshape(_PIXELS_AT_ONCE, -1)

        return total + einsum("ni,no->io", shifted(x, (0, line, 2 * line)), shifted(dy, (2, 1, 0))), None

    total, _ = jax.lax.scan(add, widen(jnp.zeros((3 * x.shape[1], 3 * dy.shape[1]), x.dtype)), starts)
    return total.reshape(3, x.shape[1], 3, -1).swapaxes(1, 2)


def _strided_kernel_gradient(x: Float[Array, "b h w i"], dy: Float[Array, "b h/2 w/2 o"]) -> Float[Array, "3 3 i o"]:
    _, height, width, channels = x.shape
    x = jnp.pad(x, ((0, 0), (1, 0), (1, 0), (0, 0)))
    taps = jnp.stack([x[:, i : i + height : 2, j : j + width : 2] for i in range(3) for j in range(3)], axis=3)
    return einsum("ni,no->io", taps.reshape(-1, 9 * channels), dy.reshape(-1, dy.shape[-1])).reshape(3, 3, channels, -1)
