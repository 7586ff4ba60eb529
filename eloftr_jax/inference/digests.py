"""Hashes of what matches depend on, so that no cache outlives an edit."""

import hashlib
import inspect
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eloftr_jax.model.calls import match
from eloftr_jax.model.head import Head
from eloftr_jax.model.parts import SLOTS
from eloftr_jax.model.weights import Weights
from eloftr_jax.runtime.code import is_ours
from eloftr_jax.weights.layout import flatten


def weights_digest(weights: Weights) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(flatten(weights).items()):
        digest.update(name.encode() + tensor.tobytes())
    return digest.hexdigest()


def own_code_digest(weights: Weights, head: Head | None, variant: Any) -> str:
    """Of a user's classes and head: their files, and the program that they make, which shows all that they call."""
    code: list[Any] = [part.kind for slot in SLOTS if (part := getattr(weights.config, slot))]
    if not (theirs := [x for x in (*code, head) if x is not None and not is_ours(x)]):
        return getattr(head, "__qualname__", "")
    image = jax.ShapeDtypeStruct(weights.config.image_shape(1, 64, 64), np.float32)
    program = jax.jit(partial(match, variant=variant, head=head)).lower(weights, image, image).as_text()
    files = [path for x in theirs if (path := Path(_file_of(x))).is_file()]
    return hashlib.sha256(program.encode() + b"".join(path.read_bytes() for path in files)).hexdigest()


def _file_of(code: Any) -> str:
    """`functools.wraps` copies a function's module, but not its code."""
    if inspect.isfunction(code):
        return code.__code__.co_filename
    return getattr(inspect.getmodule(code), "__file__", None) or ""
