"""The coarse loss and the two fine ones."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.data.pair import Pair
from eloftr_jax.model import ablations, refine
from eloftr_jax.model.coarse import mutual_cells, score_cells
from eloftr_jax.model.config import CELL, Mode, ModelConfig
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.functional import Weights
from eloftr_jax.model.network import EfficientLoFTR
from eloftr_jax.ops.precision import einsum
from eloftr_jax.ops.scores import Scores, take
from eloftr_jax.training.config import LossConfig
from eloftr_jax.training.supervision import Truth, coarse_truth, fine_truth, ruled_out, shares, soft_coarse_truth

Metrics = dict[str, Float[Array, ""]]


def loss(
    weights: Weights, batch: Pair, config: LossConfig = LossConfig(), mode: Mode = Mode(train=True), padded: bool = True
) -> tuple[Float[Array, ""], tuple[Metrics, Weights]]:
    """The total, its parts, and the weights with their batch statistics updated.

    Under `mode.axis_name`, the mean of the devices' results is the loss of the whole batch.
    `padded=False` promises that every image fills its bucket, which saves the masking.
    """
    images = [view.image.astype(jnp.float32) / 255 for view in (batch.view0, batch.view1)]
    sizes = [view.size if padded else None for view in (batch.view0, batch.view1)]
    (d0, d1), updated = EfficientLoFTR(weights.config, mode).apply(
        weights.variables, *images, *sizes, mutable=["batch_stats"]
    )
    metrics = _descriptor_losses(weights.config, config, d0, d1, batch, mode)
    total = (
        config.coarse_weight * metrics["coarse"]
        + config.pixel_weight * metrics["pixel"]
        + config.subpixel_weight * metrics["subpixel"]
        + config.false_match_weight * metrics["false_match"]
    )
    return total, ({"loss": total, **metrics}, Weights(weights.config, {**weights.variables, **updated}))


def _descriptor_losses(
    model: ModelConfig, config: LossConfig, d0: Descriptors, d1: Descriptors, batch: Pair, mode: Mode
) -> Metrics:
    def mean(values: Float[Array, "..."], weight: Array, among: Bool[Array, "..."] | None = None) -> Float[Array, ""]:
        count = (weight if among is None else among).sum().astype(values.dtype)
        devices = jax.lax.axis_size(mode.axis_name) if mode.axis_name else 1
        count = jax.lax.psum(count, mode.axis_name) if mode.axis_name else count
        return jnp.where(weight > 0, weight * values, 0).sum() * devices / jnp.maximum(count, 1)

    # 1. Coarse: only the true entries of the dual softmax are ever formed.
    cells = jax.vmap(coarse_truth)(batch)
    scores = score_cells(model, d0, d1)
    every_cell = jnp.broadcast_to(jnp.arange(cells.valid.shape[1]), cells.valid.shape)
    if config.soft_targets:
        coarse = mean(*_soft_coarse(scores, batch, backward=False)) + mean(*_soft_coarse(scores, batch, backward=True))
    else:
        coarse = mean(_focal(config, scores.at(every_cell, cells.index1), cells), cells.valid)

    predicted = mutual_cells(model, scores, d0, d1, model.threshold)
    wrong = predicted.valid & jax.vmap(ruled_out)(batch, predicted.cell1)
    false_match = mean(-jnp.log1p(-0.99 * predicted.confidence), wrong, among=cells.valid | wrong)

    # 2. Fine, on a sample of windows.
    choose = jax.vmap(_choose_windows, in_axes=(None, 0, 0, 0, 0))
    cell0, cell1, used = choose(config, jnp.asarray(batch.seed), predicted.cell1, predicted.valid, cells)
    pixels = jax.vmap(fine_truth)(batch, cell0, cell1)
    supervised = pixels.valid & used[..., None]

    def fine(d0: Descriptors, d1: Descriptors) -> Metrics:
        windows = refine.windows(model, d0, d1, cell0, cell1)
        if model.ablation.refinement == "expectation":
            miss = (
                ablations.expectation(model, *windows)[1][:, :, None]
                - refine.pixel_offsets(pixels.index1)
                - pixels.residual
            )
            centre = supervised & (jnp.arange(CELL**2) == ablations.CENTRE_PIXEL)
            return {"pixel": jnp.zeros(()), "subpixel": mean(jnp.square(miss).sum(axis=-1), centre)}
        log_p = refine.pixel_log_confidence(model, *windows)
        first, start = _pixel_loss(config, log_p, pixels), pixels
        weight = supervised & (model.ablation.refinement == "two_stage")
        if config.soft_targets:
            start = _as_predicted(jax.lax.stop_gradient(log_p), pixels)
            weight = weight * jnp.exp(-jax.lax.stop_gradient(first))
        return {"pixel": mean(first, supervised), "subpixel": mean(_subpixel_loss(model, *windows, start), weight)}

    # With nothing to use them, the compiler drops the fine features too.
    unused = {"pixel": jnp.zeros(()), "subpixel": jnp.zeros(())}
    wanted = config.pixel_weight or config.subpixel_weight
    return {
        "coarse": coarse,
        **((jax.checkpoint(fine) if mode.remat else fine)(d0, d1) if wanted else unused),
        "false_match": false_match,
        "coarse_accuracy": mean(1.0 * (take(scores.best_row, cells.index1) == every_cell), cells.valid),
    }


def _soft_coarse(scores: Scores, batch: Pair, backward: bool) -> tuple[Float[Array, "b n"], Bool[Array, "b n"]]:
    """The cross-entropy of each row's softmax, or of each column's."""
    other, share, seen = jax.vmap(lambda pair: soft_coarse_truth(pair, backward))(batch)
    other = other.reshape(len(other), -1)
    own = jnp.broadcast_to(jnp.arange(other.shape[1]) // 4, other.shape)
    score, norm = (
        (scores.raw(other, own), scores.column_norm) if backward else (scores.raw(own, other), scores.row_norm)
    )
    return (share * (norm[..., None] - score.reshape(share.shape))).sum(axis=-1), seen


def _pixel_loss(config: LossConfig, log_p: Float[Array, "b m 64 100"], truth: Truth) -> Float[Array, "b m 64"]:
    if not config.soft_targets:
        return _focal(
            config, (jax.nn.one_hot(refine.widened(truth.index1), refine.WIDE**2) * log_p).sum(axis=-1), truth
        )
    # The shares are a product of one factor for each axis.
    position = jnp.stack([truth.index1 % CELL, truth.index1 // CELL], axis=-1) + 1 + truth.residual
    x, y = jnp.unstack(shares((jnp.arange(refine.WIDE) - position[..., None])[..., None]), axis=-2)
    return -((y[..., :, None] * x[..., None, :]).reshape(log_p.shape) * log_p).sum(axis=-1)


def _as_predicted(log_p: Float[Array, "b m 64 100"], truth: Truth) -> Truth:
    """The truth as seen from the pixel near it that stage 1 prefers, so that stage 2 learns to mend near misses."""
    true = jnp.stack([truth.index1 % CELL, truth.index1 // CELL], axis=-1)
    near = jnp.clip(true[..., None, :] + jnp.stack(jnp.divmod(jnp.arange(9), 3), axis=-1) - 1, 0, CELL - 1)
    near = near[..., 1] * CELL + near[..., 0]
    best = jnp.take_along_axis(log_p, refine.widened(near), axis=-1, mode="clip").argmax(axis=-1, keepdims=True)
    index1 = jnp.take_along_axis(near, best, axis=-1, mode="clip")[..., 0]
    residual = truth.residual + refine.pixel_offsets(truth.index1) - refine.pixel_offsets(index1)
    return Truth(index1, jnp.clip(residual, -1, 1), truth.valid)


def _subpixel_loss(
    model: ModelConfig, window0: refine.Window, window1: refine.Window, truth: Truth
) -> Float[Array, "b m 64"]:
    products = einsum("bmic,bmjc->bmij", window0.subpixel, window1.subpixel)
    around = jnp.take_along_axis(products, refine.subpixel_neighbours(model, truth.index1), axis=-1, mode="clip")
    return jnp.square(refine.subpixel_offset(model, around) - truth.residual).sum(axis=-1)


def _focal(config: LossConfig, log_p: Float[Array, "*n"], truth: Truth) -> Float[Array, "*n"]:
    """A truth that falls between grid points counts for less."""
    if config.probability_floor:
        log_p = jnp.clip(log_p, math.log(config.probability_floor), math.log1p(-config.probability_floor))
    focus = jnp.maximum(-jnp.expm1(log_p), 0) ** config.focal_gamma if config.focal_gamma else 1
    return -config.focal_alpha * focus * log_p * (1 - 2 * jnp.abs(truth.residual)).prod(axis=-1)


def _choose_windows(
    config: LossConfig, seed: Int[Array, ""], predicted1: Int[Array, " n"], predicted: Bool[Array, " n"], truth: Truth
) -> tuple[Int[Array, " m"], Int[Array, " m"], Bool[Array, " m"]]:
    """Random predicted matches, then random true ones, repeated if there are too few."""
    slot = jnp.arange(math.ceil(config.window_share * len(predicted)))
    luck = jax.random.uniform(jax.random.key(seed), (2, len(predicted)), jnp.float32)
    from_prediction = slot < jnp.minimum(predicted.sum(), len(slot) - config.min_true_windows)
    predicted_cell = jnp.argsort(luck[0] - predicted)[slot]
    true_cell = jnp.argsort(luck[1] - truth.valid)[slot % jnp.maximum(truth.valid.sum(), 1)]
    return (
        jnp.where(from_prediction, predicted_cell, true_cell),
        jnp.where(from_prediction, predicted1[predicted_cell], truth.index1[true_cell]),
        from_prediction | truth.valid[true_cell],
    )
