"""The 3x3 convolution, with what follows it."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.ops import padding
from eloftr_jax.ops.cpu import conv as cpu
from eloftr_jax.ops.cpu.route import routed
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import for_features, mix


def leaky_relu(x: Float[Array, "*n"], slope: float) -> Float[Array, "*n"]:
    if slope in (0, 1):
        return x if slope else jax.nn.relu(x)
    return jnp.where(x > 0, x, slope * x)


def convolve(x: Float[Array, "b h w i"], kernel: Float[Array, "3 3 i o"], stride: int) -> Float[Array, "b y x o"]:
    layout, precision = ("NHWC", "HWIO", "NHWC"), for_features(x.dtype)
    return jax.lax.conv_general_dilated(
        x, kernel, (stride, stride), ((1, 1), (1, 1)), None, None, layout, precision=precision
    )


def by_columns(x: Float[Array, "b h w i"], kernel: Float[Array, "3 3 i o"], stride: int) -> Float[Array, "b y x o"]:
    """`convolve` at stride 1 or 2, with the columns as the batch.

    A TPU fills its registers from the batch. With fewer than eight images its compiler cuts each into eight, and moving
    the maps into and out of that form costs more than convolving them.
    """
    _, height, width, channels = x.shape
    if channels == 1:  # One channel would be padded to 128.
        x = jnp.pad(x[..., 0], ((0, 0), (1, 1), (1, 1)))
        taps = [x[:, i : i + height : stride, j : j + width : stride] for i in range(3) for j in range(3)]
        return mix("tbhw,to->bhwo", jnp.stack(taps), kernel.reshape(9, -1))
    if len(x) >= 8:
        return convolve(x, kernel, stride)
    # A stride is taken before the padding, which then costs nothing.
    middle = x[:, :, ::stride]
    sides = jnp.pad(x[:, :, stride - 1 :: stride], ((0, 0), (0, 0), (1, 1), (0, 0)))
    columns = sides[:, :, : middle.shape[2]], middle, sides[:, :, 3 - stride :][:, :, : middle.shape[2]]
    down = partial(
        jax.lax.conv_general_dilated,
        window_strides=(1, stride),
        padding=((0, 0), (1, 1)),
        dimension_numbers=("HWNC", "HWIO", "HWNC"),
        precision=for_features(x.dtype),
    )
    if len(x) > 1:  # As in training: a few percent slower, and a third as many convolutions to compile.
        return down(jnp.concatenate(columns, axis=-1), kernel.reshape(1, 3, 3 * channels, -1))
    left, centre, right = (down(part, kernel[None, :, j]) for j, part in enumerate(columns))
    return left + centre + right


@routed(cpu.forward, cpu.jvp, cpu.transpose)
def conv(
    x: Float[Array, "b h w i"],
    kernel: Float[Array, "3 3 i o"],
    bias: Float[Array, " o"] | None,
    extent: Extent,
    *,
    stride: int,
    slope: float,
) -> Float[Array, "b y x o"]:
    """With one pixel of zero padding. Then the bias, a leaky ReLU (none at slope 1), and zeros outside `extent`."""
    y = jax.lax.platform_dependent(
        x, kernel.astype(x.dtype), tpu=partial(by_columns, stride=stride), default=partial(convolve, stride=stride)
    )
    return padding.clear(leaky_relu(y if bias is None else y + bias.astype(y.dtype), slope), extent)
