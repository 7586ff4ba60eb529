"""The other kernels, each with the arguments of its plain definition after the shapes of its results."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eloftr_jax.ops.cpu.library import call
from eloftr_jax.ops.padding import CELL, Extent, known


def feed_forward(
    results: Any, x: Array, expand: Array, low: Array, extent: Extent, *rest: Array, slope: float, epsilon: float
) -> Any:
    return call("feed_forward", results, x, expand, low, known(extent, low.shape), *rest, settings=(slope, epsilon))


def feed_forward_gradient(*arrays: Any, slope: float, epsilon: float) -> list[Array]:
    x, expand, low, extent, contract, scale, _, active, sums, dy = arrays
    results = [*map(_like, (x, active, expand, contract)), jax.ShapeDtypeStruct((2, len(scale)), x.dtype)]
    inputs = x, contract.T, expand.T, scale, active, sums, dy
    dx, dinput, dexpand, dcontract, dnorm = call("feed_forward_gradient", results, *inputs, settings=(slope, epsilon))
    return [dx, dexpand, call("upsample_transposed", _like(low), dinput, known(extent, low.shape)), dcontract, *dnorm]


def tokens(results: Any, *arrays: Array, epsilon: float) -> Any:
    return call("tokens", results, *arrays, settings=(epsilon,))


def tokens_gradient(*arrays: Any, epsilon: float) -> list[Array]:
    x, source, kernel, scale, bias, dtokens = arrays
    parts = [jax.ShapeDtypeStruct(shape, x.dtype) for shape in ((len(x), *kernel.shape), (2 * len(x), 2, len(scale)))]
    inputs = x, source, kernel, scale, bias, *dtokens
    dx, dsource, dkernels, dnorms = call(
        "tokens_gradient", [_like(x), _like(source), *parts], *inputs, settings=(epsilon,)
    )
    return [dx, dsource, dkernels.sum(axis=0), *dnorms.sum(axis=0)]


def attention(results: Any, q: Array, k: Array, v: Array, mask: Array | None) -> Any:
    return call("attend", results, q, k, v, _offsets(k, mask))


def attention_gradient(q: Array, k: Array, v: Array, mask: Array | None, dy: Array) -> list[Array]:
    return call("attend_gradient", [*map(_like, (q, k, v))], q, k, v, _offsets(k, mask), dy)


def _offsets(k: Array, mask: Array | None) -> Array:
    return jnp.zeros(k.shape[:2], k.dtype) if mask is None else jnp.where(mask[:, 0, 0], 0, -1e9).astype(k.dtype)


def sweep(results: Any, *arrays: Array, scale: float, softmax: bool, mutual: bool) -> Any:
    return call("sweep", results, *arrays, settings=(scale, softmax, mutual))


def match_windows(results: Any, *arrays: Array, start: int, split: int, unit: bool, temperature: float) -> Any:
    return call("match_windows", results, *arrays, settings=(start, split, unit, temperature))


def window_products(results: Any, *arrays: Array, start: int, split: int, unit: bool) -> Any:
    return call("window_products", results, *arrays, settings=(start, split, unit))


def window_products_gradient(*arrays: Any, start: int, split: int, unit: bool) -> list[Array]:
    *inputs, dproducts = arrays
    results = [_like(half) for half in inputs[:2]]
    return call("window_products_gradient", results, *inputs, *dproducts, settings=(start, split, unit))


def fit_affine(
    steps: np.ndarray,
    most_stretch: float,
    results: Any,
    grid: Array,
    index: Array,
    start: Array | None,
    *,
    tolerances: tuple[float, ...],
) -> Any:
    """`steps` are the (row, column) from a cell to its neighbours."""
    maps = jnp.zeros(results[0].shape, grid.dtype) if start is None else start
    around = steps @ np.array([grid.shape[2], 1]), np.hypot(*steps.T).astype(np.float32)
    settings = start is not None, most_stretch * CELL, 2 * CELL, *tolerances
    return call("fit_affine", results, grid, index, maps, *around, settings=settings)


def align_patches(flat: float, damping: float, results: Any, *arrays: Array, spacing: float, steps: int) -> Any:
    return call("align_patches", results, *arrays, settings=(spacing, steps, flat, damping))


def propose_steps(flat: float, damping: float, results: Any, *arrays: Any, sigmas: tuple[float, ...]) -> Any:
    *planes, size = arrays
    pixels = known(size, (planes[0].shape[1], *(2 * side for side in planes[0].shape[2:])))
    return call("propose_steps", results, *planes, pixels, settings=(flat, damping, *sigmas))


def _like(x: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype)
