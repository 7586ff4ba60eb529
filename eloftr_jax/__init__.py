"""Efficient LoFTR in JAX: semi-dense, sub-pixel matches between two photos."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from eloftr_jax._moved import MovedModules
from eloftr_jax.errors import InputError, InputWarning

if TYPE_CHECKING:
    from eloftr_jax.matcher import Matcher
    from eloftr_jax.matches import Matches
    from eloftr_jax.model.config import ModelConfig
    from eloftr_jax.model.functional import Weights
    from eloftr_jax.weights.load import load_weights
    from eloftr_jax.weights.native import save_weights

__all__ = ["InputError", "InputWarning", "Matcher", "Matches", "ModelConfig", "Weights", "load_weights", "save_weights"]

sys.meta_path.insert(0, MovedModules())

# Imported on first use, so that `eloftr --help` does not wait for JAX.
_HOMES = {
    "Matcher": "matcher",
    "Matches": "matches",
    "ModelConfig": "model.config",
    "Weights": "model.functional",
    "load_weights": "weights.load",
    "save_weights": "weights.native",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
