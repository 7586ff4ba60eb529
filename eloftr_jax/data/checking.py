"""The one switch for all checks of supplied geometry, and how they speak."""

import contextvars
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from eloftr_jax.errors import InputError, InputWarning

_ON = contextvars.ContextVar("checks", default=True)


@contextmanager
def checks(wanted: bool) -> Iterator[None]:
    token = _ON.set(wanted and _ON.get())
    try:
        yield
    finally:
        _ON.reset(token)


def is_checking() -> bool:
    return _ON.get()


def object_to(message: str, sure: bool = True) -> None:
    """An error if the evidence is clear, and else a warning."""
    if sure and is_checking():
        raise InputError(f"{message}. If the data is right, pass --no-check (in Python, check=False)")
    if is_checking():
        warnings.warn(message, InputWarning, stacklevel=3)
