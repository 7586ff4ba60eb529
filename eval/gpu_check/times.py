"""The times of the paper's network on seeded weights, and its slowest kernels."""

import argparse
import contextlib
import importlib
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eloftr_jax import functional, load_weights
from eloftr_jax.evaluation.seeded import seeded_weights, shifted_pair
from eloftr_jax.ops.target import compiling_for, switches

Size = tuple[int, int]


def timed(call: Callable[[], object], pairs: int, small: bool) -> dict[str, float]:
    """`call` waits for its result."""
    seconds = []
    for _ in range(2 if small else 33):
        started = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - started)
    return {"ms_per_pair": 1000 * statistics.median(seconds[-30:]) / pairs, "first_call_seconds": seconds[0]}


def of_matching(args: argparse.Namespace, size: Size, batch: int, precision: str, variant: str) -> dict[str, Any]:
    call = matching(size, batch, precision, variant)
    return {} if args.only_compile else timed(call, batch, args.small)


def of_step(args: argparse.Namespace, size: Size) -> dict[str, Any]:
    from eloftr_jax.benchmark.machine import time_training

    return time_training(_seeded(), size, 2, "bfloat16", 1 if args.only_compile or args.small else 10)


def of_kernels(args: argparse.Namespace, size: Size) -> dict[str, Any]:
    turns = 1 if args.small else 5
    (call := matching(size, 1, "bfloat16", "full"))()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            for _ in range(turns):
                call()
        planes = list(jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb")))).planes)
    streams = [line for plane in planes if "GPU" in plane.name for line in plane.lines if "Stream" in line.name]
    events = [event for line in streams or [x for plane in planes for x in plane.lines] for event in line.events]
    spent: Counter[str] = Counter()
    for event in events:
        spent[event.name[:120]] += event.duration_ns
    slowest = {name: ns / turns / 1e6 for name, ns in spent.most_common(30)}
    return {"launches": len(events) / turns, "ms": spent.total() / turns / 1e6, "slowest_ms": slowest}


def matching(size: Size, batch: int, precision: Any, model: str, *extents: Any) -> Any:
    """A call of the compiled program. The images are on the device already, and the matches stay there."""
    weights, options = weights_of(model)
    with compiling_for("gpu"), _interpreted_without_a_card():
        inputs = functional.resident(weights, precision), *jax.device_put((*images(size, batch), *extents))
        traced = functional.match.trace(*inputs, precision=precision, **options)  # type: ignore[attr-defined]
        program = traced.lower().compile()
    return lambda: jax.block_until_ready(program(*inputs))


@cache
def weights_of(model: str) -> tuple[Any, dict[str, Any]]:
    """With the options of `match`. `model` is a variant of the paper's, or a head of the bundled one."""
    if model in ("full", "opt"):
        return functional.fuse(_seeded()), {"variant": model}
    return load_weights(), {"head": functional.dense_head} if model == "dense" else {}


def images(size: Size, batch: int) -> tuple[np.ndarray, ...]:
    return tuple(np.stack([shifted_pair(*size, seed) for seed in range(batch)], axis=1))


@cache
def _seeded() -> Any:
    return seeded_weights(functional.ModelConfig())


def _interpreted_without_a_card() -> contextlib.AbstractContextManager[Any]:
    if jax.default_backend() == "gpu" or "mosaic" not in switches():
        return contextlib.nullcontext()
    plgpu = importlib.import_module("jax.experimental.pallas.mosaic_gpu")
    return plgpu.force_gpu_interpret_mode(plgpu.InterpretGPUParams())
