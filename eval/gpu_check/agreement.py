"""The GPU's matches against the CPU's exact ones."""

import argparse
from functools import cache
from typing import Any

import jax
import numpy as np
from scipy.spatial import KDTree

from eloftr_jax import functional
from eloftr_jax.evaluation.seeded import SHIFT
from eloftr_jax.matches import Matches, agreement, without_padding
from eloftr_jax.ops.target import compiling_for
from eval.gpu_check.times import Size, images, matching, weights_of

# The pixels within which matches count as the same, the share that must be, and how far their confidences may be off in
# the median. A low precision changes which matches are found, so it is judged mainly by how many are right.
_BARS = {"float32": (0.05, 0.98, 0.001), "tensorfloat32": (0.5, 0.9, 0.01), "bfloat16": (2.0, 0.5, 0.1)}


def with_cpu(args: argparse.Namespace, size: Size, precision: str, model: str, padded: bool) -> dict[str, Any]:
    call = matching(size, 1, precision, model, *_extents(size, padded))
    if args.only_compile:
        return {}
    found, exact, (tolerance, share, off) = without_padding(call(), 0), _exact(size, model, padded), _BARS[precision]
    same, right, ratio = agreement(exact, found, tolerance), _right(found), _confidence_ratio(found, exact, tolerance)
    passed = same >= share and right >= 0.9 * _right(exact) > 0 and abs(ratio - 1) <= off
    return {"same": same, "confidence_ratio": ratio, "right": right, "on_cpu": _right(exact), "passed": passed}


@cache
def _exact(size: Size, model: str, padded: bool) -> Matches:
    weights, options = weights_of(model)
    with jax.default_device(cpu := jax.devices("cpu")[0]), compiling_for("any"):
        inputs = jax.device_put((weights, *images(size, 1), *_extents(size, padded)), cpu)
        return without_padding(functional.match(*inputs, precision="float32", **options), 0)


def _extents(size: Size, padded: bool) -> list[np.ndarray]:
    return [np.array([[size[1] - 8, size[0] - 8]])] * (2 * padded)


def _confidence_ratio(found: Matches, exact: Matches, tolerance: float) -> float:
    ours, theirs = (np.hstack([x.keypoints0, x.keypoints1]) for x in (found, exact))
    distance, nearest = KDTree(theirs).query(ours, p=np.inf)
    same = distance <= tolerance
    return float(np.median(found.confidence[same] / exact.confidence[nearest[same]])) if same.any() else 0.0


def _right(found: Matches) -> int:
    return int(np.sum(np.abs(found.keypoints1 - found.keypoints0 + SHIFT).max(axis=1) < 2))
