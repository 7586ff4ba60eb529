"""What a run needs before its first step: its data and its starting state."""

import dataclasses
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import optax

from eloftr_jax.data.loader import pair_stream
from eloftr_jax.data.pair import Pair
from eloftr_jax.data.photos import prepare_photos
from eloftr_jax.data.sources import Source, make_source
from eloftr_jax.data.store import Store, is_store
from eloftr_jax.errors import InputError
from eloftr_jax.inference import hosts
from eloftr_jax.io.settings import differences, from_dict, to_dict
from eloftr_jax.model.config import ModelConfig
from eloftr_jax.model.functional import init
from eloftr_jax.training.checkpoints import Checkpoints
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.step import TrainState, new_state
from eloftr_jax.weights.layout import zero_weights
from eloftr_jax.weights.load import load_weights


def open_data(config: TrainConfig, workdir: Path) -> tuple[Source, Sequence[Pair]]:
    """The training source, and the validation pairs."""
    store, settings = _open_store(config.data.path, workdir), config.validation
    hold_out = settings.pairs > 0 and settings.path is None
    source = make_source(store, config.data, "most" if hold_out else "all")
    if not settings.pairs:
        return source, []
    data = dataclasses.replace(config.data, size=settings.size or config.data.size)
    other = make_source(
        store if hold_out else _open_store(str(settings.path), workdir), data, "held_out" if hold_out else "all"
    )
    return source, pair_stream(other, pairs_per_scene=1, seed=0)[: settings.pairs]


def _open_store(path: str, workdir: Path) -> Store:
    """A plain photo folder is prepared into the work folder, once."""
    if is_store(path):
        return Store(path)
    if path != "samples" and not Path(path).is_dir():
        raise InputError(f"{path}: no such folder; set data.path to a photo folder or to what `eloftr prepare` wrote")
    key = path if path == "samples" else str(Path(path).resolve())
    prepared = workdir / "data" / hashlib.sha256(os.fsencode(key)).hexdigest()[:12]
    if hosts.is_first() and not is_store(prepared):
        prepare_photos(path, prepared)
    hosts.wait_for_all("prepared")
    return Store(prepared)


def starting_state(
    config: TrainConfig, optimizer: optax.GradientTransformation, checkpoints: Checkpoints, workdir: Path
) -> tuple[TrainState, list[str]]:
    """The last checkpoint, else `config.init`, else random weights; and how the config differs from the saved."""
    record = checkpoints.last_record()
    if record is None:
        # This generator compiles several times faster than the default one.
        key = jax.random.key(config.seed, impl="unsafe_rbg")
        weights = load_weights(config.init, fused=False) if config.init else init(key, config.model)
        stated = dataclasses.replace(config.model, fused=weights.config.fused)
        if config.model != ModelConfig() and (
            clashes := differences(to_dict(weights.config), to_dict(stated), "model.")
        ):
            raise InputError(f"{config.init}: it brings its own model, so leave out `model`: {'; '.join(clashes)}")
        return jax.device_get(jax.jit(new_state, static_argnums=1)(weights, optimizer)), []

    saved = from_dict(TrainConfig, record["config"], str(workdir))
    current = dataclasses.replace(config, model=saved.model) if config.init else config
    changes = differences(to_dict(saved), to_dict(current))
    fixed = ("model.", "init ", "optimizer.kind ", "optimizer.relative ")
    if refused := [change for change in changes if change.startswith(fixed)]:
        raise InputError(f"{workdir}: cannot resume, since {'; '.join(refused)}. Use another work folder")
    shapes = jax.eval_shape(lambda weights: new_state(weights, optimizer), zero_weights(saved.model))
    return checkpoints.restore(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)), changes
