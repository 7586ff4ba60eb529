"""Linear layers, and how the fine fusion and the feed-forward network join two resolutions with them."""

from functools import partial
from typing import Any

from jaxtyping import Array, Float

from eloftr_jax.ops.conv import leaky_relu
from eloftr_jax.ops.cpu import calls, linear
from eloftr_jax.ops.cpu.reverse import tangent
from eloftr_jax.ops.cpu.route import routed
from eloftr_jax.ops.normalize import layer_norm
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import mix
from eloftr_jax.ops.resize import upsample


@routed(None, linear.project_jvp, linear.project_transpose)
def project(x: Float[Array, "*n i"], kernel: Float[Array, "i o"]) -> Float[Array, "*n o"]:
    return mix("...i,io->...o", x, kernel)


def merge(
    x: Float[Array, "b h w i"], kernel: Float[Array, "i o"], low: Float[Array, "b h/f w/f o"], extent: Extent
) -> Float[Array, "b h w o"]:
    """`extent` is that of `low`."""
    return project(x, kernel) + upsample(low, extent, factor=x.shape[1] // low.shape[1])


def _feed_forward_jvp(operation: Any, primals: Any, tangents: Any, **settings: float) -> tuple[Array, Array]:
    y, *kept = _feed_forward_parts(*primals, **settings)
    gradient = partial(calls.feed_forward_gradient, **settings)
    return y, tangent(partial(operation.plain, **settings), gradient, primals, tangents, kept)


@routed(calls.feed_forward, _feed_forward_jvp)
def feed_forward(
    x: Float[Array, "b h w c"],
    expand: Float[Array, "c d"],
    low: Float[Array, "b h/f w/f d"],
    extent: Extent,
    contract: Float[Array, "d c"],
    scale: Float[Array, " c"],
    bias: Float[Array, " c"],
    *,
    slope: float,
    epsilon: float,
) -> Float[Array, "b h w c"]:
    """`x` plus a normalised MLP, whose first layer is `merge`."""
    return _parts(x, expand, low, extent, contract, scale, bias, slope=slope, epsilon=epsilon)[0]


def _parts(*arrays: Any, slope: float, epsilon: float) -> tuple[Array, Array, Array]:
    """The result of `feed_forward`, and what its gradient needs."""
    x, expand, low, extent, contract, scale, bias = arrays
    active = leaky_relu(merge(x, expand, low, extent), slope)
    sums = project(active, contract)
    return x + layer_norm(sums, scale, bias, epsilon), active, sums


_feed_forward_parts = routed(calls.feed_forward)(_parts)
