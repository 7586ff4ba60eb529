"""The training loop."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import yaml
from flax import jax_utils

from eloftr_jax.data.loader import host_batches, pair_stream
from eloftr_jax.data.pair import Pair
from eloftr_jax.errors import InputError
from eloftr_jax.inference import hosts
from eloftr_jax.io.files import PathLike, write_text
from eloftr_jax.io.settings import to_dict
from eloftr_jax.training.checkpoints import Checkpoints
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.losses import Metrics
from eloftr_jax.training.optimizer import make_optimizer, make_schedule, total_steps
from eloftr_jax.training.report import Report
from eloftr_jax.training.setup import open_data, starting_state
from eloftr_jax.training.step import AXIS, TrainState, train_step
from eloftr_jax.training.validation import validate
from eloftr_jax.weights.native import save_weights


def train(config: TrainConfig, workdir: PathLike) -> Path | None:
    """Starts or resumes a run. Returns its weights file, or None if a signal stopped it after a checkpoint."""
    workdir = Path(workdir)
    if config.batch_size % (jax.device_count() * config.accumulate):
        parts = f"{jax.device_count()} devices x accumulate={config.accumulate}"
        raise InputError(f"batch_size={config.batch_size} is not a multiple of {parts}")

    with _stop_requests() as stop:
        source, validation_pairs = open_data(config, workdir)
        epoch = source.scenes * config.data.pairs_per_scene
        schedule = make_schedule(config, epoch)
        optimizer = make_optimizer(config, schedule)
        checkpoints = Checkpoints(workdir, config)
        start, changes = starting_state(config, optimizer, checkpoints, workdir)
        steps = range(int(start.step), max(int(start.step), total_steps(config, epoch)))
        if hosts.is_first():
            write_text(workdir / "config.yaml", yaml.safe_dump(to_dict(config), sort_keys=False))

        stream = pair_stream(source, config.data.pairs_per_scene, config.seed)
        batches = host_batches(
            stream, config.batch_size, steps, jax.process_index(), jax.process_count(), config.data.threads
        )
        update, state = _parallel_step(config, optimizer, source.padded), jax_utils.replicate(start, axis_name=AXIS)
        recent: list[dict[str, Any]] = []
        with closing(Report(workdir, steps, hosts.is_first())) as report, closing(iter(batches)) as loader:
            if steps.start:
                report.say("; ".join([f"Resuming from step {steps.start}", *changes]))
            clock = time.monotonic()
            batch: Any = next(loader, None)
            for step in range(steps.start + 1, steps.stop + 1):
                state, metrics = update(state, batch, stop.is_set())
                batch = next(loader, None)  # While the devices work.
                recent.append(hosts.local_copy(metrics))
                report.advance()
                if recent[-1].pop("skipped_in_a_row") >= config.max_skipped:
                    raise InputError(
                        f"{workdir}: stopped at step {step} after {config.max_skipped} non-finite steps in a row; "
                        "lower optimizer.learning_rate or use precision=float32. The last checkpoint is kept"
                    )
                stopping, last = bool(recent[-1].pop("stop")), step == steps.stop

                if step % config.log_every == 0 or last:
                    speed = len(recent) * config.batch_size / (time.monotonic() - clock)
                    extra = {"learning_rate": float(schedule(step - 1)), "pairs_per_second": speed}
                    report.scalars(step, "train", _summary(recent) | extra)
                    clock, recent = time.monotonic(), []
                if len(validation_pairs) and (step % config.validation.every == 0 or last):
                    scores, pictures = validate(hosts.local_copy(state.weights), validation_pairs)
                    report.scalars(step, "validation", scores)
                    report.pictures(step, pictures)
                    checkpoints.save_if_best(hosts.local_copy(state), hosts.from_first(scores["score"]))
                if step % config.checkpoint_every == 0 or last or stopping:
                    checkpoints.save_last(hosts.local_copy(state))
                if stopping and not last:
                    report.say(f"Saved step {step}. Run the same command to resume.")
                    return None

        if hosts.is_first():
            save_weights(hosts.local_copy(state.weights), workdir / "weights.safetensors")
        hosts.wait_for_all("finished")
    return workdir / "weights.safetensors"


def _parallel_step(
    config: TrainConfig, optimizer: optax.GradientTransformation, padded: bool
) -> Callable[[TrainState, Pair, bool], tuple[TrainState, Metrics]]:
    def on_device(state: TrainState, batch: Pair, stop: jax.Array) -> tuple[TrainState, Metrics]:
        state, metrics = train_step(state, batch, config=config, optimizer=optimizer, padded=padded)
        # The wish to stop rides along, so that all hosts act on it at the same step.
        counts = {
            "skipped": state.skipped,
            "skipped_in_a_row": state.skipped_in_a_row,
            "stop": jax.lax.psum(stop, AXIS),
        }
        return state, metrics | counts

    mapped, devices = jax.pmap(on_device, AXIS, donate_argnums=0), jax.local_device_count()

    def split(x: np.ndarray) -> np.ndarray:
        """Each part of an accumulated batch holds the same pairs on any number of devices."""
        return x.reshape(config.accumulate, devices, -1, *x.shape[1:]).swapaxes(0, 1)

    return lambda state, batch, stop: mapped(state, jax.tree.map(split, batch), np.full(devices, stop, np.int32))


def _summary(recent: list[dict[str, Any]]) -> dict[str, float]:
    finite = [metrics for metrics in recent if np.isfinite(list(metrics.values())).all()]
    means = {name: float(np.mean([metrics[name] for metrics in finite])) for name in recent[0] if finite}
    return means | {"skipped": float(recent[-1]["skipped"])}


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """The first SIGTERM or Ctrl-C sets the event. A second Ctrl-C interrupts at once."""
    stop = threading.Event()

    def request(number: int, frame: object) -> None:
        if stop.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.set()

    numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, request) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
