"""Scenes in which most matches fit a simpler model, and so say nothing of the epipole."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from eloftr_jax.geometry.algebra import Matrix, Vector, cross, skew_times, times
from eloftr_jax.geometry.models import FUNDAMENTAL, HOMOGRAPHY, POSE, TURN, Points, sampson, transfer
from eloftr_jax.geometry.ransac import best_guesses
from eloftr_jax.geometry.refit import refit
from eloftr_jax.geometry.support import beats_chance, chance

# In thresholds: noise alone does not take a match this far from where a homography puts it.
_PARALLAX = 4


def off_plane_guesses(key: PRNGKeyArray, points: Points, samples: int) -> Float[Array, "3 3 k"]:
    """Fundamental matrices from the main plane and two matches off it. Seven drawn at random would all lie on it."""
    first, second = jax.random.split(key)
    loose = points._replace(units=points.units / 2)
    H = best_guesses(HOMOGRAPHY, first, loose, max(samples // 16, 8), wanted=1)[0][..., 0]
    H = refit(HOMOGRAPHY, H, loose, jnp.array([3, 2, 1.5, 1.5], H.dtype))

    def solve(x0: Float[Array, "3 2 s"], x1: Float[Array, "3 2 s"]) -> Float[Array, "3 3 1 s"]:
        lines = cross(times(H[..., None], x0), x1)
        epipole = cross(lines[:, 0], lines[:, 1])
        # One match drawn twice gives NaN, which scores nothing. A matrix of zeros would fit every match.
        return skew_times(epipole / jnp.abs(epipole).max(axis=0), H[..., None])[:, :, None]

    off = points._replace(weight=points.weight * (_squared(H, points) > _PARALLAX**2))
    return best_guesses(FUNDAMENTAL._replace(sample=2, solve=solve), second, off, samples // 2, wanted=4)[0]


def as_turn(pose: tuple[Matrix, Vector], points: Points, inliers: Bool[Array, " n"]) -> tuple[Matrix, Bool[Array, ""]]:
    """The mere turn that fits best, and whether the matches show parallax beyond it: a few much, or all a little."""
    start = jnp.where(jnp.isfinite(pose[0]).all(), pose[0], jnp.eye(3, dtype=pose[0].dtype))
    R = refit(TURN, start, points, jnp.array([8, 3, 2], start.dtype))
    E, squared, real = POSE.matrix(pose), _squared(R, points), points.weight > 0
    far = real & (squared > _PARALLAX**2)
    some_much = beats_chance((far & inliers).sum(), far.sum(), chance(POSE, E, points), 2)
    # Noise alone moves a match four times as far from the turn as from its epipolar line, in the mean square.
    near = inliers & ~far
    across = jnp.where(near, jnp.square(sampson(E, points)[0]) + 1e-4, 0).sum()
    all_a_little = jnp.where(near, squared, 0).sum() > 4 * across * (2.5 + 30 / jnp.maximum(near.sum(), 1))
    return R, some_much | all_a_little | (2 * near.sum() < inliers.sum())


def _squared(H: Matrix, points: Points) -> Float[Array, " n"]:
    return jnp.square(transfer(H, points)).sum(axis=0)
