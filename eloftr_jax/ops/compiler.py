"""Hints to XLA's compilers. None changes a value."""

from typing import Any

from eloftr_jax.ops import target
from eloftr_jax.ops.cpu import route


def options() -> dict[str, Any]:
    """For an outermost `jax.jit`. The default CPU schedule starts all that it can at once, in twice the memory."""
    return {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"} if target.platform() == "cpu" else {}


def hasty() -> dict[str, Any]:
    """For an outermost `jax.jit` that runs once: on a CPU, quicker to compile and slower to run."""
    return {"xla_backend_optimization_level": 0} if target.platform() == "cpu" else {}


def wants_loops() -> bool:
    """Whether equal layers should be scanned to save compiling.

    A call of a CPU kernel costs next to none. A GPU has the memory to keep what a loop would compute twice.
    """
    return not route.available() and target.platform() != "gpu"


def wants_one_batch() -> bool:
    """Whether a pair's images should pass together. That halves a GPU's launches; a TPU is quicker on single images."""
    return target.platform() == "gpu"
