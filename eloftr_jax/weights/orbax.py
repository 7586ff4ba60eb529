"""A training run's Orbax checkpoints, and the weights in them. Each host reads and writes by itself."""

import json
import tempfile
from pathlib import Path
from typing import Any

import jax

from eloftr_jax.errors import InputError, check_version
from eloftr_jax.io.files import children, copy, exists, read_text
from eloftr_jax.io.locations import is_url
from eloftr_jax.io.settings import from_dict
from eloftr_jax.model.config import NetworkConfig
from eloftr_jax.model.weights import Weights
from eloftr_jax.weights.layout import zero_weights

VERSION = 1


def newest_step(folder: Path) -> Path | None:
    """None only if there surely is none."""
    steps = sorted((step for step in children(folder) if step.name.isdecimal()), key=lambda step: -int(step.name))
    return next(filter(is_whole, steps), None)


def is_whole(step: Path) -> bool:
    return exists(step / "record" / "metadata")


def find_step(folder: Path) -> Path | None:
    """The newest step's folder, given a work folder, its checkpoints, "last", "best" or a step itself."""
    if is_whole(folder):
        return folder
    return next(filter(None, map(newest_step, (folder, folder / "last", folder / "checkpoints" / "last"))), None)


def read_record(step: Path) -> dict[str, Any]:
    try:
        record = json.loads(read_text(step / "record" / "metadata"))
        version = record["version"]
    except (json.JSONDecodeError, KeyError, TypeError):
        raise InputError(f"{step}: the checkpoint's record is damaged") from None
    check_version(version, VERSION, step)
    return record


def _alone() -> Any:
    import orbax.checkpoint as ocp  # Slow to import, and rarely needed for matching.

    me = jax.process_index()
    return ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me}, barrier_sync_key_prefix=str(me))


def write_step(step: Path, items: dict[str, Any], record: dict[str, Any]) -> None:
    """`step` is a new, local folder."""
    import orbax.checkpoint as ocp

    step.mkdir()
    for name, tree in items.items():
        handler = ocp.StandardCheckpointHandler(multiprocessing_options=_alone())
        with ocp.Checkpointer(handler, multiprocessing_options=_alone()) as writer:
            writer.save(step / name, args=ocp.args.StandardSave(tree))
    (step / "record").mkdir()
    (step / "record" / "metadata").write_text(json.dumps({"version": VERSION, **record}))


def read_item(step: Path, name: str, like: Any) -> Any:
    import orbax.checkpoint as ocp

    handler = ocp.StandardCheckpointHandler(multiprocessing_options=_alone())
    try:
        with (
            tempfile.TemporaryDirectory() as scratch,
            ocp.Checkpointer(handler, multiprocessing_options=_alone()) as reader,
        ):
            if is_url(step):
                copy(step / name, Path(scratch) / name)
            folder = Path(scratch) if is_url(step) else step.absolute()
            return reader.restore(folder / name, args=ocp.args.StandardRestore(like))
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{step}: the checkpoint is damaged ({error})") from None


def from_orbax(step: Path, kind: type[NetworkConfig]) -> Weights:
    """The moving average, if the run keeps one."""
    record = read_record(step)
    config = from_dict(kind, record["config"]["model"], str(step))
    return Weights(config, read_item(step, "ema" if record.get("ema") else "variables", zero_weights(config).variables))
