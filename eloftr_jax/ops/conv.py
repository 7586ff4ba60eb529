"""3x3 convolution with one pixel of zero padding, by the best route for the platform."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.ops.precision import EXACT
from eloftr_jax.ops.strips import in_strips
from eloftr_jax.ops.winograd import TILE, winograd

# In narrower layers the transforms cost more than they save.
_WINOGRAD_FROM = 128
# On an input of more values than this, a CPU's strided convolution runs at half speed.
_STRIDED_AT_ONCE = 6_000_000


# Jitted, so that a stack of equal layers is traced once.
@partial(jax.jit, static_argnames="stride")
def conv(x: Float[Array, "b h w i"], kernel: Float[Array, "3 3 i o"], stride: int = 1) -> Float[Array, "b y x o"]:
    if stride == 1 and suits_winograd(x):
        return jax.lax.platform_dependent(x, kernel, cpu=winograd, default=native)
    if stride == 2 and x.shape[1] % TILE == x.shape[2] % 2 == 0 and x.size > _STRIDED_AT_ONCE:
        return jax.lax.platform_dependent(x, kernel, cpu=_strided_in_strips, default=partial(native, stride=2))
    return native(x, kernel, stride)


def _strided_in_strips(x: Float[Array, "b h w i"], kernel: Float[Array, "3 3 i o"]) -> Float[Array, "b h/2 w/2 o"]:
    return in_strips(lambda strip: native(strip, kernel, 2, (0, 0)), x, kernel.shape[-1], stride=2)


def suits_winograd(x: Float[Array, "b h w i"], narrowest: int = _WINOGRAD_FROM) -> bool:
    return x.shape[1] % TILE == x.shape[2] % TILE == 0 and x.shape[-1] >= narrowest and x.dtype == jnp.float32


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
