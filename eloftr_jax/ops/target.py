"""Which platform a program is being traced for, and which of its faster routes are wanted."""

import os
from contextlib import AbstractContextManager
from typing import Any

import jax

# Part of the key of JAX's caches, so a function is traced again for another value.
_PLATFORM = jax.make_user_context(default_value=None)
GPU_SWITCHES = {"mosaic", "no-cudnn"}


def platform() -> str:
    """ "cpu", "gpu" or "tpu"; or "any" for a program that must run on all."""
    return _PLATFORM.value or default_devices()[0].platform


def compiling_for(name: str) -> AbstractContextManager[Any]:
    """Holds for all that is traced within."""
    return _PLATFORM(name)


def default_devices() -> list[Any]:
    """This host's, unless `jax.default_device` has chosen one."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def switches() -> set[str]:
    """The words of ELOFTR_KERNELS."""
    return {word for word in os.environ.get("ELOFTR_KERNELS", "").split(",") if word}
