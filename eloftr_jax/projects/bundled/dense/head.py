"""Descriptors to matches by consensus, both ways: the view that shows a thing larger has more cells to tell by."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.errors import require
from eloftr_jax.projects.bundled.dense.candidates import Candidates, best_candidates
from eloftr_jax.projects.bundled.dense.consensus import Verdict, judge
from eloftr_jax.projects.bundled.dense.polish import polish
from eloftr_jax.projects.bundled.dense.wide_polish import mend_fit
from eloftr_jax.projects.bundled.pixels import images_of
from eloftr_jax.projects.bundled.sharp import sharp_enough
from eloftr_jax.toolkit import CELL, Descriptors, PaddedMatches, Threshold, Variant, Weights, padding, take


def dense_head(
    weights: Weights, d0: Descriptors, d1: Descriptors, *, variant: Variant = "full", threshold: Threshold = None
) -> PaddedMatches:
    """Consensus, and then polish if the weights have it."""
    config, params = weights.config, weights.variables["params"]
    require("", {"this head needs the full variant, and weights with consensus": config.has_consensus(variant)})

    def one_way(given: Candidates, verdict: Verdict, own: Descriptors, other: Descriptors) -> tuple[Array, ...]:
        if config.polish:
            images, sizes = images_of(own, other), (own.size, other.size)
            if config.wide_polish:
                verdict = mend_fit(config.polish, params, images, sizes, verdict)
            points0, points1, logit, real = polish(config.polish, params, images, sizes, verdict)
            peak = jnp.zeros_like(logit)  # Stage 1 has no say in these points.
        else:
            points0, points1, logit, peak = given.points0, verdict.points1, verdict.logit, given.peak[..., 0]
            real = padding.inside(padding.shrink(own.size, CELL), logit.shape)
        inner = real & _within(own, points0, config.border) & _within(other, points1, config.border)
        maps = points0, points1, jax.nn.sigmoid(logit), inner, peak
        return tuple(x.reshape(len(x), -1, *x.shape[3:]) for x in maps)

    given0, given1 = best_candidates(config, d0, d1)
    verdicts0, verdicts1 = judge(config, params, (given0, given1), (d0.size, d1.size))
    ways = (given0, verdicts0[-1], d0, d1), (given1, verdicts1[-1], d1, d0)
    if jax.tree.map(jnp.shape, ways[0]) == jax.tree.map(jnp.shape, ways[1]):  # One batch halves the program.
        joined = one_way(*jax.tree.map(lambda a, b: jnp.concatenate([a, b]), *ways))
        there, (back1, back0, *back) = zip(*(jnp.split(x, 2) for x in joined), strict=True)
    else:
        there, (back1, back0, *back) = one_way(*ways[0]), one_way(*ways[1])
    both = [jnp.concatenate(parts, axis=1) for parts in zip(there, (back0, back1, *back), strict=True)]
    winner, filled = _best_in_each_cell(PaddedMatches(both[0], both[1], both[2], both[3]), d0.coarse.shape[1:3])
    points0, points1, confidence, _, peak = (take(x, winner) for x in both)
    believed = filled & (confidence > (config.consensus_threshold if threshold is None else threshold))
    found = PaddedMatches(points0, points1, confidence, believed)
    return found.only(sharp_enough(config, d0, believed, peak))


def _cell_of(points: Float[Array, "*n 2"]) -> Int[Array, "*n 2"]:
    return jnp.floor(points / CELL + 0.5).astype(jnp.int32)


def _within(d: Descriptors, points: Float[Array, "b h w 2"], border: int) -> Bool[Array, "b h w"]:
    end = padding.known(padding.shrink(d.size, CELL), d.coarse.shape)[:, None, None, ::-1] - border
    return ((_cell_of(points) >= border) & (_cell_of(points) < end)).all(axis=-1)


def _best_in_each_cell(found: PaddedMatches, cells: tuple[int, ...]) -> tuple[Int[Array, "b n"], Bool[Array, "b n"]]:
    """For each cell of image 0: the first of its most confident matches, and whether it has any."""
    (column, row), (batch, total) = jnp.unstack(_cell_of(found.keypoints0), axis=-1), found.valid.shape
    # Flat scatters, since the ONNX converter has no others.
    slots = cells[0] * cells[1]
    slot = (jnp.where(found.valid, row * cells[1] + column, 0) + slots * jnp.arange(batch)[:, None]).ravel()
    confidence = jnp.where(found.valid, jax.lax.stop_gradient(found.confidence), -1).ravel()
    best = jnp.zeros(batch * slots, confidence.dtype).at[slot].max(confidence, mode="promise_in_bounds")
    number = jnp.where(confidence == best[slot], jnp.tile(jnp.arange(total), batch), total)
    winner = (
        jnp.full(batch * slots, total, number.dtype)
        .at[slot]
        .min(number, mode="promise_in_bounds")
        .reshape(batch, slots)
    )
    return jnp.minimum(winner, total - 1), winner < total
