"""`eloftr_jax.train`: the training loop."""

import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import optax
from flax import jax_utils

from eloftr_jax.data.pair import Pair
from eloftr_jax.errors import InputError
from eloftr_jax.inference import hosts
from eloftr_jax.inference.stopwatch import Stopwatch
from eloftr_jax.io.files import PathLike
from eloftr_jax.io.locations import locate
from eloftr_jax.io.settings import read_settings
from eloftr_jax.model.functional import Weights
from eloftr_jax.ops.precision import resolved
from eloftr_jax.training import workfolder
from eloftr_jax.training.checkpoints import Checkpoints
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.feed import open_feed
from eloftr_jax.training.flops import flops_per_pair
from eloftr_jax.training.monitor import Monitor, Row
from eloftr_jax.training.objective import all_losses
from eloftr_jax.training.optimizer import make_optimizer, make_schedule, total_steps
from eloftr_jax.training.outputs import Loss
from eloftr_jax.training.report import Report
from eloftr_jax.training.setup import starting_state
from eloftr_jax.training.step import AXIS, parallel_step
from eloftr_jax.training.validation import validate
from eloftr_jax.weights.native import save_weights

Callback = Callable[[int, Row, Weights], object]
Optimizer: TypeAlias = optax.GradientTransformation | Callable[[optax.Schedule], optax.GradientTransformation]


class Trained(NamedTuple):
    weights: Path | None  # None if a signal stopped the run, after a checkpoint
    metrics: Row  # the last that were logged


def train(
    config: TrainConfig | PathLike,
    workdir: PathLike,
    *,
    data: Iterable[Pair] | None = None,
    validation: Iterable[Pair] | None = None,
    losses: Mapping[str, tuple[float, Loss]] | None = None,
    optimizer: Optimizer | None = None,
    callbacks: Sequence[Callback] = (),
    overrides: Sequence[str] = (),
    overwrite: bool = False,
) -> Trained:
    """Starts or resumes a run, on all devices.

    Args:
        data, validation: a sequence or a Grain data set of `Pair`, in place of the config's sets.
        losses: {name: (weight, function)}. Each adds `function(outputs, batch)`, and is logged by its name.
        optimizer: one of optax, or a function from the config's schedule to one.
        callbacks: each gets (step, metrics, weights) at every logged step, on the first host.
        overrides: changes to the config, like "optimizer.learning_rate=1e-3".
        overwrite: replace files in `workdir` that this run did not write.
    """
    source = locate(config) if isinstance(config, str | os.PathLike) else None
    config, workdir, own = read_settings(TrainConfig, config, overrides), locate(workdir), dict(losses or {})
    added = all_losses(config.loss, own)
    if config.batch_size % (jax.device_count() * config.accumulate):
        parts = f"{jax.device_count()} devices x accumulate={config.accumulate}"
        raise InputError(f"batch_size={config.batch_size} is not a multiple of {parts}")
    hooks: dict[str, Any] = {"losses": {name: float(entry[0]) for name, entry in own.items()}} if own else {}
    hooks |= {} if optimizer is None else {"own_optimizer": True}

    hosts.require_shared(workdir)
    with ExitStack() as stack:
        stop = stack.enter_context(_stop_requests())
        checkpoints = stack.enter_context(closing(Checkpoints(workdir, config, hooks)))
        workfolder.check(workdir, config, source, checkpoints.record is not None, overwrite)
        feed = open_feed(config, workdir, checkpoints.record, data, validation)
        schedule, scheduled = make_schedule(config, feed.pairs_per_epoch), optimizer is None or callable(optimizer)
        optimizer = optimizer(schedule) if callable(optimizer) else optimizer or make_optimizer(config, schedule)
        start, changes = starting_state(config, optimizer, added, hooks, checkpoints, workdir)
        steps = range(int(start.step), max(int(start.step), total_steps(config, feed.pairs_per_epoch)))
        hosts.wait_for_all("checked")
        workfolder.save_config(workdir, config, source)

        report = stack.enter_context(closing(Report(workdir, steps, hosts.is_first())))
        report.say(_heading(config, start.weights, steps))
        if steps.start:
            report.say("; ".join([f"Resuming from step {steps.start}", *changes]))
        update, state = parallel_step(config, optimizer, feed.padded, own), jax_utils.replicate(start, axis_name=AXIS)
        flops, latest = flops_per_pair(start.weights, config.data.size) if steps else 0, Row()
        watch = stack.enter_context(Stopwatch())

        def log(step: int, fetch: Callable[[], Weights], validating: bool, row: Row) -> None:
            row |= {"learning_rate": float(schedule(step - 1))} if row and scheduled else {}
            if validating:
                with watch.part("validation"):  # No step is queued, so none runs in this time.
                    scores, pictures = validate(fetch(), feed.validation)
                    row |= {f"validation/{name}": value for name, value in scores.items()}
                    report.pictures(step, pictures)
                    if step:
                        checkpoints.save(state, [], scores)
            report.scalars(step, row)
            latest.update(row)
            for callback in callbacks if hosts.is_first() and step else ():
                callback(step, dict(row), fetch())

        if config.init and len(feed.validation) and not steps.start:  # What fine-tuning has to beat.
            log(0, lambda: start.result, True, {})
        monitor, traced = Monitor(config, steps, watch, flops, needs_truth=not own), config.profile_steps or (0, 0)
        loader = stack.enter_context(closing(feed.batches(steps)))  # type: ignore[type-var]
        for step, batch in enumerate(watch.timed("data", loader), start=steps.start + 1):
            report.trace(traced[0] <= step <= traced[1])
            with jax.profiler.StepTraceAnnotation("train", step_num=step):
                state, metrics = update(state, batch, stop.is_set())
            last = step == steps.stop
            validating = len(feed.validation) > 0 and (step % config.validation.every == 0 or last)
            # The next step is given the state's memory.
            logged = validating or last or step % config.log_every == 0
            fetch = hosts.hold(state.result) if validating or (logged and callbacks) else None
            monitor.add(step, metrics, partial(log, step, fetch, validating) if logged else None)  # type: ignore[arg-type]
            if validating or last or step == traced[1]:
                monitor.catch_up()
            kinds = ["last"] if step % config.checkpoint_every == 0 or last or monitor.stopping else []
            checkpoints.save(state, kinds + (["kept"] if config.keep_every and step % config.keep_every == 0 else []))
            if monitor.stopping and not last:
                monitor.catch_up()
                checkpoints.close()
                report.say(f"Saved step {step}. Run the same command to resume.")
                break
        else:
            checkpoints.close()
            if hosts.is_first():
                save_weights(hosts.local_copy(state.result), workdir / workfolder.WEIGHTS)
            step = steps.stop
    hosts.wait_for_all("saved")
    return Trained(workdir / workfolder.WEIGHTS if step == steps.stop else None, latest or report.earlier)


def _heading(config: TrainConfig, weights: Weights, steps: range) -> str:
    def counted(count: int, noun: str) -> str:
        return f"{count} {noun}{'s' * (count != 1)}"

    parameters = sum(x.size for x in jax.tree.leaves(weights.variables["params"]))
    return (
        f"{counted(jax.process_count(), 'host')}, {counted(jax.device_count(), 'device')} "
        f"({jax.devices()[0].device_kind}), {resolved(config.precision)}, {parameters:,} parameters, "
        f"{counted(steps.stop, 'step')} of {counted(config.batch_size, 'pair')}"
    )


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
