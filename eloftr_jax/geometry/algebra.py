"""Linear algebra on many tiny matrices at once, where an accelerator's QR, LU and SVD are slow.

A matrix is the two leading axes, and any others count problems. Products are written out, so nothing rounds them.
Most functions are jitted, so that each is traced once for all its uses.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eloftr_jax.ops.precision import einsum

Matrix = Float[Array, "3 3 *s"]
Vector = Float[Array, "3 *s"]

TINY = 1e-20
_INTERVALS, _BISECTIONS = 96, 11


@jax.jit
def times(A: Float[Array, "i k *s"], B: Float[Array, "k j *s"]) -> Float[Array, "i j *s"]:
    return combine(A.swapaxes(0, 1)[:, :, None], B[:, None])


@jax.jit
def combine(weights: Float[Array, "k ..."], terms: Float[Array, "k ..."]) -> Array:
    """The sum of products over the first axis, as additions that fuse with their neighbours."""
    return sum((weights[k] * terms[k] for k in range(1, len(terms))), weights[0] * terms[0])


@jax.jit
def cross(a: Vector, b: Vector) -> Vector:
    return jnp.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def skew_times(t: Vector, M: Matrix) -> Matrix:
    return cross(t[:, None], M)


@jax.jit
def cofactors(M: Matrix) -> Matrix:
    return jnp.stack([cross(M[i - 2], M[i - 1]) for i in range(3)])


@jax.jit
def inverse(M: Matrix) -> Matrix:
    return cofactors(M).swapaxes(0, 1) / combine(M[0], cofactors(M)[0])


@partial(jax.jit, static_argnums=1)
def unit(x: Array, axes: int = 1) -> Array:
    return x * jax.lax.rsqrt(jnp.square(x).sum(axis=tuple(range(axes))) + TINY)


@jax.jit
def kernel(M: Matrix) -> Vector:
    """The vector that a matrix of rank 2 takes to zero: the longest cross product of two rows."""
    products = cofactors(M)
    lengths = jnp.square(products).sum(axis=1)
    first_two = jnp.where(lengths[0] > lengths[1], products[0], products[1])
    return unit(jnp.where(lengths[2] > jnp.maximum(lengths[0], lengths[1]), products[2], first_two))


@jax.jit
def null_space(rows: Float[Array, "r n *s"]) -> Float[Array, "n-r n *s"]:
    """An orthonormal basis: what Gram-Schmidt leaves of some arbitrary rows that follow these."""
    count, n, *rest = rows.shape
    others = np.random.default_rng(0).normal(size=(n - count, n, *[1] * len(rest))).astype(rows.dtype)
    index = jnp.arange(n).reshape(n, 1, *[1] * len(rest))

    def step(i: Array, A: Array) -> Array:
        row = unit(A[i])
        return jnp.where(index == i, row, A - (index > i) * combine(row, A.swapaxes(0, 1))[:, None] * row)

    return jax.lax.fori_loop(0, n, step, jnp.concatenate([rows, jnp.broadcast_to(others, (n - count, n, *rest))]))[
        count:
    ]


@jax.jit
def solve(A: Float[Array, "n n *s"], B: Float[Array, "n m *s"]) -> Float[Array, "n m *s"]:
    """Gauss-Jordan elimination with row pivots. A singular system gives numbers that need not be finite."""
    n = len(A)
    index = jnp.arange(n).reshape(n, *[1] * (A.ndim - 2))

    def step(i: Array, M: Array) -> Array:
        chosen = (index == jnp.where(index >= i, jnp.abs(M[:, i]), -1).argmax(axis=0))[:, None]
        pivot = combine(chosen.astype(M.dtype), M)
        swapped, pivot = jnp.where(chosen, M[i], M), pivot / pivot[i]
        return jnp.where(index[:, None] == i, pivot, swapped - swapped[:, i, None] * pivot)

    return jax.lax.fori_loop(0, n, step, jnp.concatenate([A, B], axis=1))[:, n:]


@jax.jit
def evaluate(polynomial: Float[Array, "d ..."], sin: Array, cos: Array) -> Array:
    """At z = sin / cos, times cos to its degree. The highest power comes first."""
    total, power = polynomial[0], jnp.ones_like(cos)
    for coefficient in polynomial[1:]:
        power *= cos
        total = total * sin + coefficient * power
    return total


def real_roots(
    polynomial: Float[Array, "d s"], most: int
) -> tuple[Float[Array, "most s"], Float[Array, "most s"], Bool[Array, "most s"]]:
    """Each as the sine and cosine of its arctangent, and whether it exists. Two that nearly coincide are missed."""
    angles, powers = np.linspace(-np.pi / 2, np.pi / 2, _INTERVALS + 1)[:, None], np.arange(len(polynomial))
    table = np.sin(angles) ** powers[::-1] * np.cos(angles) ** powers
    positive = einsum("gd,ds->gs", jnp.asarray(table, polynomial.dtype), polynomial) > 0
    changes = jnp.where(positive[1:] != positive[:-1], jnp.arange(_INTERVALS)[:, None], _INTERVALS)
    intervals = [changes.min(axis=0)]
    while len(intervals) < most:
        intervals.append(jnp.where(changes > intervals[-1], changes, _INTERVALS).min(axis=0))
    interval, width = jnp.stack(intervals), np.pi / _INTERVALS
    start = (interval * width - np.pi / 2).astype(polynomial.dtype)
    # Along the tangent to the circle, so that no step needs a sine.
    sin, cos = jnp.sin(start), jnp.cos(start)
    at_start = positive[0] ^ (jnp.arange(most)[:, None] % 2 == 1)

    def halve(i: Array, t: Array) -> Array:
        before = (evaluate(polynomial[:, None], sin + t * cos, cos - t * sin) > 0) == at_start
        return t + jnp.where(before, width / 4, -width / 4) * jnp.exp2(-i.astype(t.dtype))

    t = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_BISECTIONS), halve, jnp.full_like(sin, width / 2))
    return sin + t * cos, cos - t * sin, interval < _INTERVALS
