"""A run's Orbax checkpoints: the last, to resume from, and the best on validation."""

from pathlib import Path
from typing import Any

import orbax.checkpoint as ocp

from eloftr_jax.errors import InputError
from eloftr_jax.io.settings import to_dict
from eloftr_jax.model.functional import Weights
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.step import TrainState
from eloftr_jax.weights.orbax import VERSION, read_record


class Checkpoints:
    """States go in and come out as NumPy, without a device axis, so any number of devices can resume them.

    Orbax renames a step's folder into place when it is whole, and only then deletes the one before.
    """

    def __init__(self, workdir: Path, config: TrainConfig) -> None:
        options = ocp.CheckpointManagerOptions(
            max_to_keep=1, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._root, self._config = (workdir / "checkpoints").absolute(), config
        self._last, self._best = (
            ocp.CheckpointManager(self._root / name, options=options) for name in ("last", "best")
        )

    def last_record(self) -> dict[str, Any] | None:
        """The version, config and score saved with the last checkpoint, if there is one."""
        step = self._last.latest_step()
        return None if step is None else read_record(self._root / "last" / str(step))

    def restore(self, like: TrainState) -> TrainState:
        try:
            parts = self._last.restore(
                self._last.latest_step(),
                args=ocp.args.Composite(
                    **{name: ocp.args.StandardRestore(tree) for name, tree in _parts(like).items()}
                ),
            )
        except (OSError, ValueError, KeyError) as error:
            raise InputError(f"{self._root / 'last'}: the checkpoint is damaged ({error})") from None
        return TrainState(Weights(like.weights.config, parts["variables"]), **parts["progress"])

    def save_last(self, state: TrainState) -> None:
        self._save(self._last, state, None)

    def save_if_best(self, state: TrainState, score: float) -> None:
        step = self._best.latest_step()
        if step is None or score > read_record(self._root / "best" / str(step))["score"]:
            self._save(self._best, state, score)

    def _save(self, manager: ocp.CheckpointManager, state: TrainState, score: float | None) -> None:
        if int(state.step) in manager.all_steps():
            return
        config = to_dict(self._config) | {"model": to_dict(state.weights.config)}
        record = {"version": VERSION, "config": config, "score": score}
        items = {name: ocp.args.StandardSave(tree) for name, tree in _parts(state).items()}
        try:
            manager.save(
                int(state.step), args=ocp.args.Composite(record=ocp.args.JsonSave(record), **items), force=True
            )
        except (OSError, ValueError) as error:
            raise InputError(f"{manager.directory}: cannot write a checkpoint ({error})") from None


def _parts(state: TrainState) -> dict[str, Any]:
    """The variables stand alone, so that reading weights needs no optimiser."""
    progress = {name: getattr(state, name) for name in ("optimizer", "step", "skipped", "skipped_in_a_row")}
    return {"variables": state.weights.variables, "progress": progress}
