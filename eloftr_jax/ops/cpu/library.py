"""Loads the widest build of the kernels that this processor can run."""

import ctypes
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eloftr_jax.errors import InputError
from eloftr_jax.ops.target import GPU_SWITCHES, switches

# By the floats in a vector.
_BUILDS = {"avx512": 16, "avx2": 8, "baseline": 4}
_KERNELS = (
    *("conv", "kernel_gradient", "upsample", "upsample_transposed", "feed_forward", "feed_forward_gradient"),
    *("attend", "attend_gradient", "sweep", "match_windows", "window_products", "window_products_gradient"),
    *("tokens", "tokens_gradient", "fit_affine", "align_patches", "propose_steps"),
)
TARGETS = [f"eloftr_{name}" for name in _KERNELS]


def build() -> str | None:
    """The name of the build in use, or None without one. ELOFTR_KERNELS may name a build or its file, or be "off"."""
    wanted = min(switches() - GPU_SWITCHES, default=None)
    return None if wanted == "off" else _load(wanted)


@cache
def _load(wanted: str | None) -> str | None:
    baseline = _open("baseline")
    usable = [name for name, lanes in _BUILDS.items() if baseline and lanes <= baseline.eloftr_widest_lanes()]
    for name in [wanted] if wanted else usable:
        if (name in usable or name not in _BUILDS) and (library := _open(name)) and _register(library):
            return name
    if wanted:
        known = ", ".join([*usable, *sorted(GPU_SWITCHES), "off"])
        raise InputError(f"ELOFTR_KERNELS={wanted}: cannot load that here; choose from {known}")
    return None


def _open(name: str) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(
            str(Path(__file__).with_name(f"_{name}{EXTENSION_SUFFIXES[0]}")) if name in _BUILDS else name
        )
    except OSError:
        return None


def _register(library: ctypes.CDLL) -> bool:
    try:
        for target in TARGETS:
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(getattr(library, target)), platform="cpu")
    except (AttributeError, jax.errors.JaxRuntimeError):  # A stale build, or one for an XLA too long ago.
        return False
    return True


def call(name: str, results: Any, *inputs: Any, settings: tuple[float, ...] = (0,)) -> Any:
    """`results` has the shapes and types of the outputs. Integers go in as int32."""
    arrays = [x.astype(np.int32) if x.dtype.kind in "iu" else x for x in map(jax.numpy.asarray, inputs)]
    kernel = jax.ffi.ffi_call(f"eloftr_{name}", results, vmap_method="sequential")
    return kernel(*arrays, settings=np.array(settings, np.float32))
