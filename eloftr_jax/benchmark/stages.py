"""The paper's table of time per stage."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from eloftr_jax.evaluation.seeded import shifted_pair
from eloftr_jax.model.calls import encode, match
from eloftr_jax.model.config import Mode, Precision, Variant
from eloftr_jax.model.head import PaperHead
from eloftr_jax.model.matching import refine_matches
from eloftr_jax.model.network import EfficientLoFTR
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops import compiler
from eloftr_jax.ops.precision import features_in


class Timing(NamedTuple):
    stage: str
    ms_per_pair: float
    compile_seconds: float
    # Inputs, outputs and scratch space, as the compiler counts them.
    memory_mb: float


def time_stages(
    weights: Weights, size: tuple[int, int], batch: int, variant: Variant, precision: Precision, repeats: int
) -> tuple[list[Timing], float]:
    """Each stage as a program of its own, then all as one; and the mean number of matches."""
    config, timings = weights.config, []
    weights = jax.device_put(weights)
    images = jax.device_put(
        tuple(np.stack([shifted_pair(*size, seed, config.channels) for seed in range(batch)], axis=1))
    )

    def measure(stage: str, function: Callable[..., Any], *inputs: Any) -> Any:
        started = time.perf_counter()
        with features_in(precision):
            program = jax.jit(function, compiler_options=compiler.options()).lower(*inputs).compile()
        compile_seconds, seconds = time.perf_counter() - started, []
        for _ in range(1 + repeats):
            started = time.perf_counter()
            result = jax.block_until_ready(program(*inputs))
            seconds.append(time.perf_counter() - started)
        timings.append(
            Timing(stage, 1000 * statistics.median(seconds[1:]) / batch, compile_seconds, program_bytes(program) / 1e6)
        )
        return result

    def network(method: str, **options: Any) -> Callable[..., Any]:
        model = EfficientLoFTR(config, Mode(precision=precision))
        return lambda weights, pyramids: model.apply(weights.variables, *pyramids, **options, method=method)

    x = measure("Feature backbone", lambda w, pair: [encode(w, x, precision=precision) for x in pair], weights, images)
    x = measure("Coarse feature transformation", network("transform"), weights, x)
    x = measure("Fine feature fusion", network("fuse_fine"), weights, x)
    if not (config.head or config.usual_head()):
        cells = measure("Coarse matching", partial(PaperHead(config, Mode()).match_cells, variant=variant), *x)
        timings[2:4] = timings[3], timings[2]  # The paper's order.
        measure("Two-stage refinement", partial(refine_matches, config), *x, cells)
    else:
        measure("The head", network("match", variant=variant), weights, x)
    found = measure("All, as one program", partial(match, variant=variant, precision=precision), weights, *images)
    return timings, float(found.valid.sum() / batch)


def program_bytes(program: jax.stages.Compiled) -> int:
    memory: Any = program.memory_analysis()
    return (
        memory.argument_size_in_bytes
        + memory.output_size_in_bytes
        + memory.temp_size_in_bytes
        - memory.alias_size_in_bytes
    )


def peak_bytes() -> int:
    """Of the accelerator if there is one, or else of this process."""
    if usage := jax.local_devices()[0].memory_stats():
        return usage["peak_bytes_in_use"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
