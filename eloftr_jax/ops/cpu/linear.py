"""The kernel of upsampling, with its derivatives and those of projection. XLA would spend its time transposing."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.interpreters import ad
from jaxtyping import Array

from eloftr_jax.ops.cpu.conv import Operation, kernel_gradient
from eloftr_jax.ops.cpu.library import call
from eloftr_jax.ops.cpu.route import bind
from eloftr_jax.ops.padding import Extent, known


def project_jvp(project: Operation, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, kernel), (dx, dkernel) = primals, tangents
    terms = [project(a, b) for a, b in ((dx, kernel), (x, dkernel)) if a is not None and b is not None]
    return project(x, kernel), sum(terms[1:], terms[0])


def project_transpose(project: Operation, dy: Array, arguments: Any) -> Sequence[Array | None]:
    x, kernel = arguments
    if ad.is_undefined_primal(x):
        return project(dy, kernel.T), None
    return None, kernel_gradient(*(a.reshape(1, 1, -1, a.shape[-1]) for a in (x, dy)), side=1, stride=1)[0, 0]


def upsample(y: Any, x: Array, extent: Extent, *, factor: int) -> Array:
    return call("upsample", y, x, known(extent, x.shape))


def upsample_jvp(upsample: Operation, primals: Any, tangents: Any, *, factor: int) -> tuple[Array, Array]:
    return upsample(*primals, factor=factor), upsample(tangents[0], primals[1], factor=factor)


def upsample_transpose(upsample: Any, dy: Array, arguments: Any, *, factor: int) -> Sequence[Array | None]:
    low = jax.ShapeDtypeStruct(arguments[0].aval.shape, dy.dtype)

    def plain(dy: Array, extent: Extent) -> Array:
        return jax.linear_transpose(lambda x: upsample.plain(x, extent, factor=factor), low)(dy)[0]

    return bind(
        plain, lambda _, *arrays: call("upsample_transposed", low, *arrays), dy, known(arguments[1], low.shape)
    ), None
