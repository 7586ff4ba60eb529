"""3x3 convolution with one pixel of zero padding, by the best route for the platform."""

import jax
from jaxtyping import Array, Float

from eloftr_jax.ops.precision import EXACT


def native(
    x: Float[Array, "b h w i"], kernel: Float[Array, "k k i o"], stride: int = 1, padding: tuple[int, int] = (1, 1)
) -> Float[Array, "b y x o"]:
    return jax.lax.conv_general_dilated(
        x,
        kernel.astype(x.dtype),
        (stride, stride),
        (padding, padding),
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        precision=EXACT,
    )


def conv(x, kernel, stride=1):
    return native(x, kernel, stride)
