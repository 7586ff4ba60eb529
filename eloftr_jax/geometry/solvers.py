"""Matrices that fit the fewest matches exactly. Each takes `s` samples, and gives `k` answers for each, or NaN."""

import itertools
from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eloftr_jax.geometry import algebra
from eloftr_jax.geometry.algebra import cofactors, combine, cross, times
from eloftr_jax.ops.precision import einsum

Sample = Float[Array, "3 m s"]  # homogeneous points
Answers = Float[Array, "3 3 k s"]

# Five matches can have ten essential matrices, but seldom more than this many real ones.
_ROOTS = 6
_LINEAR = "x", "y", "z", ""
_QUADRATIC = tuple(a + b for a, b in itertools.combinations_with_replacement(_LINEAR, 2))
# In Nistér's order, which leaves polynomials in z once the first ten are eliminated.
_CUBIC = (
    *("xxx", "yyy", "xxy", "xyy", "xxz", "xx", "yyz", "yy", "xyz", "xy"),
    *("xzz", "xz", "x", "yzz", "yz", "y", "zzz", "zz", "z", ""),
)


def four_point(x0: Sample, x1: Sample) -> Answers:
    """The homography, by way of the frame in which the four points are the axes and their sum."""

    def weights(x: Sample) -> tuple[Array, Array]:
        adjugate = cofactors(x[:, :3].swapaxes(0, 1))
        return adjugate, combine(adjugate.swapaxes(0, 1), x[:, 3, None])

    (adjugate, w0), (_, w1) = weights(x0), weights(x1)
    return times(x1[:, :3] * (w1 / w0), adjugate)[:, :, None]


def seven_point(x0: Sample, x1: Sample) -> Answers:
    """The fundamental matrices: those of rank 2 in the null space."""
    A, B = _null_space(x0, x1)
    of_a, of_b = cofactors(A), cofactors(B)
    cubic = jnp.stack([(x * y).sum(axis=(0, 1)) for x, y in ((of_a / 3, A), (of_a, B), (of_b, A), (of_b / 3, B))])
    sin, cos, real = algebra.real_roots(cubic, 3)
    return jnp.where(real, sin * A[:, :, None] + cos * B[:, :, None], jnp.nan)


def five_point(x0: Sample, x1: Sample) -> Answers:
    """The essential matrices, by Nistér's method (PAMI 2004): E = xX + yY + zZ + W, under ten cubic constraints."""
    E = _null_space(x0, x1)
    by_column = jnp.moveaxis(E, 2, 0)
    gram = _collected(combine(by_column[:, :, None, :, None], by_column[:, None, :, None]), _LINEAR, _QUADRATIC)
    gram -= jnp.eye(3, dtype=E.dtype)[..., None] * (gram[:, 0, 0] + gram[:, 1, 1] + gram[:, 2, 2])[:, None, None] / 2
    trace = combine(jnp.moveaxis(gram, 2, 0)[:, :, None, :, None], jnp.moveaxis(E, 1, 0)[:, None, :, None])
    top, middle, bottom = (E[:, row].swapaxes(0, 1) for row in range(3))
    minors = _collected(jnp.moveaxis(cross(middle[:, :, None], bottom[:, None]), 0, 2), _LINEAR, _QUADRATIC)
    determinant = combine(minors.swapaxes(0, 1)[:, :, None], top[:, None])
    terms = jnp.concatenate([trace.reshape(10, 4, 9, -1), determinant[:, :, None]], axis=2)
    constraints = _collected(terms, _QUADRATIC, _CUBIC).swapaxes(0, 1)
    reduced = algebra.solve(constraints[:, :10], constraints[:, 10:])

    # Each pair of rows, less z times the other, is linear in (x, y, 1). These are that 3x3's columns, as polynomials.
    upper, lower = reduced[4::2].swapaxes(0, 1), reduced[5::2].swapaxes(0, 1)
    columns = [_shifted(upper[part], 1, 0) - _shifted(lower[part], 0, 1) for part in np.s_[:3, 3:6, 6:]]
    a, b, c = columns
    minors = _convolved(a[:, [1, 2, 0]], b[:, [2, 0, 1]]) - _convolved(a[:, [2, 0, 1]], b[:, [1, 2, 0]])
    sin, cos, real = algebra.real_roots(_convolved(minors, c).sum(axis=1), _ROOTS)
    x, y, w = algebra.kernel(
        algebra.unit(jnp.stack([algebra.evaluate(p[:, :, None], sin, cos) for p in columns], 1), 2)
    )
    return jnp.where(real, combine(jnp.stack([x, y, w * sin, w * cos]), E[:, :, :, None]), jnp.nan)


def _null_space(x0: Sample, x1: Sample) -> Float[Array, "n 3 3 s"]:
    """Of the epipolar equations."""
    rows = (x1[:, None] * x0).reshape(9, *x0.shape[1:]).swapaxes(0, 1)
    return algebra.null_space(rows).reshape(-1, 3, 3, x0.shape[-1])


def _collected(products: Float[Array, "a 4 ..."], left: tuple[str, ...], result: tuple[str, ...]) -> Array:
    """The coefficients of a product with a linear polynomial, from those of each pair of terms."""
    return einsum("cab,ab...->c...", _table(left, result).astype(products.dtype), products)


@cache
def _table(left: tuple[str, ...], result: tuple[str, ...]) -> Array:
    return np.array([[[sorted(a + b) == sorted(c) for b in _LINEAR] for a in left] for c in result])  # type: ignore[return-value]


def _shifted(polynomial: Array, before: int, after: int) -> Array:
    return jnp.pad(polynomial, [(before, after)] + [(0, 0)] * (polynomial.ndim - 1))


def _convolved(a: Float[Array, "i ..."], b: Float[Array, "j ..."]) -> Array:
    return sum((_shifted(a * b[j], j, len(b) - 1 - j) for j in range(1, len(b))), _shifted(a * b[0], 0, len(b) - 1))
