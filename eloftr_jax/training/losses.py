"""The coarse loss and the two fine ones."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.data.pair import Pair
from eloftr_jax.heads.config import ModelConfig
from eloftr_jax.model import ablations, refine
from eloftr_jax.model.coarse import mutual_cells, score_cells
from eloftr_jax.model.config import CELL, Mode
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.functional import Weights
from eloftr_jax.model.network import EfficientLoFTR
from eloftr_jax.ops.chunks import take
from eloftr_jax.ops.precision import features_in
from eloftr_jax.ops.scores import Scores
from eloftr_jax.ops.windows import log_dual_softmax
from eloftr_jax.training.config import LossConfig
from eloftr_jax.training.consensus_loss import consensus_loss
from eloftr_jax.training.supervision import (
    Truth,
    Warp,
    coarse_truth,
    fine_positions,
    fine_truth,
    ruled_out,
    shares,
    soft_coarse_truth,
)

# A pick counts as right within about this many pixels. The floor bounds what a wrong label can do.
_PICK_RADIUS, _PICK_FLOOR = 0.65, 0.01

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
    with features_in(mode.precision):
        model = EfficientLoFTR(weights.config, mode)
        (d0, d1), updated = model.apply(weights.variables, *images, *sizes, mutable=["batch_stats"])
        metrics = _descriptor_losses(weights.config, config, d0, d1, batch, mode)
        if config.consensus_weight:
            metrics["consensus"] = consensus_loss(weights, d0, d1, batch, partial(_mean, mode))
    total = (
        config.coarse_weight * metrics["coarse"]
        + config.pixel_weight * metrics["pixel"]
        + config.subpixel_weight * metrics["subpixel"]
        + config.false_match_weight * metrics["false_match"]
        + config.pick_weight * metrics.get("pick", 0)
        + config.consensus_weight * metrics.get("consensus", 0)
    )
    return total, ({"loss": total, **metrics}, Weights(weights.config, {**weights.variables, **updated}))


def _mean(
    mode: Mode, values: Float[Array, "..."], weight: Array, among: Bool[Array, "..."] | None = None
) -> Float[Array, ""]:
    count = (weight if among is None else among).sum().astype(values.dtype)
    devices = jax.lax.axis_size(mode.axis_name) if mode.axis_name else 1
    count = jax.lax.psum(count, mode.axis_name) if mode.axis_name else count
    return jnp.where(weight > 0, weight * values, 0).sum() * devices / jnp.maximum(count, 1)


def _descriptor_losses(
    model: ModelConfig, config: LossConfig, d0: Descriptors, d1: Descriptors, batch: Pair, mode: Mode
) -> Metrics:
    mean = partial(_mean, mode)

    # 1. Coarse: only the true entries of the dual softmax are ever formed.
    cells = jax.vmap(coarse_truth)(batch)
    scores = score_cells(model, d0, d1, "full", model.threshold)
    every_cell = jnp.broadcast_to(jnp.arange(cells.valid.shape[1]), cells.valid.shape)
    if config.soft_targets:
        coarse = mean(*_soft_coarse(scores, batch, backward=False)) + mean(*_soft_coarse(scores, batch, backward=True))
    else:
        coarse = mean(_focal(config, scores.at(None, cells.index1), cells), cells.valid)

    predicted = mutual_cells(model, scores, d0, d1, model.threshold)
    wrong = predicted.valid & jax.vmap(ruled_out)(batch, predicted.cell1)
    false_match = mean(-jnp.log1p(-0.99 * predicted.confidence), wrong, among=cells.valid | wrong)

    # 2. Fine, on a sample of windows.
    real = jnp.maximum(jnp.prod(batch.view0.size // CELL, axis=1), jnp.prod(batch.view1.size // CELL, axis=1))
    choose = jax.vmap(_choose_windows, in_axes=(None, 0, 0, 0, 0, 0))
    cell0, cell1, used = choose(config, jnp.asarray(batch.seed), real, predicted.cell1, predicted.valid, cells)
    pixels = jax.vmap(fine_truth)(batch, cell0, cell1)
    supervised = pixels.valid & used[..., None]

    def fine(d0: Descriptors, d1: Descriptors) -> Metrics:
        if model.ablation.refinement == "expectation":
            miss = (
                ablations.expectation(model, d0, d1, cell0, cell1)[1][:, :, None]
                - refine.pixel_offsets(pixels.index1)
                - pixels.residual
            )
            centre = supervised & (jnp.arange(CELL**2) == ablations.CENTRE_PIXEL)
            return {"pixel": jnp.zeros(()), "subpixel": mean(jnp.square(miss).sum(axis=-1), centre)}
        stage1, stage2 = refine.window_products(model, d0, d1, cell0, cell1)
        log_p = log_dual_softmax(stage1 / model.pixel_temperature)
        first, start = _pixel_loss(config, log_p, pixels), pixels
        weight = supervised & (model.ablation.refinement == "two_stage")
        if config.soft_targets:
            start = _as_predicted(jax.lax.stop_gradient(log_p), pixels)
            weight = weight * jnp.exp(-jax.lax.stop_gradient(first))
        parts = {"pixel": mean(first, supervised), "subpixel": mean(_subpixel_loss(model, stage2, start), weight)}
        if config.pick_weight:
            parts["pick"] = mean(_pick_loss(log_p, jax.vmap(fine_positions)(batch, cell0, cell1)), supervised.any(-1))
        return parts

    # With nothing to use them, the compiler drops the fine features too.
    unused = {"pixel": jnp.zeros(()), "subpixel": jnp.zeros(())}
    wanted = config.pixel_weight or config.subpixel_weight or config.pick_weight
    return {
        "coarse": coarse,
        **((jax.checkpoint(fine) if mode.remat else fine)(d0, d1) if wanted else unused),
        "false_match": false_match,
        "coarse_accuracy": mean(1.0 * (take(scores.best_row, cells.index1) == every_cell), cells.valid),
    }


def _soft_coarse(scores: Scores, batch: Pair, backward: bool) -> tuple[Float[Array, "b n"], Bool[Array, "b n"]]:
    """The cross-entropy of each row's softmax, or of each column's."""
    other, share, seen = jax.vmap(lambda pair: soft_coarse_truth(pair, backward))(batch)
    own, others, norm = (
        (scores.f1, scores.f0, scores.column_norm) if backward else (scores.f0, scores.f1, scores.row_norm)
    )
    # The scores' mean is the score of the descriptors' mean.
    target = sum(share[..., k, None] * take(others, other[..., k]) for k in range(share.shape[-1]))
    return share.sum(axis=-1) * norm - scores.scale * (own * target).sum(axis=-1), seen


def _pixel_loss(config: LossConfig, log_p: Float[Array, "b m 64 100"], truth: Truth) -> Float[Array, "b m 64"]:
    if not config.soft_targets:
        return _focal(
            config, (jax.nn.one_hot(refine.widened(truth.index1), refine.WIDE**2) * log_p).sum(axis=-1), truth
        )
    # The shares are a product of one factor for each axis.
    position = jnp.stack([truth.index1 % CELL, truth.index1 // CELL], axis=-1) + 1 + truth.residual
    x, y = jnp.unstack(shares((jnp.arange(refine.WIDE) - position[..., None])[..., None]), axis=-2)
    return -((y[..., :, None] * x[..., None, :]).reshape(log_p.shape) * log_p).sum(axis=-1)


def _pick_loss(log_p: Float[Array, "b m 64 100"], truth: Warp) -> Float[Array, "b m"]:
    """Pairs are drawn by their squared confidence, which stands in for taking the best."""
    steps = jnp.arange(refine.WIDE) - 1
    x, y = jnp.unstack(jnp.exp(-jnp.square((steps - truth.points[..., None]) / _PICK_RADIUS)), axis=-2)
    inner = jnp.pad(jnp.ones((CELL, CELL), bool), 1).ravel()
    logits = jnp.where(inner & truth.known[..., None], 2 * log_p, -1e30)
    odds = jnp.exp(logits - jax.lax.stop_gradient(logits.max(axis=(2, 3), keepdims=True)))
    right = (y[..., :, None] * x[..., None, :]).reshape(log_p.shape)
    return -jnp.log((odds * right).sum(axis=(2, 3)) / odds.sum(axis=(2, 3)) + _PICK_FLOOR)


def _as_predicted(log_p: Float[Array, "b m 64 100"], truth: Truth) -> Truth:
    """The truth as seen from the pixel near it that stage 1 prefers, so that stage 2 learns to mend near misses."""
    x, y = _steps(truth.index1)
    inner = jnp.pad(jnp.ones((CELL, CELL), bool), 1).ravel()
    best = jnp.where(inner & (jnp.abs(x - 1) <= 1) & (jnp.abs(y - 1) <= 1), log_p, -jnp.inf).argmax(axis=-1)
    index1 = (best // refine.WIDE - 1) * CELL + best % refine.WIDE - 1
    residual = truth.residual + refine.pixel_offsets(truth.index1) - refine.pixel_offsets(index1)
    return Truth(index1, jnp.clip(residual, -1, 1), truth.valid)


def _subpixel_loss(model: ModelConfig, products: refine.Products, truth: Truth) -> Float[Array, "b m 64"]:
    """Stage 2 for every pixel, under a mask: gathering each one's 3x3 would be slow on an accelerator."""
    logits = refine.subpixel_logits(model, products)
    steps = [step + model.off_centre_subpixel for step in _steps(truth.index1)]
    x, y = (jnp.where(step == refine.WIDE, 0, step) - 1 for step in steps)
    logits = jnp.where((jnp.abs(x) <= 1) & (jnp.abs(y) <= 1), logits, -1e30)
    heat = jnp.exp(logits - jax.lax.stop_gradient(logits.max(axis=-1, keepdims=True)))
    misses = [(heat * step).sum(axis=-1) / heat.sum(axis=-1) - truth.residual[..., i] for i, step in enumerate((x, y))]
    return jnp.square(misses[0]) + jnp.square(misses[1])


def _steps(pixel: Int[Array, "*n"]) -> tuple[Int[Array, "*n 100"], Int[Array, "*n 100"]]:
    """The (x, y) of each pixel of the 10x10 window, from the corner of the 3x3 around a pixel of the inner 8x8."""
    row, column = jnp.divmod(jnp.arange(refine.WIDE**2), refine.WIDE)
    return column - (pixel % CELL)[..., None], row - (pixel // CELL)[..., None]


def _focal(config: LossConfig, log_p: Float[Array, "*n"], truth: Truth) -> Float[Array, "*n"]:
    """A truth that falls between grid points counts for less."""
    if config.probability_floor:
        log_p = jnp.clip(log_p, math.log(config.probability_floor), math.log1p(-config.probability_floor))
    focus = jnp.maximum(-jnp.expm1(log_p), 0) ** config.focal_gamma if config.focal_gamma else 1
    return -config.focal_alpha * focus * log_p * (1 - 2 * jnp.abs(truth.residual)).prod(axis=-1)


def _choose_windows(
    config: LossConfig,
    seed: Int[Array, ""],
    real: Int[Array, ""],
    predicted1: Int[Array, " n"],
    predicted: Bool[Array, " n"],
    truth: Truth,
) -> tuple[Int[Array, " m"], Int[Array, " m"], Bool[Array, " m"]]:
    """Random predicted matches, then random true ones, repeated if there are too few. `real` counts unpadded cells."""
    slot = jnp.arange(math.ceil(config.window_share * len(predicted)))
    luck = jax.random.uniform(jax.random.key(seed), (2, len(predicted)), jnp.float32)
    wanted = jnp.minimum(jnp.ceil(config.window_share * real - 1e-3), len(slot))
    from_prediction = slot < jnp.minimum(predicted.sum(), wanted - config.min_true_windows)
    predicted_cell = jnp.argsort(luck[0] - predicted)[slot]
    true_cell = jnp.argsort(luck[1] - truth.valid)[slot % jnp.maximum(truth.valid.sum(), 1)]
    return (
        jnp.where(from_prediction, predicted_cell, true_cell),
        jnp.where(from_prediction, predicted1[predicted_cell], truth.index1[true_cell]),
        from_prediction | (truth.valid[true_cell] & (slot < wanted)),
    )
