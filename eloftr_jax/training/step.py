"""One update as a pure function, and the same on all devices."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Int, PRNGKeyArray

from eloftr_jax.data.pair import Pair
from eloftr_jax.errors import require
from eloftr_jax.model.config import Mode
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops.sharding import Axes, summed_over_batch
from eloftr_jax.training.config import LossConfig, TrainConfig
from eloftr_jax.training.objective import Metrics, loss
from eloftr_jax.training.outputs import Losses
from eloftr_jax.weights.warm import matching

AXIS = "devices"


@struct.dataclass
class TrainState:
    """All that one step hands to the next."""

    weights: Weights
    optimizer: optax.OptState
    step: Int[Array, ""]  # batches seen, skipped ones included
    skipped: Int[Array, ""]
    skipped_in_a_row: Int[Array, ""]
    ema: dict[str, Any] | None = None  # of the variables

    @property
    def result(self) -> Weights:
        """The moving average, if there is one."""
        return self.weights if self.ema is None else Weights(self.weights.config, self.ema)


def new_state(weights: Weights, optimizer: optax.GradientTransformation, *, ema: bool = False) -> TrainState:
    """The state before the first step. With `ema`, it holds a moving average of the weights."""
    zero, average = jnp.zeros((), jnp.int32), weights.variables if ema else None
    return TrainState(weights, optimizer.init(weights.variables["params"]), zero, zero, zero, average)


def parameter_name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def train_step(
    state: TrainState,
    batch: Pair,
    optimizer: optax.GradientTransformation,
    *,
    config: LossConfig = LossConfig(),
    mode: Mode = Mode(train=True),
    losses: Losses | None = None,
    key: PRNGKeyArray | None = None,
    frozen: tuple[str, ...] = (),
    accumulate: int = 1,
    ema: float = 0.999,
    padded: bool = True,
) -> tuple[TrainState, Metrics]:
    """One update from a batch of `stack`: the new state, and the losses with `loss` and `gradient_norm`.

    A step that is not finite changes nothing but the counts. A parameter that no loss reaches stays as it is, as do
    those outside `mode.trainable` and those whose names start with one of `frozen`. `key` seeds dropout and the choice
    of windows, anew at each step. `accumulate` takes the batch in that many parts. `ema` is the decay of the state's
    moving average, if it has one. A batch that is sharded stays so; under `pmap`, set `mode.axis_name`.
    """
    names = [parameter_name(path) for path, _ in jax.tree.leaves_with_path(state.weights.variables["params"])]
    matching("trainable", mode.trainable or (), names)
    wanted = {name for name in names if mode.trains(name) and not name.startswith(tuple(frozen))}

    def on_device(shared: tuple[TrainState, PRNGKeyArray], batch: Pair, axes: Axes) -> tuple[TrainState, Metrics]:
        (state, key), own = shared, dataclasses.replace(mode, axis_name=axes or mode.axis_name)
        unseeded = state.step + (jax.random.key_data(key).sum() % 2**15).astype(jnp.int32) * 2**16
        seed: Any = jnp.where(batch.seed == 0, unseeded, batch.seed)
        batch = jax.tree.map(jnp.asarray, batch._replace(seed=seed))
        key = jax.random.fold_in(key, state.step)
        objective = partial(loss, config=config, mode=own, padded=padded, losses=losses, key=key)
        weights, optimizer_state, metrics = _update(state, batch, optimizer, objective, own, wanted, accumulate)
        return _unless_broken(state, weights, optimizer_state, metrics, ema), metrics

    return summed_over_batch(on_device, (state, jax.random.key(0) if key is None else key), batch)


def _update(
    state: TrainState, batch: Pair, optimizer: Any, objective: Any, mode: Mode, wanted: set[str], accumulate: int
) -> tuple[Weights, optax.OptState, Metrics]:
    model, params, reached = state.weights.config, state.weights.variables["params"], set[str]()
    before = {name: x for name, x in state.weights.variables.items() if name != "params"}

    def mean(x: Any) -> Any:
        return jax.lax.pmean(x, mode.axis_name) if mode.axis_name else x

    def of(learned: Any, statistics: Any, part: Pair) -> tuple[Array, tuple[Metrics, Weights]]:
        return objective(Weights(model, {**statistics, "params": _only(wanted, learned, params)}), part)

    def gradient_of(statistics: Any, part: Pair) -> tuple[Any, Any, Metrics]:
        gradient, (metrics, new) = jax.grad(lambda x: of(_watched(x, reached), statistics, part), has_aux=True)(params)
        return gradient, {name: new.variables[name] for name in statistics}, metrics

    def add_part(carry: tuple[Any, Any], part: Pair) -> tuple[tuple[Any, Any], Metrics]:
        gradient, statistics, metrics = gradient_of(carry[1], part)
        return (optax.tree.add(carry[0], gradient), statistics), metrics

    require("", {f"accumulate={accumulate} must divide each device's pairs": len(batch.seed) % accumulate == 0})
    if accumulate == 1:  # A loop of one turn would only take longer to trace.
        total, statistics, metrics = gradient_of(before, batch)
    else:
        parts = jax.tree.map(lambda x: jnp.reshape(x, (accumulate, -1, *x.shape[1:])), batch)
        (total, statistics), metrics = jax.lax.scan(add_part, (optax.tree.zeros_like(params), before), parts)
        total = optax.tree.scale(1 / accumulate, total)
    require("", {"`frozen` and `trainable` leave nothing to train that a loss reaches": bool(reached)})
    gradient, metrics = mean(total), mean(jax.tree.map(jnp.mean, metrics))
    # What a plateau's schedule or L-BFGS may ask for.
    known = {"value": metrics["loss"], "grad": gradient, "value_fn": lambda x: mean(of(x, before, batch)[0])}
    updates, new = optax.with_extra_args_support(optimizer).update(gradient, state.optimizer, params, **known)

    def kept(path: jax.tree_util.KeyPath, after: Array, old: Array) -> Array:
        module = parameter_name(path[1:-1])
        return after if any(mode.trains(f"{module}/{x}") for x in ("scale", "bias", parameter_name(path[-1:]))) else old

    # Weight decay would erode whatever no loss holds in place.
    learned = _only(reached, optax.apply_updates(params, updates), params)
    weights = Weights(model, {**jax.tree.map_with_path(kept, statistics, before), "params": learned})
    return weights, new, metrics | {"gradient_norm": optax.tree.norm(gradient)}


def _only(names: set[str], new: Any, otherwise: Any) -> Any:
    return jax.tree.map_with_path(lambda path, x, y: x if parameter_name(path) in names else y, new, otherwise)


def _watched(params: Any, reached: set[str]) -> Any:
    """`params`. While their gradient is traced, the names of those that have one go into `reached`."""

    def backward(_: None, gradient: Any) -> tuple[Any]:
        leaves = jax.tree.leaves_with_path(gradient)
        reached.update(parameter_name(path) for path, x in leaves if not isinstance(x, SymbolicZero))
        return (gradient,)

    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (jax.tree.map(lambda leaf: leaf.value, x), None), backward, symbolic_zeros=True)
    return identity(params)


def _unless_broken(state: TrainState, weights: Weights, optimizer: Any, metrics: Metrics, decay: float) -> TrainState:
    statistics = {name: x for name, x in weights.variables.items() if name != "params"}
    finite = jnp.isfinite(metrics["loss"] + metrics["gradient_norm"] + optax.tree.norm(statistics))
    weights, optimizer = optax.tree.where(finite, (weights, optimizer), (state.weights, state.optimizer))
    in_a_row, ema = jnp.where(finite, 0, state.skipped_in_a_row + 1), state.ema
    if ema is not None:
        # A short memory at first, or the average would hold on to the starting weights.
        rate = finite * (1 - jnp.minimum(decay, (1 + state.step) / (10 + state.step)))
        ema = jax.tree.map(lambda old, new: (old + rate * (new - old)).astype(old.dtype), ema, weights.variables)
    return TrainState(weights, optimizer, state.step + 1, state.skipped + ~finite, in_a_row, ema)


def step_of(
    config: TrainConfig, optimizer: optax.GradientTransformation, padded: bool = True, losses: Losses | None = None
) -> Callable[[TrainState, Pair], tuple[TrainState, Metrics]]:
    """`train_step` as a run's config has it, to be mapped over `AXIS`."""
    options: dict[str, Any] = {"config": config.loss, "mode": config.mode(AXIS), "losses": losses, "padded": padded}
    options |= {"frozen": config.frozen, "accumulate": config.accumulate, "ema": config.optimizer.ema}
    return lambda state, batch: train_step(state, batch, optimizer, key=jax.random.key(config.seed), **options)


def parallel_step(
    config: TrainConfig, optimizer: optax.GradientTransformation, padded: bool, losses: Losses | None = None
) -> Callable[[TrainState, Pair, bool], tuple[TrainState, Metrics]]:
    """`train_step` on all devices. It takes this host's part of the batch, and whether this host wants to stop."""

    def on_device(state: TrainState, batch: Pair, stop: jax.Array) -> tuple[TrainState, Metrics]:
        state, metrics = step_of(config, optimizer, padded, losses)(state, batch)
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
        return x.reshape(config.accumulate, devices, -1, *x.shape[1:]).swapaxes(0, 1).reshape(devices, -1, *x.shape[1:])

    return lambda state, batch, stop: mapped(state, jax.tree.map(split, batch), np.full(devices, stop, np.int32))
