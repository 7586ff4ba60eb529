"""Weights out of a training run's Orbax checkpoints."""

import json
from pathlib import Path
from typing import Any

from eloftr_jax.errors import InputError, check_version
from eloftr_jax.io.files import read_text
from eloftr_jax.io.settings import from_dict
from eloftr_jax.model.config import ModelConfig
from eloftr_jax.model.functional import Weights
from eloftr_jax.weights.layout import zero_weights

VERSION = 1


def find_step(folder: Path) -> Path | None:
    """The newest step's folder, given a work folder, its checkpoints, "last", "best" or a step itself."""
    if (folder / "record").is_dir():
        return folder
    for steps in (folder, folder / "last", folder / "checkpoints" / "last"):
        found = [record.parent for record in steps.glob("*/record") if record.parent.name.isdecimal()]
        if found:
            return max(found, key=lambda step: int(step.name))
    return None


def read_record(step: Path) -> dict[str, Any]:
    try:
        record = json.loads(read_text(step / "record" / "metadata"))
        version = record["version"]
    except (json.JSONDecodeError, KeyError, TypeError):
        raise InputError(f"{step}: the checkpoint's record is damaged") from None
    check_version(version, VERSION, step)
    return record


def from_orbax(step: Path) -> Weights:
    import orbax.checkpoint as ocp  # Slow to import, and rarely needed for matching.

    config = from_dict(ModelConfig, read_record(step)["config"]["model"], str(step))
    try:
        with ocp.StandardCheckpointer() as reader:
            return Weights(config, reader.restore((step / "variables").absolute(), zero_weights(config).variables))
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{step}: the checkpoint is damaged ({error})") from None
