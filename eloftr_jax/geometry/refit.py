"""A robust least-squares fit to all matches, and the derivative of its optimum."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax.geometry import algebra
from eloftr_jax.geometry.models import Model, Points
from eloftr_jax.ops.precision import einsum

# Relative to the curvature. It holds still what the matches leave free, as a plane does of a fundamental matrix.
_DAMPING = 1e-6
# The same for derivatives, which can afford far less.
_FREE = 1e-12


def closeness(residuals: Float[Array, "c n"]) -> Float[Array, " n"]:
    """Welsch's loss, negated, and so also its weight. A longer tail would let near outliers bend a fit to a plane."""
    return jnp.exp(-2 * jnp.square(residuals).sum(axis=0))


def refit(model: Model, state: Any, points: Points, scales: Float[Array, " steps"]) -> Any:
    """Gauss-Newton steps towards the greatest closeness. Each has its own scale, in thresholds."""

    def step(state: Any, scale: Array) -> tuple[Any, None]:
        move, (miss, slopes) = model.mover(state), _linearised(model, state, points)
        weight = points.weight * model.possible(state, points) * closeness(miss / scale)
        sums = einsum("icn,jcn->ij", slopes * weight, jnp.concatenate([slopes, miss[None]]))
        change = -algebra.solve(_damped(sums[:, :-1]), sums[:, -1:])[:, 0]
        return move(jnp.where(jnp.isfinite(change).all(), change, 0)), None

    return jax.lax.scan(step, state, scales)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative(model: Model, state: Any, points: Points, valid: Bool[Array, ""]) -> Any:
    """`state`, which minimises the loss at scale 1, moving with the points as that minimum does."""
    return model.mover(state)(jnp.zeros(model.freedom, points.weight.dtype))


@with_derivative.defjvp
def _moving(model: Model, primals: Any, tangents: Any) -> Any:
    """A rule, so that a program without gradients never traces it."""
    state, points, valid = primals
    return jax.jvp(lambda points: _newton_step(model, state, points, valid), (points,), (tangents[1],))


def _newton_step(model: Model, state: Any, points: Points, valid: Bool[Array, ""]) -> Any:
    move, zero = model.mover(state), jnp.zeros(model.freedom, points.weight.dtype)
    possible = model.possible(state, points)

    def loss(step: Array, points: Points) -> Float[Array, ""]:
        return -(points.weight * possible * closeness(model.residuals(model.matrix(move(step)), points))).sum()

    # Through a long lens, a turn and a shift move the points almost alike. Float32 can tell them apart in the slopes
    # but not in their products, so steps are taken in a basis whose slopes are orthonormal.
    still = jax.lax.stop_gradient(points)
    miss, slopes = _linearised(model, state, still)
    basis = _whitening((slopes * jnp.sqrt(still.weight * possible * closeness(miss))).reshape(model.freedom, -1))
    basis = jnp.where(valid & jnp.isfinite(basis).all(), basis, 0)

    def whitened(step: Array, points: Points) -> Float[Array, ""]:
        return loss(algebra.combine(step, basis), points)

    # By the implicit function theorem: a Newton step whose value is zero, and whose derivative is not.
    inverse = algebra.solve(_damped(jax.hessian(whitened)(zero, still)), jnp.eye(model.freedom, dtype=zero.dtype))
    inverse = jnp.where(valid & jnp.isfinite(inverse).all(), inverse, 0)
    step = -algebra.combine(jax.grad(whitened)(zero, points), inverse)
    return move(_only_derivative(algebra.combine(step, basis)))


def _linearised(model: Model, state: Any, points: Points) -> tuple[Float[Array, "c n"], Float[Array, "p c n"]]:
    """The residuals, and their slopes along each degree of freedom."""
    move, steps = model.mover(state), jnp.eye(model.freedom, dtype=points.weight.dtype)
    miss, slope_along = jax.linearize(lambda step: model.residuals(model.matrix(move(step)), points), 0 * steps[0])
    return miss, jax.vmap(slope_along)(steps)


def _whitening(rows: Float[Array, "p n"]) -> Float[Array, "p p"]:
    """The matrix that makes them orthonormal, by Gram-Schmidt. A row that the others span is left short."""
    count, least = len(rows), _FREE * jnp.square(rows).sum()
    index = jnp.arange(count)[:, None]

    def step(i: Array, both: Array) -> Array:
        row = both[i] * jax.lax.rsqrt(jnp.square(both[i, count:]).sum() + least)
        along = (both[:, count:] * row[count:]).sum(axis=1, keepdims=True)
        return jnp.where(index == i, row, both - (index > i) * along * row)

    return jax.lax.fori_loop(0, count, step, jnp.concatenate([jnp.eye(count, dtype=rows.dtype), rows], 1))[:, :count]


@jax.custom_jvp
def _only_derivative(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return jnp.where(False, x, 0)  # `vmap` needs it to be mapped as its tangent is.


_only_derivative.defjvps(lambda tangent, _, x: tangent)


def _damped(curvature: Float[Array, "p p"]) -> Float[Array, "p p"]:
    return curvature + jnp.diag(_DAMPING * jnp.diag(curvature) + 1e-3 * _DAMPING * jnp.trace(curvature))
