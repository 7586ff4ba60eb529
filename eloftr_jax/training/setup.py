"""The model and the state that a run starts or resumes from."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import optax

from eloftr_jax.errors import InputError
from eloftr_jax.io.settings import differences, from_dict, merged, name_of, read_values, to_dict
from eloftr_jax.model.calls import init
from eloftr_jax.model.config import NetworkConfig
from eloftr_jax.model.weights import Weights
from eloftr_jax.training.checkpoints import Checkpoints
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.step import TrainState, new_state, parameter_name
from eloftr_jax.weights.layout import zero_weights
from eloftr_jax.weights.warm import matching, warm_start

Config = TypeVar("Config", bound=TrainConfig)
# A run cannot go on if one of these has changed.
_FIXED = "model.", "init ", "reinit ", "optimizer.kind ", "optimizer.relative ", "own_optimizer "


def read_config(kind: type[Config], source: Any, overrides: Sequence[str]) -> tuple[Config, dict[str, Any]]:
    """The config, and under `init` its keys of `model`, which can be checked only on top of the checkpoint's."""
    values, usual = read_values(source, overrides), to_dict(kind().model)
    if not values.get("init"):
        return from_dict(kind, values, name_of(source)), {}
    if isinstance(source, TrainConfig):
        stated = getattr(source.model, "_stated", ())
        own = {key: x for key, x in to_dict(source.model).items() if key in stated or x != usual[key]}
        values = read_values(to_dict(source) | {"model": own}, overrides)
    if not isinstance(changes := values.pop("model", None) or {}, dict):
        raise InputError(f"{name_of(source)}: model: expected lines of `key: value`")
    # The default model, written out whole, asks for no change.
    whole = "ablation" in changes and "widths" in changes and usual | changes == usual
    return from_dict(kind, values, name_of(source)), {} if whole else changes


def with_model(
    config: Config, changes: dict[str, Any], record: dict[str, Any] | None, load: Callable[[str], Weights]
) -> tuple[Config, Weights | None]:
    """The config with the model that the run trains, and the weights of `init` unless it resumes."""
    if not config.init:
        return config, None
    start = None if record else load(config.init)
    base = to_dict(start.config) if start else (record or {})["config"]["model"]
    values = merged(base, changes) | {"fused": base["fused"] or changes.get("fused", False)}
    return dataclasses.replace(config, model=from_dict(type(config), {"model": values}, "settings").model), start


def starting_state(
    config: TrainConfig,
    start: Weights | None,
    optimizer: optax.GradientTransformation,
    hooks: dict[str, Any],
    checkpoints: Checkpoints,
    workdir: Path,
) -> tuple[TrainState, list[str]]:
    """The last checkpoint, else `start`, else random weights; and lines for the log that say so."""
    if (record := checkpoints.record) is None:
        weights, lines = _first_weights(config, start)
        _check_names(config, weights)
        state = jax.device_get(jax.jit(new_state, static_argnums=1)(weights, optimizer))
    else:
        saved = from_dict(type(config), record["config"], str(workdir))
        changes = differences(to_dict(saved) | record.get("hooks", {}), to_dict(config) | hooks)
        if refused := [change for change in changes if change.startswith(_FIXED)]:
            raise InputError(f"{workdir}: cannot resume, since {'; '.join(refused)}. Use another work folder")
        shapes = jax.eval_shape(lambda weights: new_state(weights, optimizer), zero_weights(saved.model))
        _check_names(config, shapes.weights)
        state = checkpoints.restore(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))
        lines = ["; ".join([f"Resuming from step {state.step}", *changes])]
    return state.replace(ema=state.result.variables if config.optimizer.ema else None), lines


def _first_weights(config: TrainConfig, start: Weights | None) -> tuple[Weights, list[str]]:
    key = jax.random.key(config.seed, impl="unsafe_rbg")  # It compiles several times faster than the default one.
    if start is None:
        return init(key, config.model), []
    model: NetworkConfig = config.model
    try:
        weights, *lists = warm_start(start, model, key, reinit=config.reinit)
    except InputError as error:
        raise InputError(f"{config.init}: {error}") from None
    lines = [f"Starting from {config.init}"]
    for title, names, others in zip(
        ("kept", "new", "dropped"), lists, (lists[1] + lists[2], *[lists[0]] * 2), strict=True
    ):
        lines.append(f"  {title}, {len(names)} tensors: {', '.join(_grouped(names, others)) or 'none'}")
    if config.trainable is not None:
        trains = {name: config.mode().trains(name) for name in sorted(lists[0] + lists[1])}
        chosen, others = ([name for name in trains if trains[name] == wanted] for wanted in (True, False))
        lines.append(f"  trainable, {len(chosen)} tensors: {', '.join(_grouped(chosen, others))}")
    return weights, lines


def _grouped(names: list[str], others: list[str]) -> list[str]:
    """A part that holds none of the `others` stands for all its tensors."""
    mixed = {"/".join(parts[:end]) for parts in (x.split("/") for x in others) for end in range(len(parts))}
    starts = (["/".join(parts[: end + 1]) for end in range(len(parts))] for parts in (x.split("/") for x in names))
    return list(dict.fromkeys(next(x for x in own if x not in mixed) for own in starts))


def _check_names(config: TrainConfig, weights: Weights) -> None:
    names = [parameter_name(path) for path, _ in jax.tree.leaves_with_path(weights.variables["params"])]
    matching("trainable", config.trainable or (), names)
    matching("frozen", [f"{start}*" for start in config.frozen], names)
    if all(name.startswith(config.frozen) or not config.mode().trains(name) for name in names):
        raise InputError(f"{'frozen' if config.frozen else 'trainable'}: it leaves nothing to train")
