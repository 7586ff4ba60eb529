"""RANSAC with static shapes: many guesses are scored on a few matches, and ever fewer on ever more."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from eloftr_jax.geometry.algebra import unit
from eloftr_jax.geometry.models import Model, Points
from eloftr_jax.geometry.refit import closeness, refit, with_derivative

# All guesses meet the first number of matches. The best of them meet the second, and the best of those are refitted.
_GLANCE, _LOOK = 128, 768
_KEPT, _REFITTED = 96, 12
_ROUGH_STEPS, _LAST_STEPS = 10, 16


def ransac(model: Model, key: PRNGKeyArray, given: Points, samples: int) -> tuple[Any, Bool[Array, " n"], Array]:
    """The model's state, its inliers, and whether they fix it. If not, the state is the neutral one."""
    points, (shuffle, draw) = jax.lax.stop_gradient(given), jax.random.split(key)
    dtype, slots, count = points.weight.dtype, len(points.weight), (points.weight > 0).sum()
    order = jnp.lexsort((jax.random.bits(shuffle, (slots,), jnp.uint32), -points.weight))

    def some(wanted: int) -> Points:
        rank = jnp.arange(size := min(wanted, slots))
        index = order[rank * jnp.maximum(count, size) // size]
        return Points(points.x0[:, index], points.x1[:, index], points.weight[index], points.units)

    chosen = order[_ranks(draw, model.sample, samples, count)]
    guesses = unit(model.solve(points.x0[:, chosen], points.x1[:, chosen]).reshape(3, 3, -1), 2)
    for subset, kept in ((some(_GLANCE), _KEPT), (some(_LOOK), _REFITTED)):
        scores = _score(model.residuals(guesses[..., None], subset) / 1.5, subset.weight > 0)
        guesses = guesses[..., jax.lax.top_k(scores, min(kept, len(scores)))[1]]

    def improved(guess: Array) -> tuple[Any, Array]:
        state = refit(model, model.start(guess, subset), subset, jnp.geomspace(4, 1, _ROUGH_STEPS, dtype=dtype))
        near = closeness(model.residuals(model.matrix(state), points))
        return state, jnp.nansum(near, where=_eligible(model, state, points))

    states, scores = jax.vmap(improved, -1)(guesses)
    state = refit(model, jax.tree.map(lambda x: x[scores.argmax()], states), points, jnp.ones(_LAST_STEPS, dtype))
    miss = jnp.square(model.residuals(model.matrix(state), points)).sum(axis=0)
    inliers = _eligible(model, state, points) & (miss < 1)
    valid = jnp.stack([_are_spread(x[:2] * units[:, None], inliers, model.fewest) for x, units in _sides(points)]).all()
    state = jax.tree.map(lambda x, neutral: jnp.where(valid, x, neutral.astype(dtype)), state, model.neutral())
    return with_derivative(model, state, given, valid), inliers & valid, valid


def _sides(points: Points) -> list[tuple[Array, Array]]:
    return [(points.x0, points.units[0]), (points.x1, points.units[1])]


def _ranks(key: PRNGKeyArray, size: int, samples: int, count: Int[Array, ""]) -> Int[Array, "size samples"]:
    """The first quarter draws from a growing number of the most confident, and the rest from all."""
    share = jnp.minimum(jnp.arange(samples) * 4 / samples, 1)
    pool = jnp.minimum(30 * (count / 30) ** share + 0.5, count).astype(jnp.int32)
    return (jax.random.uniform(key, (size, samples), jnp.float32) * pool).astype(jnp.int32)


def _eligible(model: Model, state: Any, points: Points) -> Bool[Array, " n"]:
    return (points.weight > 0) & model.possible(state, points)


def _score(residuals: Float[Array, "c ... n"], counted: Bool[Array, " n"]) -> Float[Array, "..."]:
    """MSAC's: an inlier counts for more the nearer it is. NaN counts for nothing."""
    squared = sum(map(jnp.square, residuals))
    return jnp.where(counted & (squared < 1), 1 - squared, 0).sum(axis=-1)


def _are_spread(x: Float[Array, "2 n"], used: Bool[Array, " n"], fewest: int) -> Bool[Array, ""]:
    """Whether `fewest` of these points lie over a threshold apart, and whether they are off one line by that much."""

    def strike(left: Array, _: None) -> tuple[Array, Array]:
        return left & (jnp.square(x - x[:, left.argmax(), None]).sum(axis=0) > 1), left.any()

    def across(used: Array) -> Array:
        u, v = jnp.where(used, x - jnp.where(used, x, 0).sum(axis=1, keepdims=True) / jnp.maximum(used.sum(), 1), 0)
        angle = jnp.arctan2(2 * (u * v).sum(), (u * u - v * v).sum()) / 2
        return jnp.abs(v * jnp.cos(angle) - u * jnp.sin(angle))

    distinct = jax.lax.scan(strike, used, length=fewest)[1][-1]
    for _ in range(2):  # A model that a line leaves free can take in a stray match or two.
        used &= (jnp.arange(len(used)) != across(used).argmax()) | (used.sum() <= fewest + 2)
    return distinct & (jnp.square(across(used)).sum() > used.sum())
