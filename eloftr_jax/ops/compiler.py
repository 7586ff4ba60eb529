"""Hints to XLA's CPU compiler. None changes a value."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def fence(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Ends a run of elementwise operations.

    Otherwise the next reduction or product pulls the whole run into a library call, for which every
    broadcast is written out in full. That call cannot hold this rounding to the same precision.
    """
    info = jnp.finfo(x.dtype)
    return jax.lax.reduce_precision(x, info.nexp, info.nmant)


def options() -> dict[str, Any]:
    """For an outermost `jax.jit`. The default CPU schedule starts all that it can at once, in twice the memory."""
    return {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"} if jax.default_backend() == "cpu" else {}


def hasty() -> dict[str, Any]:
    """For an outermost `jax.jit`: on a CPU, a third of the time to compile and three times as long to run."""
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    return options if jax.default_backend() == "cpu" else {}
