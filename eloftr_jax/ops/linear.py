"""Linear layers, and how the fine fusion and the feed-forward network join two resolutions with them."""

from jaxtyping import Array, Float

from eloftr_jax.ops.conv import leaky_relu
from eloftr_jax.ops.cpu import calls, linear
from eloftr_jax.ops.cpu.route import routed
from eloftr_jax.ops.normalize import layer_norm
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import mix
from eloftr_jax.ops.resize import upsample


@routed(linear.project, linear.project_jvp, linear.project_transpose)
def project(x: Float[Array, "*n i"], kernel: Float[Array, "i o"]) -> Float[Array, "*n o"]:
    return mix("...i,io->...o", x, kernel)


def merge(
    x: Float[Array, "b h w i"], kernel: Float[Array, "i o"], low: Float[Array, "b h/f w/f o"], extent: Extent
) -> Float[Array, "b h w o"]:
    """`extent` is that of `low`."""
    return project(x, kernel) + upsample(low, extent, factor=x.shape[1] // low.shape[1])


@routed(calls.feed_forward)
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
    return x + layer_norm(project(leaky_relu(merge(x, expand, low, extent), slope), contract), scale, bias, epsilon)
