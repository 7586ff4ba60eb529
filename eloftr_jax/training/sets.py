"""The prepared sets that a config names, and what a run holds out of them."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from eloftr_jax.data.config import DataConfig
from eloftr_jax.data.loader import pair_stream
from eloftr_jax.data.pair import Pair
from eloftr_jax.data.photos import prepare_photos
from eloftr_jax.data.shards import Options, is_unfinished
from eloftr_jax.data.sources import Part, Source, make_source, mixed
from eloftr_jax.data.splits import Split, split_by_files, split_of
from eloftr_jax.data.store import Store, is_store
from eloftr_jax.errors import InputError, check_version
from eloftr_jax.io.files import exists, read_text, write_text
from eloftr_jax.io.locations import locate
from eloftr_jax.runtime import hosts
from eloftr_jax.training.config import TrainConfig

_SPLIT_VERSION = 1


def open_data(
    config: TrainConfig, workdir: Path, record: dict[str, Any] | None = None, validate: bool = True
) -> tuple[Source, Sequence[Pair]]:
    """The training source, and the validation pairs. `record` is that of the checkpoint being resumed."""
    settings = config.validation if validate else dataclasses.replace(config.validation, pairs=0)
    weights = {config.data.path: config.data.weight} | {extra.path: extra.weight for extra in config.data.mix}
    stores = {path: _open_store(path, workdir) for path in weights}
    hold_out = settings.pairs > 0 and settings.path is None
    splits = _splits(stores, workdir, record) if hold_out else {}

    def source(data: DataConfig, part: Part) -> Source:
        return mixed([make_source(stores[path], data, part, splits.get(path)) for path in weights], [*weights.values()])

    training = source(config.data, "most" if hold_out else "all")
    if not settings.pairs:
        return training, []
    if not hold_out:
        return training, validation_set(config, workdir)
    return training, pair_stream(source(_for_validation(config), "held_out"), 1, seed=0)[: settings.pairs]


def validation_set(config: TrainConfig, workdir: Path) -> Sequence[Pair]:
    """The pairs of `validation.path`."""
    source = make_source(_open_store(str(config.validation.path), workdir), _for_validation(config), "all")
    return pair_stream(source, 1, seed=0)[: config.validation.pairs]


def _for_validation(config: TrainConfig) -> DataConfig:
    return dataclasses.replace(config.data, size=config.validation.size or config.data.size, augment=0.0)


def _splits(stores: dict[str, Store], workdir: Path, record: dict[str, Any] | None) -> dict[str, Split]:
    """A run keeps the split that it started with, for each set by its contents' sizes, since a set may be moved."""
    path, known = workdir / "split.json", {}
    keys = {name: f"{len(store)} images, {sum(map(len, store.scenes))} pairs" for name, store in stores.items()}
    if exists(path):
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
    return Store(prepared)
