"""The building blocks that a project may use: layers, operations, the engine and the settings' base classes.

The projects of this package import nothing else of the core, so an outside project can do all that they do.
"""

import importlib
import re
from pathlib import Path
from typing import Any

# Each name's module. lazy_loader would put them into the package's root, over the names of its own.
_HOMES = {name: home for home, name in re.findall(r"from (\S+) import (\w+)", Path(f"{__file__}i").read_text())}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Imports on first use, so that matching does not wait for training's libraries."""
    if name not in _HOMES:
        raise AttributeError(f"{__name__} has no attribute {name}")
    home = importlib.import_module(_HOMES[name], __package__)
    return getattr(home, name) if hasattr(home, name) else importlib.import_module(f"{home.__name__}.{name}")
