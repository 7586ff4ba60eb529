"""Which code is this package's, and what state it is in."""

import hashlib
import sys
from functools import cache
from pathlib import Path
from typing import Any

import cv2
import flax
import jax

PACKAGE = Path(__file__).parents[1]


def code_digest() -> str:
    """Of this package's source, and of the libraries and settings under it."""
    settings = [jax.config.values[name] for name in ("jax_enable_x64", "jax_default_matmul_precision")]
    return repr((_source_digest(), jax.__version__, flax.__version__, cv2.__version__, settings))


def is_ours(code: Any) -> bool:
    """Whether it is the very function or class that its name leads to in this package. A wrapper can copy a name."""
    module, name = (getattr(code, key, None) or "" for key in ("__module__", "__qualname__"))
    return module.startswith("eloftr_jax.") and getattr(sys.modules.get(module), name, None) is code


@cache
def _source_digest() -> str:
    paths = sorted(path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".h", ".cc"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
