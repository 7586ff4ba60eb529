"""What a run needs before its first step: its data and its starting state."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from eloftr_jax.data.config import DataConfig
from eloftr_jax.data.loader import pair_stream
from eloftr_jax.data.pair import Pair
from eloftr_jax.data.photos import prepare_photos
from eloftr_jax.data.shards import Options, is_unfinished
from eloftr_jax.data.sources import Part, Source, make_source, mixed
from eloftr_jax.data.splits import Split, split_by_files, split_of
from eloftr_jax.data.store import Store, is_store
from eloftr_jax.errors import InputError, check_version
from eloftr_jax.heads.config import ModelConfig
from eloftr_jax.heads.functional import init
from eloftr_jax.inference import hosts
from eloftr_jax.io.files import read_text, write_text
from eloftr_jax.io.locations import forget_listings, is_url, locate
from eloftr_jax.io.settings import differences, from_dict, to_dict
from eloftr_jax.model.functional import Weights
from eloftr_jax.training.checkpoints import Checkpoints
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.step import TrainState, new_state, parameter_name
from eloftr_jax.weights.layout import zero_weights
from eloftr_jax.weights.load import load_weights

_SPLIT_VERSION = 1


def open_data(
    config: TrainConfig, workdir: Path, record: dict[str, Any] | None = None
) -> tuple[Source, Sequence[Pair]]:
    """The training source, and the validation pairs. `record` is that of the checkpoint being resumed."""
    settings = config.validation
    weights = {config.data.path: config.data.weight} | {extra.path: extra.weight for extra in config.data.mix}
    stores = {path: _open_store(path, workdir) for path in weights}
    hold_out = settings.pairs > 0 and settings.path is None
    splits = _splits(stores, workdir, record) if hold_out else {}

    def source(data: DataConfig, part: Part) -> Source:
        return mixed([make_source(stores[path], data, part, splits.get(path)) for path in weights], [*weights.values()])

    training = source(config.data, "most" if hold_out else "all")
    if not settings.pairs:
        return training, []
    data = dataclasses.replace(config.data, size=settings.size or config.data.size, augment=0.0)
    other = source(data, "held_out") if hold_out else make_source(_open_store(str(settings.path), workdir), data, "all")
    return training, pair_stream(other, pairs_per_scene=1, seed=0)[: settings.pairs]


def _splits(stores: dict[str, Store], workdir: Path, record: dict[str, Any] | None) -> dict[str, Split]:
    """A run keeps the split that it started with, for each set by its contents' sizes, since a set may be moved."""
    path, known = workdir / "split.json", {}
    keys = {name: f"{len(store)} images, {sum(map(len, store.scenes))} pairs" for name, store in stores.items()}
    if path.exists():
        try:
            saved = json.loads(read_text(path))
            version, known = saved["version"], {key: Split(**split) for key, split in saved["held_out"].items()}
        except (json.JSONDecodeError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path}: the record of what this run holds out is damaged") from None
        check_version(version, _SPLIT_VERSION, path)
    elif record and "mix" not in record["config"]["data"]:
        first = next(iter(stores))
        known = {keys[first]: split_by_files(stores[first], record["config"]["data"]["min_overlap"])}
    keys = {
        name: f"{key} ({i})" if list(keys.values()).index(key) < i else key
        for i, (name, key) in enumerate(keys.items())
    }
    known = {keys[name]: split_of(store) for name, store in stores.items()} | known
    hosts.wait_for_all("split read")
    if hosts.is_first():
        held_out = {key: split._asdict() for key, split in known.items()}
        write_text(path, json.dumps({"version": _SPLIT_VERSION, "held_out": held_out}))
    return {name: known[key] for name, key in keys.items()}


def _open_store(path: str, workdir: Path) -> Store:
    """A plain photo folder is prepared into the work folder, once."""
    if is_store(path):
        return Store(path)
    if path != "samples" and not locate(path).is_dir():
        raise InputError(f"{path}: no such folder; set data.path to a photo folder or to what `eloftr prepare` wrote")
    if is_unfinished(path):
        raise InputError(f"{path}: its preparation has not finished; run the same `eloftr prepare` command again")
    key = path if path == "samples" else str(Path(path).resolve())
    prepared = workdir / "data" / hashlib.sha256(os.fsencode(key)).hexdigest()[:12]
    if hosts.is_first() and not is_store(prepared):
        prepare_photos(path, prepared, Options(skip_bad=True))
    hosts.wait_for_all("prepared")
    if is_url(prepared):
        forget_listings(prepared)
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
        _check_frozen(config, weights)
        return jax.device_get(jax.jit(new_state, static_argnums=1)(weights, optimizer)), []

    saved = from_dict(TrainConfig, record["config"], str(workdir))
    current = dataclasses.replace(config, model=saved.model) if config.init else config
    changes = differences(to_dict(saved), to_dict(current))
    fixed = ("model.", "init ", "optimizer.kind ", "optimizer.relative ")
    if refused := [change for change in changes if change.startswith(fixed)]:
        raise InputError(f"{workdir}: cannot resume, since {'; '.join(refused)}. Use another work folder")
    shapes = jax.eval_shape(lambda weights: new_state(weights, optimizer), zero_weights(saved.model))
    _check_frozen(config, shapes.weights)
    return checkpoints.restore(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)), changes


def _check_frozen(config: TrainConfig, weights: Weights) -> None:
    names = [parameter_name(path) for path, _ in jax.tree.leaves_with_path(weights.variables["params"])]
    for start in config.frozen:
        if not any(name.startswith(start) for name in names):
            parts = ", ".join(sorted({"/".join(name.split("/")[:2]) for name in names}))
            raise InputError(f"frozen: no parameter's name starts with {start!r}; the network has {parts}")
    if all(name.startswith(config.all_frozen) for name in names):
        raise InputError("frozen: it leaves nothing to train")
    if config.loss.consensus_weight and not weights.config.consensus:
        raise InputError("loss.consensus_weight: the network has no such stage; `model.consensus` gives it one")
