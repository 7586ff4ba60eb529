"""Which platform a program is being traced for, and which of its faster routes are wanted."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import wraps
from typing import Any, TypeVar

import jax

# Part of the key of JAX's caches, so a function is traced again for another value.
_PLATFORM = jax.make_user_context(default_value=None)
_SWITCHES = jax.make_user_context(default_value=frozenset())
GPU_SWITCHES = {"mosaic", "no-cudnn"}
F = TypeVar("F", bound=Callable[..., Any])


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


def switches() -> frozenset[str]:
    """The words of ELOFTR_KERNELS."""
    return frozenset(os.environ.get("ELOFTR_KERNELS", "").split(",")) - {""}


def under_switches() -> AbstractContextManager[Any]:
    """Programs that were traced under other switches are not used within."""
    return _SWITCHES(switches())


def jit(function: F, **options: Any) -> F:
    """`jax.jit`, which traces again once ELOFTR_KERNELS has changed."""
    jitted: Any = jax.jit(function, **options)

    def keyed(method: Callable[..., Any]) -> Any:
        @wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            with under_switches():
                return method(*args, **keywords)

        return call

    call = keyed(jitted)
    vars(call).update({name: keyed(getattr(jitted, name)) for name in ("trace", "lower", "eval_shape")})
    call.clear_cache = jitted.clear_cache
    return call
