"""The Flax classes that a config names."""

import sys
from typing import Any

import flax.linen as nn

from eloftr_jax.errors import InputError

SLOTS = ("backbone", "attention", "fine")


class Part(str):
    """A name like "module:Class", with that class. Naming one never imports it, since the name may come from a file.

    A class that is defined again makes another part, so that JAX's caches do not run the old one.
    """

    kind: type[nn.Module]

    def __new__(cls, name: str) -> "Part":
        if not isinstance(name, str) or not all(name.partition(":")):
            raise InputError(f'model: name a class as "module:Class", not as {name!r}')
        module, _, path = name.partition(":")
        if module not in sys.modules:
            raise InputError(
                f"model: {name} is in a module that has not been imported; "
                f"if you trust it, pass --import {module}, or import it in Python first"
            )
        # Not `getattr`, by which a lazy module would import more.
        kind: Any = sys.modules[module]
        for key in path.split("."):
            kind = getattr(kind, "__dict__", {}).get(key)
        if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
            raise InputError(f"model: {module} has no Flax module called {path}")
        part = super().__new__(cls, name)
        part.kind = kind
        return part

    def __eq__(self, other: object) -> bool:
        return str.__eq__(self, other) is True and getattr(other, "kind", self.kind) is self.kind

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__
