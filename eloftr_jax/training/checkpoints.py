"""A run's Orbax checkpoints: the last, to resume from; the best on validation; and those that it was told to keep."""

import dataclasses
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import children, copy, remove
from eloftr_jax.io.settings import to_dict
from eloftr_jax.model.weights import Weights
from eloftr_jax.runtime import hosts
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.optimizer import Progress
from eloftr_jax.training.step import TrainState
from eloftr_jax.weights import orbax

# Seconds before each try at storing a checkpoint.
_PAUSES = 0, 0.1, 1, 10, 30


class Checkpoints:
    """States are stored without a device axis, so any number of devices can resume them.

    The first host saves in a thread: to a local folder, and from there file by file, since a bucket cannot rename a
    folder. A step counts once its record has arrived, which goes last. Only then are lower steps deleted.
    """

    def __init__(self, workdir: Path, config: TrainConfig, hooks: Mapping[str, Any] | None = None) -> None:
        """`hooks` describes what the run was given besides its config."""
        self._root, self._config, self._hooks = workdir / "checkpoints", config, hooks or {}
        self._last = orbax.newest_step(self._root / "last")
        # The version, config and hooks saved with the checkpoint to resume from, if there is one.
        self.record = orbax.read_record(self._last) if self._last else None
        self.done = Progress()
        if self._last and self.record:
            step = int(self._last.name)
            self.done = Progress(step, self.record.get("pairs", step * self.record["config"]["batch_size"]))
        self._thread = ThreadPoolExecutor(1)
        self._saves: list[Future[None]] = []

    def restore(self, like: TrainState) -> TrainState:
        """It has a moving average if the checkpoint has."""
        assert self._last is not None
        like = dataclasses.replace(like, ema=like.weights.variables if (self.record or {}).get("ema") else None)
        parts = {name: self._read(self._last, name, tree) for name, tree in _parts(like).items()}
        return TrainState(Weights(like.weights.config, parts["variables"]), **parts["progress"], ema=parts.get("ema"))

    def _read(self, step: Path, name: str, like: Any) -> Any:
        try:
            return orbax.read_item(step, name, like)
        except InputError:
            orbax.read_item(step, name, None)  # If it reads as it is, it is not damaged.
        changed = "optimiser" if name == "progress" else "model's code"
        raise InputError(
            f"{step}: cannot resume, since the {changed} has changed: its state has another form than the saved one. "
            f"Change it back, or start in another work folder with init={step}"
        )

    def set_aside_others(self) -> list[str]:
        """Moves away the best and kept steps that lie ahead of this run, and that it would not make again itself."""
        steps = [x for kind in ("best", "kept") for x in children(self._root / kind) if x.name.isdecimal()]
        ahead = [step for step in steps if int(step.name) > self.done.steps and orbax.is_whole(step)]
        ours = {key: x for key, x in to_dict(self._config).items() if key != "model"}, self._hooks
        aside, lines = self._root / "earlier" / str(len(children(self._root / "earlier")) + 1), []
        for step in ahead:
            record = orbax.read_record(step)
            record["config"].pop("model")
            if not self.record or (record["config"], record.get("hooks", {})) != ours:
                copy(step, target := aside / step.parent.name / step.name, last="record")
                remove(step / "record")
                remove(step)
                lines.append(f"Moved {step}, of an earlier run, to {target}")
        return lines

    def save(self, replicated: TrainState, kinds: list[str], scores: Mapping[str, float] | None = None) -> None:
        """To "last" or "kept"; and to "best" if the first of the `scores` is."""
        if hosts.is_first() and (kinds or scores):
            self._wait(keep=2)  # Each waiting save holds a copy of the state on the device.
            kinds = [*kinds, "best"] if scores else kinds
            self._saves.append(self._thread.submit(self._save, hosts.hold(replicated), kinds, dict(scores or {})))

    def close(self) -> None:
        """Waits until all is stored."""
        self._thread.shutdown()
        self._wait(keep=0)

    def _wait(self, keep: int) -> None:
        while self._saves and (len(self._saves) > keep or self._saves[0].done()):
            self._saves.pop(0).result()

    def _save(self, fetch: Callable[[], TrainState], kinds: list[str], scores: dict[str, float]) -> None:
        state, by = fetch(), next(iter(scores), None)
        config = to_dict(self._config) | {"model": to_dict(state.weights.config)}
        record: dict[str, Any] = {"config": config, "hooks": self._hooks, "ema": state.ema is not None}
        record["pairs"] = self.done.pairs + (int(state.step) - self.done.steps) * self._config.batch_size
        record |= {"score": by and scores[by], "scored_by": by}
        with tempfile.TemporaryDirectory(prefix="eloftr-checkpoint-") as scratch:
            try:
                orbax.write_step(written := Path(scratch) / "step", _parts(state), record)
            except (OSError, ValueError) as error:
                raise InputError(f"{scratch}: cannot write a checkpoint ({error})") from None
            for kind in kinds:
                _patiently(_store, written, self._root / kind / str(int(state.step)), scores)


def _store(written: Path, step: Path, scores: dict[str, float]) -> None:
    """Can be repeated after failing at any point."""
    folder = step.parent
    if folder.name == "best" and (before := orbax.newest_step(folder)) and before != step:
        record = orbax.read_record(before)
        if int(before.name) > int(step.name) or scores.get(record.get("scored_by", "score"), 1e9) <= record["score"]:
            return
    if not orbax.is_whole(step):
        remove(step)  # What a killed run left of it.
        copy(written, step, last="record")
    for other in children(folder) if folder.name != "kept" else ():
        if other.name.isdecimal() and int(other.name) < int(step.name):
            remove(other / "record")
            remove(other)


def _patiently(work: Callable[..., None], *args: Any) -> None:
    for pause in _PAUSES:
        time.sleep(pause)
        try:
            return work(*args)
        except Exception as error:  # The clients' errors share no base class.
            failure = error
    raise InputError(f"cannot store a checkpoint, but the earlier ones are kept: {failure}")


def _parts(state: TrainState) -> dict[str, Any]:
    """The variables stand alone, so that reading weights needs no optimiser."""
    progress = {name: getattr(state, name) for name in ("optimizer", "step", "skipped", "skipped_in_a_row")}
    return {"variables": state.weights.variables, "progress": progress} | ({"ema": state.ema} if state.ema else {})
