"""Losses that are not in the paper. `LossConfig` says what each is for."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax import geometry
from eloftr_jax.data.pair import Pair
from eloftr_jax.data.truth import Truth, Warp, has_pose, ruled_out, shares, soft_coarse_truth, steps_around
from eloftr_jax.model import refine
from eloftr_jax.model.config import CELL
from eloftr_jax.ops.chunks import take
from eloftr_jax.ops.scores import Scores
from eloftr_jax.training.outputs import Outputs

# A pick counts as right within about this many pixels. The floor bounds what a wrong label can do.
_PICK_RADIUS, _PICK_FLOOR = 0.65, 0.01
# In pixels from its epipolar line: a match is taken as right within the first, and as wrong beyond the second.
_ON_LINE, _OFF_LINE = 1.0, 8.0


def epipolar_loss(outputs: Outputs, batch: Pair) -> Float[Array, ""]:
    """Draws matches to their epipolar lines, and teaches the confidence which are on them. It needs no depth."""
    found, posed = outputs.matches, has_pose(batch)
    T = jnp.where(posed[:, None, None], batch.T_0to1, jnp.eye(4).at[0, 3].set(1))
    F = geometry.fundamental_of(T[:, :3, :3], T[:, :3, 3], jnp.asarray(batch.view0.K), jnp.asarray(batch.view1.K))
    miss = geometry.sampson_error(F, found.keypoints0, found.keypoints1)
    position, p = jnp.log1p(jnp.square(jnp.minimum(miss, _OFF_LINE) / _ON_LINE)), 0.01 + 0.98 * found.confidence
    confidence = -jnp.log(jnp.select([miss < _ON_LINE, miss > _OFF_LINE], [p, 1 - p], 1))
    return outputs.mean(position + confidence, found.valid & posed[:, None])


def false_match_loss(outputs: Outputs, batch: Pair, cells: Truth) -> Float[Array, ""]:
    wrong = outputs.cells.valid & jax.vmap(ruled_out)(batch, outputs.cells.cell1)
    return outputs.mean(-jnp.log1p(-0.99 * outputs.cells.confidence), wrong, among=cells.valid | wrong)


def soft_coarse_loss(scores: Scores, batch: Pair, backward: bool) -> tuple[Float[Array, "b n"], Bool[Array, "b n"]]:
    """The cross-entropy of each row's softmax, or of each column's."""
    other, share, seen = jax.vmap(lambda pair: soft_coarse_truth(pair, backward))(batch)
    own, others, norm = (
        (scores.f1, scores.f0, scores.column_norm) if backward else (scores.f0, scores.f1, scores.row_norm)
    )
    # The scores' mean is the score of the descriptors' mean.
    target = sum(share[..., k, None] * take(others, other[..., k]) for k in range(share.shape[-1]))
    return share.sum(axis=-1) * norm - scores.scale * (own * target).sum(axis=-1), seen


def soft_pixel_loss(log_p: Float[Array, "b m 64 100"], truth: Truth) -> Float[Array, "b m 64"]:
    # The shares are a product of one factor for each axis.
    position = jnp.stack([truth.index1 % CELL, truth.index1 // CELL], axis=-1) + 1 + truth.residual
    x, y = jnp.unstack(shares((jnp.arange(refine.WIDE) - position[..., None])[..., None]), axis=-2)
    return -((y[..., :, None] * x[..., None, :]).reshape(log_p.shape) * log_p).sum(axis=-1)


def pick_loss(log_p: Float[Array, "b m 64 100"], truth: Warp) -> Float[Array, "b m"]:
    """Pairs are drawn by their squared confidence, which stands in for taking the best."""
    steps = jnp.arange(refine.WIDE) - 1
    x, y = jnp.unstack(jnp.exp(-jnp.square((steps - truth.points[..., None]) / _PICK_RADIUS)), axis=-2)
    inner = jnp.pad(jnp.ones((CELL, CELL), bool), 1).ravel()
    logits = jnp.where(inner & truth.known[..., None], 2 * log_p, -1e30)
    odds = jnp.exp(logits - jax.lax.stop_gradient(logits.max(axis=(2, 3), keepdims=True)))
    right = (y[..., :, None] * x[..., None, :]).reshape(log_p.shape)
    return -jnp.log((odds * right).sum(axis=(2, 3)) / odds.sum(axis=(2, 3)) + _PICK_FLOOR)


def as_predicted(log_p: Float[Array, "b m 64 100"], truth: Truth) -> Truth:
    """The truth as seen from the pixel near it that stage 1 prefers, so that stage 2 learns to mend near misses."""
    x, y = steps_around(truth.index1)
    inner = jnp.pad(jnp.ones((CELL, CELL), bool), 1).ravel()
    best = jnp.where(inner & (jnp.abs(x - 1) <= 1) & (jnp.abs(y - 1) <= 1), log_p, -jnp.inf).argmax(axis=-1)
    index1 = (best // refine.WIDE - 1) * CELL + best % refine.WIDE - 1
    residual = truth.residual + refine.pixel_offsets(truth.index1) - refine.pixel_offsets(index1)
    return Truth(index1, jnp.clip(residual, -1, 1), truth.valid)
