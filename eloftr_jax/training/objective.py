"""Runs the network on a batch, and adds up its losses."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax.data.pair import Pair, View
from eloftr_jax.errors import InputError
from eloftr_jax.model import ablations, refine
from eloftr_jax.model.coarse import score_cells
from eloftr_jax.model.config import CELL, Mode
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.functional import Weights
from eloftr_jax.model.network import EfficientLoFTR
from eloftr_jax.ops.chunks import take
from eloftr_jax.ops.precision import features_in
from eloftr_jax.ops.windows import log_dual_softmax
from eloftr_jax.training import extra_losses as extra
from eloftr_jax.training.config import LossConfig
from eloftr_jax.training.consensus_loss import consensus_loss
from eloftr_jax.training.losses import choose_windows, coarse_loss, pixel_loss, subpixel_loss
from eloftr_jax.training.outputs import Loss, Losses, Outputs
from eloftr_jax.training.polish_loss import polish_loss
from eloftr_jax.training.supervision import Truth, coarse_truth, fine_positions, fine_truth, has_pose

Metrics = dict[str, Float[Array, ""]]
_PARTS = "coarse", "pixel", "subpixel", "false_match", "pick"
# Names that a run logs by itself.
TAKEN = {
    *_PARTS,
    *("loss", "coarse_accuracy", "with_truth", "gradient_norm", "learning_rate", "skipped", "skipped_in_a_row", "stop"),
    *("step", "steps", "version", "pairs_per_second", "tflops_per_device", "data_wait", "peak_gb", "seconds_left"),
}


def loss(
    weights: Weights,
    batch: Pair,
    config: LossConfig = LossConfig(),
    mode: Mode = Mode(train=True),
    padded: bool = True,
    losses: Mapping[str, tuple[float, Loss]] | None = None,
) -> tuple[Float[Array, ""], tuple[Metrics, Weights]]:
    """The total, its parts, and the weights with their batch statistics updated.

    Under `mode.axis_name`, the mean of the devices' results is the loss of the whole batch.
    `padded=False` promises that every image fills its bucket, which saves the masking.
    """
    views, model, added = (batch.view0, batch.view1), weights.config, all_losses(config, losses)
    with features_in(mode.precision):
        inputs = *map(pixels_of, views), *(view.size if padded else None for view in views)
        (d0, d1), changed = EfficientLoFTR(model, mode).apply(
            weights.variables, *inputs, mutable=["batch_stats", "intermediates"]
        )
        scores, updated = score_cells(model, d0, d1, "full", model.threshold), dict(changed)
        outputs = Outputs(weights, (d0, d1), scores, updated.pop("intermediates", {}), mode)
        metrics = _dense_losses(config, outputs, batch)
        metrics |= {
            name: jnp.mean(function(outputs, batch), dtype=jnp.float32) for name, (_, function) in added.items()
        }
    shares = {name: getattr(config, f"{name}_weight") for name in _PARTS} | {k: x[0] for k, x in added.items()}
    total = sum((share * metrics[name] for name, share in shares.items() if name in metrics), jnp.zeros(()))
    return total, ({"loss": total, **metrics}, Weights(model, {**weights.variables, **updated}))


def all_losses(config: LossConfig, own: Mapping[str, tuple[float, Loss]] | None) -> Losses:
    """A user's, and those of ours that take the same way."""
    ours = {"consensus": consensus_loss, "polish": polish_loss, "epipolar": extra.epipolar_loss}
    found: Losses = {name: (share, x) for name, x in ours.items() if (share := getattr(config, f"{name}_weight"))}
    for name, entry in (own or {}).items():
        if name in TAKEN or name in found:
            raise InputError(f"losses: the name {name!r} is taken")
        if not (isinstance(entry, tuple | list) and len(entry) == 2 and callable(entry[1])):
            raise InputError(f"losses: {name!r} must be (weight, function)")
    return found | dict(own or {})


def pixels_of(view: View) -> Float[Array, "*b h w"]:
    """In [0, 1]. Floats may be so already, or go up to 255."""
    image = jnp.asarray(view.image)
    if not jnp.issubdtype(image.dtype, jnp.floating):
        return image.astype(jnp.float32) / jnp.iinfo(jnp.uint16 if image.dtype == jnp.uint16 else jnp.uint8).max
    return image.astype(jnp.float32) / jnp.where(image.max(axis=(-2, -1), keepdims=True) > 2, 255, 1)


def _dense_losses(config: LossConfig, outputs: Outputs, batch: Pair) -> Metrics:
    cells, scores = jax.vmap(coarse_truth)(batch), outputs.scores
    if config.soft_targets:
        coarse = sum(outputs.mean(*extra.soft_coarse_loss(scores, batch, backward)) for backward in (False, True))
    else:
        coarse = outputs.mean(coarse_loss(config, scores, cells), cells.valid)
    found = take(scores.best_row, cells.index1) == jnp.arange(cells.valid.shape[1])
    taught: Bool[Array, " b"] = cells.valid.any(axis=1)
    return {
        "coarse": jnp.asarray(coarse),
        **_fine_losses(config, outputs, batch, cells),
        "false_match": extra.false_match_loss(outputs, batch, cells),
        "coarse_accuracy": outputs.mean(1.0 * found, cells.valid),
        "with_truth": (taught | has_pose(batch) if config.epipolar_weight else taught).mean(),
    }


def _fine_losses(config: LossConfig, outputs: Outputs, batch: Pair, cells: Truth) -> Metrics:
    """On a sample of windows."""
    if not (config.pixel_weight or config.subpixel_weight or config.pick_weight):
        # With nothing to use them, the compiler drops the fine features too.
        return {"pixel": jnp.zeros(()), "subpixel": jnp.zeros(())}
    model, mean, predicted = outputs.weights.config, outputs.mean, outputs.cells
    real = jnp.maximum(jnp.prod(batch.view0.size // CELL, axis=1), jnp.prod(batch.view1.size // CELL, axis=1))
    choose = jax.vmap(choose_windows, in_axes=(None, 0, 0, 0, 0, 0))
    cell0, cell1, used = choose(config, jnp.asarray(batch.seed), real, predicted.cell1, predicted.valid, cells)
    pixels = jax.vmap(fine_truth)(batch, cell0, cell1)
    supervised = pixels.valid & used[..., None]

    def of_expectation(d0: Descriptors, d1: Descriptors) -> Metrics:
        miss = ablations.expectation(model, d0, d1, cell0, cell1)[1][:, :, None] - refine.pixel_offsets(pixels.index1)
        centre = supervised & (jnp.arange(CELL**2) == ablations.CENTRE_PIXEL)
        return {"pixel": jnp.zeros(()), "subpixel": mean(jnp.square(miss - pixels.residual).sum(axis=-1), centre)}

    def of_two_stages(d0: Descriptors, d1: Descriptors) -> Metrics:
        stage1, stage2 = refine.window_products(model, d0, d1, cell0, cell1)
        log_p = log_dual_softmax(stage1 / model.pixel_temperature)
        weight = supervised & (model.ablation.refinement == "two_stage")
        if config.soft_targets:
            first, start = (
                extra.soft_pixel_loss(log_p, pixels),
                extra.as_predicted(jax.lax.stop_gradient(log_p), pixels),
            )
            weight = weight * jnp.exp(-jax.lax.stop_gradient(first))
        else:
            first, start = pixel_loss(config, log_p, pixels), pixels
        parts = {"pixel": mean(first, supervised), "subpixel": mean(subpixel_loss(model, stage2, start), weight)}
        if config.pick_weight:
            picks = extra.pick_loss(log_p, jax.vmap(fine_positions)(batch, cell0, cell1))
            parts["pick"] = mean(picks, supervised.any(-1))
        return parts

    fine = of_expectation if model.ablation.refinement == "expectation" else of_two_stages
    return (jax.checkpoint(fine) if outputs.mode.remat else fine)(*outputs.descriptors)
