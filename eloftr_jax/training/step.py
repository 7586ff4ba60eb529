"""One update, as a pure function that runs on each device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jaxtyping import Array, Int

from eloftr_jax.data.pair import Pair
from eloftr_jax.model.config import Mode
from eloftr_jax.model.functional import Weights
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.objective import Metrics, all_losses, loss
from eloftr_jax.training.outputs import Losses

AXIS = "devices"


@struct.dataclass
class TrainState:
    weights: Weights
    optimizer: optax.OptState
    step: Int[Array, ""]  # batches seen, skipped ones included
    skipped: Int[Array, ""]
    skipped_in_a_row: Int[Array, ""]
    ema: dict[str, Any] | None = None  # of the variables

    @property
    def result(self) -> Weights:
        return self.weights if self.ema is None else Weights(self.weights.config, self.ema)


def new_state(weights: Weights, optimizer: optax.GradientTransformation) -> TrainState:
    zero = jnp.zeros((), jnp.int32)
    return TrainState(weights, optimizer.init(weights.variables["params"]), zero, zero, zero)


def parameter_name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def train_step(
    state: TrainState,
    batch: Pair,
    *,
    config: TrainConfig,
    optimizer: optax.GradientTransformation,
    padded: bool = True,
    losses: Losses | None = None,
) -> tuple[TrainState, Metrics]:
    """Map this over `AXIS`. `batch` has the leading axes (accumulate, pairs)."""
    mode = Mode(train=True, precision=config.precision, axis_name=AXIS, remat=config.remat)
    model, params = state.weights.config, state.weights.variables["params"]

    frozen = config.all_frozen(all_losses(config.loss, losses))

    def thawed(new: Any, otherwise: Any) -> Any:
        return jax.tree.map_with_path(
            lambda path, x, y: y if parameter_name(path).startswith(frozen) else x, new, otherwise
        )

    def part_loss(learned: Any, variables: Any, part: Pair) -> tuple[Array, tuple[Metrics, Weights]]:
        weights = Weights(model, {**variables, "params": thawed(learned, params)})
        return loss(weights, part, config.loss, mode, padded, losses)

    def add_part(carry: tuple[Any, Any], part: Pair) -> tuple[tuple[Any, Any], Metrics]:
        total, variables = carry
        gradient, (metrics, updated) = jax.grad(part_loss, has_aux=True)(params, variables, part)
        return (optax.tree.add(total, gradient), {name: updated.variables[name] for name in variables}), metrics

    start = optax.tree.zeros_like(params), {k: v for k, v in state.weights.variables.items() if k != "params"}
    (total, statistics), metrics = jax.lax.scan(add_part, start, batch)
    gradient = jax.lax.pmean(optax.tree.scale(1 / config.accumulate, total), AXIS)
    metrics = jax.lax.pmean(jax.tree.map(jnp.mean, metrics), AXIS)

    updates, optimizer_state = optimizer.update(gradient, state.optimizer, params)
    weights = Weights(model, {**statistics, "params": thawed(optax.apply_updates(params, updates), params)})
    metrics["gradient_norm"] = optax.tree.norm(gradient)
    finite = jnp.isfinite(metrics["loss"] + metrics["gradient_norm"] + optax.tree.norm(statistics))
    weights, optimizer_state = optax.tree.where(finite, (weights, optimizer_state), (state.weights, state.optimizer))
    in_a_row = jnp.where(finite, 0, state.skipped_in_a_row + 1)
    ema = state.ema
    if config.optimizer.ema and ema is not None:
        # A short memory at first, or the average would hold on to the starting weights.
        rate = finite * (1 - jnp.minimum(config.optimizer.ema, (1 + state.step) / (10 + state.step)))
        ema = jax.tree.map(lambda old, new: (old + rate * (new - old)).astype(old.dtype), ema, weights.variables)
    return TrainState(weights, optimizer_state, state.step + 1, state.skipped + ~finite, in_a_row, ema), metrics


def parallel_step(
    config: TrainConfig, optimizer: optax.GradientTransformation, padded: bool, losses: Losses | None = None
) -> Callable[[TrainState, Pair, bool], tuple[TrainState, Metrics]]:
    """`train_step` on all devices. It takes this host's part of the batch, and whether this host wants to stop."""

    def on_device(state: TrainState, batch: Pair, stop: jax.Array) -> tuple[TrainState, Metrics]:
        state, metrics = train_step(state, batch, config=config, optimizer=optimizer, padded=padded, losses=losses)
        # The wish to stop rides along, so that all hosts act on it at the same step.
        counts = {
            "skipped": state.skipped,
            "skipped_in_a_row": state.skipped_in_a_row,
            "stop": jax.lax.psum(stop, AXIS),
        }
        return state, metrics | counts

    mapped, devices = jax.pmap(on_device, AXIS, donate_argnums=0), jax.local_device_count()

    def split(x: np.ndarray) -> np.ndarray:
        """Each part of an accumulated batch holds the same pairs on any number of devices."""
        return x.reshape(config.accumulate, devices, -1, *x.shape[1:]).swapaxes(0, 1)

    return lambda state, batch, stop: mapped(state, jax.tree.map(split, batch), np.full(devices, stop, np.int32))
