"""RANSAC with static shapes: many guesses are scored on a few matches, and ever fewer on ever more."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from eloftr_jax.geometry.algebra import unit
from eloftr_jax.geometry.models import Model, Points
from eloftr_jax.geometry.refit import closeness, refit

# All guesses meet the first number of matches. The best of them meet the second, and the best of those are refitted.
_GLANCE, _LOOK = 128, 768
_KEPT, _REFITTED = 96, 12
_ROUGH_STEPS, _LAST_STEPS = 10, 16


def ransac(
    model: Model, key: PRNGKeyArray, points: Points, samples: int, more: Float[Array, "3 3 k"] | None = None
) -> Any:
    """The model's best state. `more` are guesses that go straight to the refits."""
    guesses, subset = best_guesses(model, key, points, samples)
    guesses = guesses if more is None else jnp.concatenate([guesses, more], axis=-1)
    dtype = points.weight.dtype

    def improved(guess: Array) -> tuple[Any, Array]:
        state = refit(model, model.start(guess, subset), subset, jnp.geomspace(4, 1, _ROUGH_STEPS, dtype=dtype))
        near = closeness(model.residuals(model.matrix(state), points))
        return state, jnp.nansum(near, where=_eligible(model, state, points))

    states, scores = jax.vmap(improved, -1)(guesses)
    return refit(model, jax.tree.map(lambda x: x[scores.argmax()], states), points, jnp.ones(_LAST_STEPS, dtype))


def best_guesses(
    model: Model, key: PRNGKeyArray, points: Points, samples: int, wanted: int = _REFITTED
) -> tuple[Float[Array, "3 3 k"], Points]:
    """From minimal samples, the best first; and the matches that they were last scored on."""
    (shuffle, draw), slots, count = jax.random.split(key), len(points.weight), (points.weight > 0).sum()
    order = jnp.lexsort((jax.random.bits(shuffle, (slots,), jnp.uint32), -points.weight))

    def some(wanted: int) -> Points:
        rank = jnp.arange(size := min(wanted, slots))
        index = order[rank * jnp.maximum(count, size) // size]
        return Points(points.x0[:, index], points.x1[:, index], points.weight[index], points.units)

    chosen = order[_ranks(draw, model.sample, samples, count)]
    guesses = unit(model.solve(points.x0[:, chosen], points.x1[:, chosen]).reshape(3, 3, -1), 2)
    for subset, kept in ((some(_GLANCE), _KEPT), (some(_LOOK), wanted)):
        scores = _score(model.residuals(guesses[..., None], subset) / 1.5, subset.weight > 0)
        guesses = guesses[..., jax.lax.top_k(scores, min(kept, len(scores)))[1]]
    return guesses, subset


def inliers_of(model: Model, state: Any, points: Points) -> Bool[Array, " n"]:
    miss = jnp.square(model.residuals(model.matrix(state), points)).sum(axis=0)
    return _eligible(model, state, points) & (miss < 1)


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
