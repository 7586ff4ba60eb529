"""A run's Orbax checkpoints: the last, to resume from, and the best on validation."""

import tempfile
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from eloftr_jax.errors import InputError
from eloftr_jax.inference import hosts
from eloftr_jax.io.files import children, copy, remove
from eloftr_jax.io.settings import to_dict
from eloftr_jax.model.functional import Weights
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.step import TrainState
from eloftr_jax.weights import orbax


class Checkpoints:
    """States are stored without a device axis, so any number of devices can resume them.

    The first host saves in a thread: to a local folder, and from there file by file, since a bucket cannot rename a
    folder. A step counts once its record has arrived, which goes last. Only then is the step before it deleted.
    """

    def __init__(self, workdir: Path, config: TrainConfig) -> None:
        self._root, self._config = workdir / "checkpoints", config
        self._thread = ThreadPoolExecutor(1)
        self._saves: list[Future[None]] = []

    def last_record(self) -> dict[str, Any] | None:
        """The version, config and score saved with the last checkpoint, if there is one."""
        step = orbax.newest_step(self._root / "last")
        return None if step is None else orbax.read_record(step)

    def restore(self, like: TrainState) -> TrainState:
        step = orbax.newest_step(self._root / "last")
        assert step is not None
        parts = {name: orbax.read_item(step, name, tree) for name, tree in _parts(like).items()}
        return TrainState(Weights(like.weights.config, parts["variables"]), **parts["progress"])

    def save_last(self, replicated: TrainState) -> None:
        self._start("last", replicated, None)

    def save_if_best(self, replicated: TrainState, score: float) -> None:
        self._start("best", replicated, score)

    def close(self) -> None:
        """Waits until all is stored."""
        self._thread.shutdown()
        self._wait(keep=0)

    def _wait(self, keep: int) -> None:
        while self._saves and (len(self._saves) > keep or self._saves[0].done()):
            self._saves.pop(0).result()

    def _start(self, kind: str, replicated: TrainState, score: float | None) -> None:
        if hosts.is_first():
            self._wait(keep=2)  # Each waiting save holds a copy of the state on the device.
            self._saves.append(self._thread.submit(self._save, self._root / kind, hosts.hold(replicated), score))

    def _save(self, folder: Path, fetch: Any, score: float | None) -> None:
        state, before = fetch(), orbax.newest_step(folder)
        step = folder / str(int(state.step))
        if before == step or (before and score is not None and score <= orbax.read_record(before)["score"]):
            return
        config = to_dict(self._config) | {"model": to_dict(state.weights.config)}
        try:
            with tempfile.TemporaryDirectory(prefix="eloftr-checkpoint-") as scratch:
                orbax.write_step(Path(scratch) / "step", _parts(state), {"config": config, "score": score})
                remove(step)  # What a killed run left of it.
                copy(Path(scratch) / "step", step, last="record")
            for other in children(folder):
                if other != step:
                    remove(other / "record")
                    remove(other)
        except OSError as error:
            raise InputError(f"{folder}: cannot write a checkpoint ({error})") from None


def _parts(state: TrainState) -> dict[str, Any]:
    """The variables stand alone, so that reading weights needs no optimiser."""
    progress = {name: getattr(state, name) for name in ("optimizer", "step", "skipped", "skipped_in_a_row")}
    return {"variables": state.weights.variables, "progress": progress}
