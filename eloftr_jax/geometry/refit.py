"""A robust least-squares fit to all matches, and the derivative of its optimum."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax.geometry import algebra
from eloftr_jax.geometry.models import Model, Points
from eloftr_jax.ops.precision import einsum

# Relative to the curvature. It holds still what the matches leave free, as a plane does of a fundamental matrix.
_DAMPING = 1e-6


def closeness(residuals: Float[Array, "c n"]) -> Float[Array, " n"]:
    """Welsch's loss, negated, and so also its weight. A longer tail would let near outliers bend a fit to a plane."""
    return jnp.exp(-2 * jnp.square(residuals).sum(axis=0))


def refit(model: Model, state: Any, points: Points, scales: Float[Array, " steps"]) -> Any:
    """Gauss-Newton steps towards the greatest closeness. Each has its own scale, in thresholds."""

    def step(state: Any, scale: Array) -> tuple[Any, None]:
        move, zero = model.mover(state), jnp.zeros(model.freedom, scale.dtype)
        miss, slope_along = jax.linearize(lambda step: model.residuals(model.matrix(move(step)), points), zero)
        slopes = jax.vmap(slope_along)(jnp.eye(model.freedom, dtype=scale.dtype))
        weight = points.weight * model.possible(state, points) * closeness(miss / scale)
        sums = einsum("icn,jcn->ij", slopes * weight, jnp.concatenate([slopes, miss[None]]))
        change = -algebra.solve(_damped(sums[:, :-1]), sums[:, -1:])[:, 0]
        return move(jnp.where(jnp.isfinite(change).all(), change, 0)), None

    return jax.lax.scan(step, state, scales)[0]


def with_derivative(model: Model, state: Any, points: Points, valid: Bool[Array, ""]) -> Any:
    """`state`, which minimises the loss at scale 1, moving with the points as that minimum does."""
    move, zero = model.mover(state), jnp.zeros(model.freedom, points.weight.dtype)
    possible = model.possible(state, points)

    def loss(step: Array, points: Points) -> Float[Array, ""]:
        return -(points.weight * possible * closeness(model.residuals(model.matrix(move(step)), points))).sum()

    # By the implicit function theorem: a Newton step whose value is zero, and whose derivative is not.
    curvature = jax.hessian(loss)(zero, jax.lax.stop_gradient(points))
    inverse = algebra.solve(_damped(curvature), jnp.eye(model.freedom, dtype=zero.dtype))
    inverse = jnp.where(valid & jnp.isfinite(inverse).all(), inverse, 0)
    return move(-algebra.combine(_only_derivative(jax.grad(loss)(zero, points)), inverse))


@jax.custom_jvp
def _only_derivative(x: Array) -> Array:
    """Zero, so that a program without gradients computes nothing for them."""
    return jnp.where(False, x, 0)  # `vmap` needs it to be mapped as its tangent is.


_only_derivative.defjvps(lambda tangent, _, x: tangent)


def _damped(curvature: Float[Array, "p p"]) -> Float[Array, "p p"]:
    return curvature + jnp.diag(_DAMPING * jnp.diag(curvature) + 1e-3 * _DAMPING * jnp.trace(curvature))
