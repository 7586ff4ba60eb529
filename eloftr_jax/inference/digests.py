"""Hashes of what matches depend on, so that no cache outlives an edit."""

import hashlib
import inspect
import sys
from functools import cache, partial
from pathlib import Path
from typing import Any

import cv2
import flax
import jax
import numpy as np

from eloftr_jax.heads.functional import match
from eloftr_jax.heads.seam import Head
from eloftr_jax.model.functional import Weights
from eloftr_jax.model.parts import SLOTS
from eloftr_jax.weights.layout import flatten

PACKAGE = Path(__file__).parents[1]


def weights_digest(weights: Weights) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(flatten(weights).items()):
        digest.update(name.encode() + tensor.tobytes())
    return digest.hexdigest()


def code_digest() -> str:
    """Of this package's source, and of the libraries and settings under it."""
    settings = [jax.config.values[name] for name in ("jax_enable_x64", "jax_default_matmul_precision")]
    return repr((_source_digest(), jax.__version__, flax.__version__, cv2.__version__, settings))


def is_ours(function: Any) -> bool:
    return getattr(function, "__module__", "").startswith("eloftr_jax.")


def own_code_digest(weights: Weights, head: Head, variant: Any) -> str:
    """Of a user's classes and head: their files, and the program that they make, which shows all that they call."""
    theirs: list[Any] = [part.kind for slot in SLOTS if (part := getattr(weights.config, slot))]
    if not (theirs := theirs + ([] if is_ours(head) else [head])):
        return getattr(head, "__qualname__", "")
    image = jax.ShapeDtypeStruct((1, 64, 64), np.float32)
    program = jax.jit(partial(match, variant=variant, head=head)).lower(weights, image, image).as_text()
    modules = (inspect.getmodule(x) or sys for x in theirs)
    files = [path for module in modules if (path := Path(getattr(module, "__file__", None) or "")).is_file()]
    return hashlib.sha256(program.encode() + b"".join(path.read_bytes() for path in files)).hexdigest()


@cache
def _source_digest() -> str:
    paths = sorted(path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".h", ".cc"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
