"""A level of the fine fusion, once its batch norm is folded in."""

from typing import Any

from jaxtyping import Array, Float

from eloftr_jax.ops import padding
from eloftr_jax.ops.conv import conv
from eloftr_jax.ops.cpu.bands import in_bands
from eloftr_jax.ops.cpu.route import routed
from eloftr_jax.ops.linear import merge
from eloftr_jax.ops.padding import Extent


def _on_cpu(result: Any, x: Array, low: Array, extent: Extent, *weights: Array, slope: float) -> Array:
    return in_bands(lambda *band: fuse_level.plain(*band, *weights, slope=slope), x, low, extent)  # type: ignore[attr-defined]


@routed(_on_cpu)
def fuse_level(
    x: Float[Array, "b h w i"],
    low: Float[Array, "b h/2 w/2 c"],
    extent: Extent,
    lateral: Float[Array, "i c"],
    kernel: Float[Array, "3 3 c c"],
    bias: Float[Array, " c"],
    output: Float[Array, "3 3 c o"],
    *,
    slope: float,
) -> Float[Array, "b h w o"]:
    """`merge`, and two convolutions with a leaky ReLU between them. `extent` is that of `x`."""
    hidden = conv(merge(x, lateral, low, padding.shrink(extent, 2)), kernel, bias, extent, stride=1, slope=slope)
    return conv(hidden, output, None, None, stride=1, slope=1.0)
