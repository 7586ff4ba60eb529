"""The GPU's matches against the CPU's exact ones."""

import argparse
import contextlib
import importlib
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from eloftr_jax import functional, load_weights
from eloftr_jax.evaluation.seeded import SHIFT, seeded_weights, shifted_pair
from eloftr_jax.matches import Matches, agreement, without_padding
from eloftr_jax.ops.target import compiling_for, switches

# The pixels within which matches count as the same, and the share that must be. A low precision changes which matches
# are found, so it is judged mainly by how many are right.
_BARS = {"float32": (0.05, 0.98), "tensorfloat32": (0.5, 0.9), "bfloat16": (2.0, 0.5)}


def with_cpu(args: argparse.Namespace) -> Iterator[tuple[str, dict[str, Any]]]:
    width, height = (128, 96) if args.small else (640, 480)
    images, cpu = [image[None] for image in shifted_pair(width, height)], jax.devices("cpu")[0]
    sizes = {"whole": None, "padded": np.array([[height - 24, width - 8]])}
    paper, bundled = functional.fuse(seeded_weights(functional.ModelConfig())), load_weights()
    cases: list[tuple[str, Any, dict[str, Any]]] = [(f"paper {v}", paper, {"variant": v}) for v in ("full", "opt")]
    cases += [("bundled", bundled, {}), ("bundled dense", bundled, {"head": functional.dense_head})]
    for (padding, size), (name, weights, options) in itertools.product(sizes.items(), cases[: 1 if args.small else 4]):
        inputs = *images, size, size
        with jax.default_device(cpu), compiling_for("any"):
            exact = without_padding(functional.match(weights, *inputs, precision="float32", **options), 0)
        for precision, (tolerance, share) in _BARS.items():
            with compiling_for("gpu"), _interpreted_without_a_card():
                ready = functional.resident(weights, precision)  # type: ignore[arg-type]
                found = without_padding(functional.match(ready, *inputs, precision=precision, **options), 0)
            same, right = agreement(exact, found, tolerance), [_right(found), _right(exact)]
            passed = same >= share and right[0] >= 0.9 * right[1] > 0
            yield (
                f"{name}, {padding}, {precision}",
                {"same": same, "right": right[0], "on_cpu": right[1], "passed": passed},
            )


def _interpreted_without_a_card() -> contextlib.AbstractContextManager[Any]:
    if jax.default_backend() == "gpu" or "mosaic" not in switches():
        return contextlib.nullcontext()
    plgpu = importlib.import_module("jax.experimental.pallas.mosaic_gpu")
    return plgpu.force_gpu_interpret_mode(plgpu.InterpretGPUParams())


def _right(found: Matches) -> int:
    return int(np.sum(np.abs(found.keypoints1 - found.keypoints0 + SHIFT).max(axis=1) < 2))
