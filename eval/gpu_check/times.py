"""The times of the paper's network on seeded weights, and its dearest kernels."""

import argparse
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eloftr_jax import functional
from eloftr_jax.benchmark.machine import time_training
from eloftr_jax.evaluation.seeded import seeded_weights, shifted_pair
from eloftr_jax.model.config import Precision, Variant

Figures = Iterator[tuple[str, dict[str, Any]]]
Size = tuple[int, int]


def shapes(args: argparse.Namespace) -> list[tuple[Size, int]]:
    """Sizes, and batches."""
    return [((96, 64), 1)] if args.small else [((640, 480), 1), ((640, 480), 8), ((1152, 1152), 1)]


def step_size(args: argparse.Namespace) -> Size:
    return (64, 64) if args.small else (832, 832)


def timed(call: Callable[[], object], pairs: int, small: bool) -> dict[str, float]:
    """`call` waits for its result."""
    seconds = []
    for _ in range(5 if small else 33):
        started = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - started)
    return {"ms_per_pair": 1000 * statistics.median(seconds[3:]) / pairs, "first_call_seconds": seconds[0]}


def of_matching(args: argparse.Namespace) -> Figures:
    weights = functional.fuse(seeded_weights(functional.ModelConfig()))
    modes: list[tuple[Precision, Variant]] = [("bfloat16", "full"), ("tensorfloat32", "full"), ("bfloat16", "opt")]
    for precision, variant in modes[: 1 if args.small else 3]:
        for size, batch in shapes(args):
            call = _matching(weights, size, batch, precision, variant)
            yield f"{size[0]}x{size[1]}, batch {batch}, {precision}, {variant}", timed(call, batch, args.small)


def of_step(args: argparse.Namespace) -> Figures:
    yield (
        "2 pairs, bfloat16",
        time_training(seeded_weights(functional.ModelConfig()), step_size(args), 2, "bfloat16", 5),
    )


def of_kernels(args: argparse.Namespace) -> Figures:
    weights, turns = functional.fuse(seeded_weights(functional.ModelConfig())), 5
    for size, batch in shapes(args)[::2]:
        (call := _matching(weights, size, batch, "bfloat16", "full"))()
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
        dearest = {name: ns / turns / 1e6 for name, ns in spent.most_common(30)}
        yield (
            f"{size[0]}x{size[1]}",
            {"launches": len(events) / turns, "ms": spent.total() / turns / 1e6, "dearest_ms": dearest},
        )


def _matching(weights: Any, size: Size, batch: int, precision: Precision, variant: Variant) -> Callable[[], object]:
    """The images are on the device already, and the matches stay there."""
    images = jax.device_put(tuple(np.stack([shifted_pair(*size, seed) for seed in range(batch)], axis=1)))
    ready = functional.resident(weights, precision)
    return lambda: jax.block_until_ready(functional.match(ready, *images, precision=precision, variant=variant))
