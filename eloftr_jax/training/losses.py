"""The paper's three losses: on the coarse matches, on stage 1's pixels and on stage 2's sub-pixel positions."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.data.truth import Truth, steps_around
from eloftr_jax.model import refine
from eloftr_jax.model.config import NetworkConfig
from eloftr_jax.ops.scores import Scores
from eloftr_jax.training.config import LossConfig


def coarse_loss(config: LossConfig, scores: Scores, cells: Truth) -> Float[Array, "b n"]:
    """For each cell of image 0. Only the true entries of the dual softmax are ever formed."""
    return _focal(config, scores.at(None, cells.index1), cells)


def pixel_loss(config: LossConfig, log_p: Float[Array, "b m 64 100"], pixels: Truth) -> Float[Array, "b m 64"]:
    """For each pixel of each window, from the log of stage 1's dual softmax."""
    return _focal(config, (jax.nn.one_hot(refine.widened(pixels.index1), refine.WIDE**2) * log_p).sum(axis=-1), pixels)


def subpixel_loss(model: NetworkConfig, products: refine.Products, truth: Truth) -> Float[Array, "b m 64"]:
    """Stage 2 for every pixel, under a mask: gathering each one's 3x3 would be slow on an accelerator."""
    logits = refine.subpixel_logits(model, products)
    steps = [step + model.off_centre_subpixel for step in steps_around(truth.index1)]
    x, y = (jnp.where(step == refine.WIDE, 0, step) - 1 for step in steps)
    logits = jnp.where((jnp.abs(x) <= 1) & (jnp.abs(y) <= 1), logits, -1e30)
    heat = jnp.exp(logits - jax.lax.stop_gradient(logits.max(axis=-1, keepdims=True)))
    misses = [(heat * step).sum(axis=-1) / heat.sum(axis=-1) - truth.residual[..., i] for i, step in enumerate((x, y))]
    return jnp.square(misses[0]) + jnp.square(misses[1])


def choose_windows(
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


def _focal(config: LossConfig, log_p: Float[Array, "*n"], truth: Truth) -> Float[Array, "*n"]:
    """A truth that falls between grid points counts for less."""
    if config.probability_floor:
        log_p = jnp.clip(log_p, math.log(config.probability_floor), math.log1p(-config.probability_floor))
    focus = jnp.maximum(-jnp.expm1(log_p), 0) ** config.focal_gamma if config.focal_gamma else 1
    return -config.focal_alpha * focus * log_p * (1 - 2 * jnp.abs(truth.residual)).prod(axis=-1)
