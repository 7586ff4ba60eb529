"""The training loop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import jax
import yaml
from flax import jax_utils

from eloftr_jax.data.loader import host_batches, pair_stream
from eloftr_jax.errors import InputError
from eloftr_jax.inference import hosts
from eloftr_jax.io.files import PathLike, write_text
from eloftr_jax.io.locations import locate
from eloftr_jax.io.settings import to_dict
from eloftr_jax.training.checkpoints import Checkpoints
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.monitor import Monitor
from eloftr_jax.training.optimizer import make_optimizer, make_schedule, total_steps
from eloftr_jax.training.report import Report
from eloftr_jax.training.setup import open_data, starting_state
from eloftr_jax.training.step import AXIS, parallel_step
from eloftr_jax.training.validation import validate
from eloftr_jax.weights.native import save_weights


def train(config: TrainConfig, workdir: PathLike) -> Path | None:
    """Starts or resumes a run. Returns its weights file, or None if a signal stopped it after a checkpoint."""
    workdir = locate(workdir)
    if config.batch_size % (jax.device_count() * config.accumulate):
        parts = f"{jax.device_count()} devices x accumulate={config.accumulate}"
        raise InputError(f"batch_size={config.batch_size} is not a multiple of {parts}")

    hosts.require_shared(workdir)
    with _stop_requests() as stop, closing(Checkpoints(workdir, config)) as checkpoints:
        source, validation_pairs = open_data(config, workdir, checkpoints.last_record())
        epoch = source.scenes * config.data.pairs_per_scene
        schedule = make_schedule(config, epoch)
        optimizer = make_optimizer(config, schedule)
        start, changes = starting_state(config, optimizer, checkpoints, workdir)
        steps = range(int(start.step), max(int(start.step), total_steps(config, epoch)))
        if hosts.is_first():
            write_text(workdir / "config.yaml", yaml.safe_dump(to_dict(config), sort_keys=False))

        stream = pair_stream(source, config.data.pairs_per_scene, config.seed)
        batches = host_batches(
            stream, config.batch_size, steps, jax.process_index(), jax.process_count(), config.data.threads
        )
        update, state = (
            parallel_step(config, optimizer, schedule, source.padded),
            jax_utils.replicate(start, axis_name=AXIS),
        )
        with closing(Report(workdir, steps, hosts.is_first())) as report, closing(iter(batches)) as loader:
            if steps.start:
                report.say("; ".join([f"Resuming from step {steps.start}", *changes]))
            elif config.init and validation_pairs:  # What fine-tuning has to beat.
                report.scalars(0, "validation", validate(hosts.local_copy(state.weights), validation_pairs)[0])
            monitor = Monitor(config, workdir, report, steps.stop)
            for step, batch in enumerate(loader, start=steps.start + 1):
                state, metrics = update(state, batch, stop.is_set())
                last = step == steps.stop
                validating = len(validation_pairs) > 0 and (step % config.validation.every == 0 or last)
                monitor.add(step, metrics, wait=validating or last)
                if validating:
                    scores, pictures = validate(hosts.local_copy(state.weights), validation_pairs)
                    report.scalars(step, "validation", scores)
                    report.pictures(step, pictures)
                    checkpoints.save_if_best(state, scores["score"])
                if step % config.checkpoint_every == 0 or last or monitor.stopping:
                    checkpoints.save_last(state)
                if monitor.stopping and not last:
                    monitor.catch_up()
                    checkpoints.close()
                    report.say(f"Saved step {step}. Run the same command to resume.")
                    hosts.wait_for_all("saved")
                    return None

        checkpoints.close()
        if hosts.is_first():
            save_weights(hosts.local_copy(state.weights), workdir / "weights.safetensors")
        hosts.wait_for_all("finished")
    return workdir / "weights.safetensors"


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
