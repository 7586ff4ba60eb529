"""The loss of the consensus stage. It trains that stage alone, on both directions of each pair."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from eloftr_jax.data.pair import Pair
from eloftr_jax.model.candidates import Candidates, best_candidates
from eloftr_jax.model.config import CELL
from eloftr_jax.model.consensus import Verdict, judge
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.functional import Weights
from eloftr_jax.ops import padding
from eloftr_jax.training.supervision import depth_at, warp

# In pixels: the error that halves a match's worth, and the one at which its confidence should be a half.
_SHARP, _RIGHT = 0.3, 2.0
# Bounds what a match that is lost anyway can cost.
_FLOOR = 0.03
_EARLY_ROUNDS = 0.15

# The weighted mean of values over the whole batch.
Mean = Callable[[Array, Array], Float[Array, ""]]


def consensus_loss(weights: Weights, d0: Descriptors, d1: Descriptors, batch: Pair, mean: Mean) -> Float[Array, ""]:
    d0, d1 = jax.lax.stop_gradient((d0, d1))
    total = jnp.zeros(())
    for backward, own, given in zip((False, True), (d0, d1), best_candidates(weights.config, d0, d1), strict=True):
        extent = padding.shrink(own.size, CELL)
        verdicts = judge(weights.config, weights.variables["params"], given, extent)
        *early, last = jax.vmap(partial(_cell_losses, backward=backward))(batch, given, verdicts)
        total += mean(last + _EARLY_ROUNDS * sum(early), padding.inside(extent, own.coarse.shape)) / 2
    return total


def _cell_losses(pair: Pair, given: Candidates, verdicts: list[Verdict], backward: bool) -> list[Float[Array, "h w"]]:
    """For each round: a robust loss on the position, and a cross-entropy on the confidence."""
    points0, target = given.points0, pair.view0 if backward else pair.view1
    truth = warp(pair, points0, backward)
    # Errors count as if shared between the images, as a pose's estimator counts them.
    across, down = (4 * (warp(pair, points0 + step, backward).points - truth.points) for step in jnp.eye(2) / 4)
    area = jnp.clip(jnp.abs(across[..., 0] * down[..., 1] - across[..., 1] * down[..., 0]), 1 / 16, 16)
    # Where the other view has no depth, a point may or may not be hidden.
    in_view = ((truth.points >= 0) & (truth.points < jnp.asarray(target.size)[::-1])).all(axis=-1)
    judged = truth.known & ~(in_view & (depth_at(target, truth.points) == 0))

    def of_round(verdict: Verdict) -> Float[Array, "h w"]:
        squared = jnp.square(verdict.points1 - truth.points).sum(axis=-1) * 2 / (1 + area)
        position = -jnp.log(1 / (1 + jnp.sqrt(squared + 0.01) / _SHARP) + _FLOOR)
        right = jax.lax.stop_gradient(truth.visible / (1 + jnp.square(squared / _RIGHT**2)))
        return truth.visible * position + judged * optax.sigmoid_binary_cross_entropy(verdict.logit, right)

    return [of_round(verdict) for verdict in verdicts]
