"""The loss of the consensus stage. It trains that stage alone, on both directions of each pair."""

from functools import partial

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from eloftr_jax.errors import require
from eloftr_jax.projects.bundled.dense import flow
from eloftr_jax.projects.bundled.dense.candidates import Candidates, best_candidates
from eloftr_jax.projects.bundled.dense.consensus import Verdict, judge
from eloftr_jax.toolkit import CELL, Outputs, Pair, depth_at, padding, warp

# In pixels: the error that halves a match's worth, and the one at which its confidence should be a half.
_SHARP, _RIGHT = 0.3, 2.0
# The same for a fit, which polish only starts from.
_FIT_SHARP, _FIT_RIGHT = 1.5, 4.0
# The weight of a match's loss beside its fit's, and the most that a far view's cell can weigh.
_MATCH_SHARE, _MOST_RARITY = 0.5, 6
# Bounds what a match that is lost anyway can cost.
_FLOOR = 0.03
_EARLY_ROUNDS = 0.15


def consensus_loss(outputs: Outputs, batch: Pair) -> Float[Array, ""]:
    config, params, mean = outputs.weights.config, outputs.weights.variables["params"], outputs.mean
    require(
        "loss.consensus_weight",
        {"the network has no such stage; `model.consensus` gives it one": bool(config.consensus)},
    )
    given = best_candidates(config, *jax.lax.stop_gradient(outputs.descriptors))
    sizes, total = [jnp.asarray(view.size) for view in (batch.view0, batch.view1)], jnp.zeros(())
    both = judge(config, params, given, sizes)
    for backward, own, size, verdicts in zip((False, True), given, sizes, both, strict=True):
        losses = partial(_cell_losses, backward=backward, of_fit=bool(config.exchanges))
        *early, last = jax.vmap(losses)(batch, own, verdicts)
        total += mean(last + _EARLY_ROUNDS * sum(early), padding.inside(padding.shrink(size, CELL), last.shape)) / 2
    return total


def _cell_losses(
    pair: Pair, given: Candidates, verdicts: list[Verdict], backward: bool, of_fit: bool
) -> list[Float[Array, "h w"]]:
    """For each round: a robust loss on the position, and a cross-entropy on the confidence. `of_fit` adds the fit's."""
    points0, target = given.points0, pair.view0 if backward else pair.view1
    truth = warp(pair, points0, backward)
    across, down = (4 * (warp(pair, points0 + step, backward).points - truth.points) for step in jnp.eye(2) / 4)
    area = jnp.abs(across[..., 0] * down[..., 1] - across[..., 1] * down[..., 0])
    # Where the other view has no depth, a point may or may not be hidden.
    in_view = ((truth.points >= 0) & (truth.points < jnp.asarray(target.size)[::-1])).all(axis=-1)
    judged = truth.known & ~(in_view & (depth_at(target, truth.points) == 0))

    def of_match(verdict: Verdict) -> Float[Array, "h w"]:
        # Errors count as if shared between the images, as a pose's estimator counts them.
        squared = jnp.square(verdict.points1 - truth.points).sum(axis=-1) * 2 / (1 + jnp.clip(area, 1 / 16, 16))
        position = -jnp.log(1 / (1 + jnp.sqrt(squared + 0.01) / _SHARP) + _FLOOR)
        right = jax.lax.stop_gradient(truth.visible / (1 + jnp.square(squared / _RIGHT**2)))
        return truth.visible * position + judged * optax.sigmoid_binary_cross_entropy(verdict.logit, right)

    if not of_fit:
        return [of_match(verdict) for verdict in verdicts]
    own = warp(pair, flow.grid((1, *area.shape), CELL), backward)
    # A far view has few cells that the other shows, and all depends on them.
    rarity = jnp.clip((own.visible.mean() + 1e-6) ** -0.5, 1, _MOST_RARITY)

    def of_own_fit(verdict: Verdict) -> Float[Array, "h w"]:
        # Errors count in the pixels of the farther view, where polish has to find them.
        squared = jnp.square(verdict.fit - own.points).sum(axis=-1) / jnp.clip(area, 1, 49)
        position = -jnp.log(1 / (1 + jnp.sqrt(squared + 0.01) / _FIT_SHARP) + _FLOOR)
        right = jax.lax.stop_gradient(own.visible / (1 + jnp.square(squared / _FIT_RIGHT**2)))
        confidence = optax.sigmoid_binary_cross_entropy(verdict.fit_logit, right)
        return jnp.where(own.visible, rarity * (position + confidence), judged * confidence)

    return [_MATCH_SHARE * of_match(verdict) + of_own_fit(verdict) for verdict in verdicts]
