"""The training loop."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import optax
from flax import jax_utils

from eloftr_jax.data.pair import Pair
from eloftr_jax.errors import InputError
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops.precision import resolved
from eloftr_jax.runtime import hosts
from eloftr_jax.runtime.stopwatch import Stopwatch
from eloftr_jax.training import workfolder
from eloftr_jax.training.checkpoints import Checkpoints
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.failure import explain
from eloftr_jax.training.feed import open_feed
from eloftr_jax.training.flops import flops_per_pair
from eloftr_jax.training.monitor import Monitor, NotFinite, Row
from eloftr_jax.training.objective import all_losses
from eloftr_jax.training.optimizer import make_optimizer, make_schedule, total_steps
from eloftr_jax.training.outputs import Losses
from eloftr_jax.training.report import Report
from eloftr_jax.training.setup import starting_state, with_model
from eloftr_jax.training.step import AXIS, parallel_step
from eloftr_jax.training.validation import validate
from eloftr_jax.weights.native import save_weights

Callback = Callable[[int, Row, Weights], object]
Optimizer: TypeAlias = optax.GradientTransformation | Callable[[optax.Schedule], optax.GradientTransformation]


class Trained(NamedTuple):
    """What `train` returns."""

    weights: Path | None  # None if a signal stopped the run, after a checkpoint
    metrics: Row  # the last that were logged


def run(
    config: TrainConfig,
    changes: dict[str, Any],
    workdir: Path,
    source: Path | None,
    load: Callable[[str], Weights],
    *,
    data: Iterable[Pair] | None,
    validation: Iterable[Pair] | None,
    own: Losses,
    optimizer: Optimizer | None,
    callbacks: Sequence[Callback],
    overwrite: bool,
) -> Trained:
    """See `eloftr_jax.train`. `changes` are the keys of `model` under `init`, which `load` reads."""
    all_losses(config.loss, own)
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
        (config, first), done = with_model(config, changes, checkpoints.record, load), checkpoints.done
        feed = open_feed(config, workdir, checkpoints.record, data, validation)
        schedule = make_schedule(config, feed.pairs_per_epoch, done)
        scheduled = optimizer is None or callable(optimizer)
        optimizer = optimizer(schedule) if callable(optimizer) else optimizer or make_optimizer(config, schedule)
        start, lines = starting_state(config, first, optimizer, hooks, checkpoints, workdir)
        steps = range(done.steps, max(done.steps, total_steps(config, feed.pairs_per_epoch, done)))
        pairs = range(done.pairs, done.pairs + len(steps) * config.batch_size)
        hosts.wait_for_all("checked")
        workfolder.save_config(workdir, config, changes, source)

        report = stack.enter_context(closing(Report(workdir, steps, hosts.is_first())))
        lines += checkpoints.set_aside_others() if hosts.is_first() else []
        report.say("\n".join([_heading(config, start.weights, steps), *lines]))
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
        needs_truth = not own and not (config.model.head and hasattr(config.model.head.kind, "loss"))
        monitor, traced = Monitor(config, steps, watch, flops, needs_truth), config.profile_steps or (0, 0)
        loader, step = stack.enter_context(closing(feed.batches(pairs))), steps.start  # type: ignore[type-var]
        try:
            for step, batch in enumerate(watch.timed("data", loader), start=steps.start + 1):
                report.trace(traced[0] <= step <= traced[1])
                with jax.profiler.StepTraceAnnotation("train", step_num=step):
                    state, metrics = update(state, batch, stop.is_set())
                last = step == steps.stop
                validating = len(feed.validation) > 0 and (step % config.validation.every == 0 or last)
                # The next step is given the state's memory.
                logged = validating or last or step % config.log_every == 0
                fetch: Any = hosts.hold(state.result) if validating or (logged and callbacks) else None
                monitor.add(step, metrics, partial(log, step, fetch, validating) if logged else None, batch)
                # Past a step that was not finite, a good one would change the weights that can repeat it.
                if validating or last or step == traced[1] or monitor.stopping or monitor.is_troubled:
                    monitor.catch_up()
                kinds = ["last"] if step % config.checkpoint_every == 0 or last or monitor.stopping else []
                kinds += ["kept"] if config.keep_every and step % config.keep_every == 0 else []
                checkpoints.save(state, kinds)
                if monitor.stopping:
                    break
        except NotFinite as error:
            broken, metrics, batch = error.args
            numbers = pairs[(broken - 1 - steps.start) * config.batch_size :][: config.batch_size]
            names, weights = list(map(feed.name, hosts.share(numbers))), hosts.local_copy(state.weights)
            cause = explain(config, own, weights, broken, metrics, batch, names, workdir / "failed" / str(broken))
            raise InputError(cause) from None
        checkpoints.close()
        if step < steps.stop and not monitor.stopping:
            raise InputError(f"data: it ended early, at step {step} of {steps.stop}. The last checkpoint is kept")
        if step < steps.stop:
            report.say(f"Saved step {step}. Run the same command to resume.")
        elif hosts.is_first():
            save_weights(hosts.local_copy(state.result), workdir / workfolder.WEIGHTS)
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
