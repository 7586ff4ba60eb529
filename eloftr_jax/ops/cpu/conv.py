"""The convolution's kernel, and its derivatives, which are convolutions again."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array, Float

from eloftr_jax.ops import padding
from eloftr_jax.ops.cpu import library
from eloftr_jax.ops.cpu.route import routed
from eloftr_jax.ops.precision import einsum

Operation = Callable[..., Array]


def forward(
    y: Any, x: Array, kernel: Array, bias: Array | None, extent: padding.Extent, *, stride: int, slope: float
) -> Array:
    bias = jnp.zeros(y.shape[-1], y.dtype) if bias is None else bias
    return library.call("conv", y, x, kernel, bias, padding.known(extent, y.shape), settings=(stride, slope))


def jvp(conv: Operation, primals: Any, tangents: Any, *, stride: int, slope: float) -> tuple[Array, Array]:
    """A tangent of None is zero."""
    (x, kernel, _, extent), (dx, dkernel, dbias, _) = primals, tangents
    y = conv(*primals, stride=stride, slope=slope)
    factors = [(a, b) for a, b in ((dx, kernel), (x, dkernel)) if a is not None and b is not None]
    terms = [conv(a, b, None, None, stride=stride, slope=1.0) for a, b in factors]
    terms += [] if dbias is None else [jnp.broadcast_to(dbias, y.shape)]
    dy = sum(terms[1:], terms[0])
    return y, padding.clear(dy if slope == 1 else jnp.where(y > 0, dy, slope * dy), extent)


def transpose(conv: Operation, dy: Array, arguments: Any, *, stride: int, slope: float) -> Sequence[Array | None]:
    """Of the bare convolutions in `jvp`, at stride 1 or 2."""
    x, kernel, _, _ = arguments
    if not ad.is_undefined_primal(x):
        return None, kernel_gradient(x, dy, side=3, stride=stride), None, None
    if stride == 1:
        return conv(dy, kernel[::-1, ::-1].mT, None, None, stride=1, slope=1.0), None, None, None
    # The four pixels of each 2x2 block are channels of one convolution at the output's resolution.
    batch, height, width, inputs = x.aval.shape
    taps = jnp.pad(kernel, ((1, 2), (1, 2), (0, 0), (0, 0))).reshape(3, 2, 3, 2, inputs, -1)[::-1, :, ::-1]
    blocks = conv(dy, taps.transpose(0, 2, 5, 1, 3, 4).reshape(3, 3, -1, 4 * inputs), None, None, stride=1, slope=1.0)
    dx = blocks.reshape(*dy.shape[:3], 2, -1).swapaxes(2, 3).reshape(batch, 2 * dy.shape[1], -1, inputs)
    return dx[:, :height, :width], None, None, None


@routed(lambda result, x, dy, side, stride: library.call("kernel_gradient", result, x, dy, settings=(side, stride)))
def kernel_gradient(
    x: Float[Array, "b h w i"], dy: Float[Array, "b y x o"], *, side: int, stride: int
) -> Float[Array, "side side i o"]:
    _, height, width, _ = x.shape
    x = jnp.pad(x, ((0, 0), (side // 2, side // 2), (side // 2, side // 2), (0, 0)))
    taps = [[x[:, i : i + height : stride, j : j + width : stride] for j in range(side)] for i in range(side)]
    return jnp.array([[einsum("bhwi,bhwo->io", tap, dy) for tap in row] for row in taps])
