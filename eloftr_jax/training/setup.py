"""The state that a run starts or resumes from."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from eloftr_jax.errors import InputError
from eloftr_jax.heads.config import ModelConfig
from eloftr_jax.heads.functional import init
from eloftr_jax.io.settings import differences, from_dict, to_dict
from eloftr_jax.model.functional import Weights
from eloftr_jax.training.checkpoints import Checkpoints
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.outputs import Losses
from eloftr_jax.training.step import TrainState, new_state, parameter_name
from eloftr_jax.weights.layout import zero_weights
from eloftr_jax.weights.load import load_weights

# A run cannot go on if one of these has changed.
_FIXED = "model.", "init ", "optimizer.kind ", "optimizer.relative ", "own_optimizer "


def starting_state(
    config: TrainConfig,
    optimizer: optax.GradientTransformation,
    losses: Losses,
    hooks: dict[str, Any],
    checkpoints: Checkpoints,
    workdir: Path,
) -> tuple[TrainState, list[str]]:
    """The last checkpoint, else `config.init`, else random weights; and how the run differs from the saved one."""
    if (record := checkpoints.record) is None:
        weights = _first_weights(config)
        _check_frozen(config, weights, losses)
        state, changes = jax.device_get(jax.jit(new_state, static_argnums=1)(weights, optimizer)), []
    else:
        saved = from_dict(TrainConfig, record["config"], str(workdir))
        current = dataclasses.replace(config, model=saved.model) if config.init else config
        changes = differences(to_dict(saved) | record.get("hooks", {}), to_dict(current) | hooks)
        if refused := [change for change in changes if change.startswith(_FIXED)]:
            raise InputError(f"{workdir}: cannot resume, since {'; '.join(refused)}. Use another work folder")
        shapes = jax.eval_shape(lambda weights: new_state(weights, optimizer), zero_weights(saved.model))
        _check_frozen(config, shapes.weights, losses)
        state = checkpoints.restore(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))
    return state.replace(ema=state.result.variables if config.optimizer.ema else None), changes


def _first_weights(config: TrainConfig) -> Weights:
    if not config.init:  # This generator compiles several times faster than the default one.
        return init(jax.random.key(config.seed, impl="unsafe_rbg"), config.model)
    weights = load_weights(config.init, fused=False)
    stated = dataclasses.replace(config.model, fused=weights.config.fused)
    if config.model != ModelConfig() and (clashes := differences(to_dict(weights.config), to_dict(stated), "model.")):
        raise InputError(f"{config.init}: it brings its own model, so leave out `model`: {'; '.join(clashes)}")
    return weights


def _check_frozen(config: TrainConfig, weights: Weights, losses: Losses) -> None:
    names = [parameter_name(path) for path, _ in jax.tree.leaves_with_path(weights.variables["params"])]
    for start in config.frozen:
        if not any(name.startswith(start) for name in names):
            parts = ", ".join(sorted({"/".join(name.split("/")[:2]) for name in names}))
            raise InputError(f"frozen: no parameter's name starts with {start!r}; the network has {parts}")
    if all(name.startswith(config.all_frozen(losses)) for name in names):
        raise InputError("frozen: it leaves nothing to train")
    for stage in ("consensus", "polish"):
        if getattr(config.loss, f"{stage}_weight") and not getattr(weights.config, stage):
            raise InputError(f"loss.{stage}_weight: the network has no such stage; `model.{stage}` gives it one")
