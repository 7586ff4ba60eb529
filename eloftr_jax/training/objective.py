"""Runs the network on a batch, and adds up its losses."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from eloftr_jax.data.pair import Pair, View
from eloftr_jax.data.truth import Truth, coarse_truth, fine_positions, fine_truth, has_pose
from eloftr_jax.errors import InputError, require
from eloftr_jax.model import ablations, refine
from eloftr_jax.model.config import CELL, Mode
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.head import PaperHead
from eloftr_jax.model.network import EfficientLoFTR
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops.chunks import take
from eloftr_jax.ops.precision import features_in
from eloftr_jax.ops.scores import in_small_tiles
from eloftr_jax.ops.sharding import Axes, summed_over_batch
from eloftr_jax.ops.windows import log_dual_softmax
from eloftr_jax.training import extra_losses as extra
from eloftr_jax.training.config import LossConfig
from eloftr_jax.training.losses import choose_windows, coarse_loss, pixel_loss, subpixel_loss
from eloftr_jax.training.outputs import Loss, Losses, Outputs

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
    key: PRNGKeyArray | None = None,
) -> tuple[Float[Array, ""], tuple[Metrics, Weights]]:
    """The total, its parts, and the weights with their batch statistics updated.

    A batch that is sharded stays so. Under `mode.axis_name`, the mean of the devices' results is the whole batch's.
    `padded=False` promises that every image fills its bucket, which saves the masking. `key` seeds dropout.
    """

    def on_device(shared: tuple[Weights, PRNGKeyArray], batch: Pair, axes: Axes) -> Any:
        (weights, key), own = shared, dataclasses.replace(mode, axis_name=axes or mode.axis_name)
        key = jax.random.fold_in(key, jnp.sum(batch.seed))
        key = jax.random.fold_in(key, jax.lax.axis_index(own.axis_name)) if own.axis_name else key
        terms = partial(_terms, weights=weights, batch=batch, config=config, padded=padded, own=losses)
        run = nn.apply(terms, EfficientLoFTR(weights.config, own), mutable=["batch_stats", "intermediates"])
        with features_in(mode.precision), in_small_tiles(True):  # Flax draws any other stream from "params".
            metrics, changed = run(weights.variables, rngs={"params": key, "dropout": jax.random.fold_in(key, 1)})
        statistics = {name: x for name, x in changed.items() if name != "intermediates"}
        metrics = jax.lax.pmean(metrics, axes) if axes else metrics
        return metrics["loss"], (metrics, Weights(weights.config, {**weights.variables, **statistics}))

    return summed_over_batch(on_device, (weights, jax.random.key(0) if key is None else key), batch)


def _terms(
    network: Any, weights: Weights, batch: Pair, config: LossConfig, padded: bool, own: Mapping[str, Any] | None
) -> Metrics:
    views, model, head, added = batch[:2], weights.config, network.head, all_losses(config, own)
    d0, d1 = network(*(pixels_of(x, model.channels) for x in views), *(x.size if padded else None for x in views))
    scorer = head if isinstance(head, PaperHead) else PaperHead(model, network.mode, parent=None)
    scores = scorer.score(d0, d1, variant="full", threshold=model.threshold)
    found = network.match(d0, d1) if model.head else None
    outputs = Outputs(weights, (d0, d1), scores, network.variables.get("intermediates", {}), network.mode, found)
    taught = getattr(head, "paper_losses", PaperHead.paper_losses)
    unused = {"coarse": ("coarse", "false_match"), "fine": ("pixel", "subpixel", "pick")}
    off: dict[str, Any] = {f"{x}_weight": 0 for name, parts in unused.items() if name not in taught for x in parts}
    config = dataclasses.replace(config, **off)
    metrics = _dense_losses(config, outputs, batch)
    shares = {name: getattr(config, f"{name}_weight") for name in _PARTS if name in metrics}
    terms = {name: (share, function(outputs, batch)) for name, (share, function) in added.items()}
    if hasattr(head, "loss"):
        of_head = head.loss(outputs, batch)
        for name, value in of_head.items() if isinstance(of_head, Mapping) else [("head", of_head)]:
            require(f"{type(head).__name__}.loss", {f"the name {name!r} is taken": name not in {*TAKEN, *terms}})
            terms[name] = config.head_weight, value
    metrics |= {name: jnp.mean(value, dtype=jnp.float32) for name, (_, value) in terms.items()}
    shares |= {name: share for name, (share, _) in terms.items()}
    # A term that is switched off must not even send zeros back, or its parameters would count as trained.
    used = [name for name, share in shares.items() if isinstance(share, jax.Array) or share]
    return {"loss": sum((shares[name] * metrics[name] for name in used), jnp.zeros(())), **metrics}


def all_losses(config: LossConfig, own: Mapping[str, tuple[float, Loss]] | None) -> Losses:
    """A user's, and those of the config that take the same way."""
    found = config.added()
    for name, entry in (own or {}).items():
        if name in TAKEN or name in found:
            raise InputError(f"losses: the name {name!r} is taken")
        if not (isinstance(entry, tuple | list) and len(entry) == 2 and callable(entry[1])):
            raise InputError(f"losses: {name!r} must be (weight, function)")
    return found | dict(own or {})


def pixels_of(view: View, channels: int = 1) -> Float[Array, "..."]:
    """In [0, 1]. Floats may be so already, or go up to 255."""
    coloured = channels == 3 and view.colour is not None
    image = jnp.asarray(view.colour if coloured else view.image)
    if jnp.issubdtype(image.dtype, jnp.floating):
        white: Any = jnp.where(image.max(axis=range(-2 - coloured, 0), keepdims=True) > 2, 255, 1)
    else:
        white = jnp.iinfo(jnp.uint16 if image.dtype == jnp.uint16 else jnp.uint8).max
    image = image.astype(jnp.float32) / white
    return image if coloured or channels == 1 else jnp.stack([image] * 3, axis=-1)


def _dense_losses(config: LossConfig, outputs: Outputs, batch: Pair) -> Metrics:
    cells, scores = coarse_truth(batch), outputs.scores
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
    pixels = fine_truth(batch, cell0, cell1)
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
