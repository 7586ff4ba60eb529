"""Whether matches support a model: each point counts once, and there must be more of them than chance gives."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax.geometry.models import Model, Points

# The log of how many models RANSAC and its refits may in effect try, over the chance of a false alarm that is allowed.
_MOST_TRIES, _RISK = 14.0, 5.0


def distinct(points: Points) -> Bool[Array, " n"]:
    """Of the matches that share a point in either image, to half a threshold, only the most confident."""
    slots = len(points.weight)
    x, y = jnp.unstack(jnp.floor(2 * _in_thresholds(points)).astype(jnp.int32), axis=1)
    cell = jnp.where(points.weight > 0, x * 46349 + y, jnp.iinfo(jnp.int32).max)
    index = jnp.broadcast_to(jnp.arange(slots), cell.shape)
    cell, _, index = jax.lax.sort((cell, jnp.broadcast_to(-points.weight, cell.shape), index), num_keys=2)
    later = jnp.pad(cell[:, 1:] == cell[:, :-1], ((0, 0), (1, 0)))
    return jnp.zeros(slots, jnp.int32).at[index].add(later.astype(jnp.int32)) == 0


def is_supported(model: Model, M: Array, points: Points, inliers: Bool[Array, " n"]) -> Bool[Array, ""]:
    """`M` is the model's matrix."""
    real = points.weight > 0
    spread = jax.vmap(lambda x: _are_spread(x, inliers, model.fewest))(_in_thresholds(points)).all()
    return spread & beats_chance(inliers.sum(), real.sum(), chance(model, M, points), model.sample)


def chance(model: Model, M: Array, points: Points) -> Float[Array, ""]:
    """That a random match is an inlier: by the area that the points cover, or by pairing them at random if that is
    more, as it is where they cluster."""
    real = points.weight > 0
    count, x = jnp.maximum(real.sum(), 1), _in_thresholds(points)
    mean = jnp.where(real, x, 0).sum(axis=2, keepdims=True) / count
    # The sides of the rectangle that has their variance.
    sides = jnp.sqrt(12 * jnp.where(real, jnp.square(x - mean), 0).sum(axis=2) / count + 1)
    by_area = (2 * 2**0.5 / sides.min(axis=1)).mean() if model.on_line else jnp.pi / sides[1].prod()
    other = (jnp.arange(len(real)) + 1 + count // 3) % jnp.maximum(
        jnp.where(real, jnp.arange(len(real)), 0).max() + 1, 1
    )
    both, misses = real & real[other], model.residuals(M, points._replace(x1=points.x1[:, other]))
    # Less two, which a handful of matches can give by luck.
    by_pairing = ((both & (jnp.square(misses).sum(axis=0) < 1)).sum() - 2) / jnp.maximum(both.sum(), 1)
    return jnp.clip(jnp.maximum(by_area, by_pairing), 1e-12, 0.99)


def beats_chance(inliers: Array, matches: Array, p: Float[Array, ""], sample: int) -> Bool[Array, ""]:
    """By Chernoff's bound on the binomial's tail, for the matches beyond a minimal sample, which always fits."""
    k, n = (jnp.maximum(x - sample, least).astype(p.dtype) for x, least in ((inliers, 0), (matches, 1)))
    surprise = jax.scipy.special.xlogy(k, k / (n * p)) + jax.scipy.special.xlogy(n - k, (n - k) / (n * (1 - p)))
    tries = jnp.log1p(n / jnp.arange(1, sample + 1, dtype=p.dtype)).sum()
    return (k > n * p) & (surprise > jnp.minimum(tries, _MOST_TRIES) + _RISK)


def _in_thresholds(points: Points) -> Float[Array, "images 2 n"]:
    return jnp.stack([points.x0[:2], points.x1[:2]]) * points.units[..., None]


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
