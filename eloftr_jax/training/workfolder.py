"""The files of a work folder that could also be a user's."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import yaml

from eloftr_jax.io.files import read_text, write_text
from eloftr_jax.io.outputs import check_outputs
from eloftr_jax.io.settings import to_dict
from eloftr_jax.runtime import hosts
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.report import METRICS

WEIGHTS, _CONFIG = "weights.safetensors", "config.yaml"


def check(workdir: Path, config: TrainConfig, source: Path | None, resuming: bool, overwrite: bool) -> None:
    """`source` is the config's file."""
    outputs = [
        (None if _is_source(workdir, source) else workdir / _CONFIG, _is_as_written),
        (workdir / WEIGHTS, lambda _: resuming),
        (workdir / METRICS, lambda path: {"version", "steps"} <= json.loads(read_text(path).split("\n")[0]).keys()),
    ]
    check_outputs(outputs, [source, config.init], overwrite)


def save_config(workdir: Path, config: TrainConfig, changes: dict[str, Any], source: Path | None) -> None:
    """Under `init`, the model's keys are only those that change it."""
    values = to_dict(config)
    values["model"] = {key: x for key, x in values["model"].items() if key in changes or not config.init}
    if hosts.is_first() and not _is_source(workdir, source):
        write_text(workdir / _CONFIG, yaml.safe_dump(values, sort_keys=False))


def _is_source(workdir: Path, source: Path | None) -> bool:
    return source is not None and source.resolve() == (workdir / _CONFIG).resolve()


def _is_as_written(path: Path) -> bool:
    """With nearly every key, and none of the comments or layout that a person would add."""
    values = yaml.safe_load(text := read_text(path))
    complete = len(values.keys() & {field.name for field in dataclasses.fields(TrainConfig)}) > 12
    return complete and yaml.safe_dump(values, sort_keys=False) == text
