"""The slots: how a config names a Flax class with its fields, and how that is built and held to its shapes."""

import dataclasses
import json
import sys
from collections.abc import Mapping
from typing import Annotated, Any

import flax.linen as nn
import jax
import pydantic
from flax.core import FrozenDict

from eloftr_jax.errors import InputError

SLOTS = ("backbone", "transformer", "attention", "fine", "head")
# The network and Flax fill these in.
_GIVEN = ("config", "mode", "parent", "name")


class Part(str):
    """A name like "module:Class", with that class and its fields. Naming never imports, since it may come from a file.

    A class that is defined again makes another part, so that JAX's caches do not run the old one.
    """

    kind: type[nn.Module]
    fields: FrozenDict[str, Any]

    def __new__(cls, given: Any) -> "Part":
        given = given.spec if isinstance(given, Part) else given
        fields = dict(given) if isinstance(given, Mapping) else {"class": given}
        name = fields.pop("class", None)
        name = f"{name.__module__}:{name.__qualname__}" if isinstance(name, type) else name
        if not isinstance(name, str) or not all(name.partition(":")):
            raise InputError(f'model: name a class as "module:Class" or {{class: "module:Class", ...}}, not {given!r}')
        part = super().__new__(cls, name)
        part.kind = _find(name)
        part.fields = _checked_fields(name, part.kind, fields)
        return part

    @property
    def spec(self) -> str | dict[str, Any]:
        """As a file holds it."""
        return {"class": str(self), **json.loads(json.dumps(self.fields.unfreeze()))} if self.fields else str(self)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Part):
            return self.kind is other.kind and self.spec == other.spec
        return self.spec == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.kind, self.spec)

    __hash__ = str.__hash__


Slot = Annotated[Any, pydantic.PlainSerializer(lambda part: part and part.spec)]


def _unpickled(_: type, spec: Any) -> Part:
    """The class comes along so that its module is imported."""
    return Part(spec)


def _find(name: str) -> type[nn.Module]:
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
    return kind


def _checked_fields(name: str, kind: Any, fields: dict[str, Any]) -> FrozenDict[str, Any]:
    own = {field.name: field for field in dataclasses.fields(kind) if field.name not in _GIVEN}
    for key in sorted(fields.keys() - own.keys(), key=str):
        raise InputError(f"model: {name} has no field {key}; it has {', '.join(own) or 'none of its own'}")
    for key, field in own.items():
        if key not in fields and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"model: {name} needs its field {key}, as in {{class: {name}, {key}: ...}}")

    def frozen(x: Any) -> Any:
        if isinstance(x, dict):
            return FrozenDict({key: frozen(value) for key, value in x.items()})
        return tuple(map(frozen, x)) if isinstance(x, list) else x

    try:
        return frozen(json.loads(json.dumps(fields)))
    except (TypeError, ValueError):
        raise InputError(f"model: {name}'s fields are stored, so they must be numbers, text or lists") from None


def build(slot: str, usual: type[nn.Module], config: Any, mode: Any, name: str | None = None) -> Any:
    """The module that `config` puts into a slot, or else one of the `usual` class."""
    part = getattr(config, slot)
    kind, fields = (part.kind, part.fields) if part else (usual, {})
    given = {key: x for key, x in (("config", config), ("mode", mode)) if key in kind.__dataclass_fields__}
    return (nn.remat(kind) if mode.remat and slot == "attention" else kind)(**given, **fields, name=name)


def expect(part: Any, what: str, got: Any, *shape: int | None) -> None:
    """`part` is a module or a function, which has returned `got`. A size of None may be any."""
    found = getattr(got, "shape", None)
    if found is None or len(found) != len(shape) or any(a not in (None, b) for a, b in zip(shape, found, strict=True)):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        refuse(part, f"{what} of shape ({wanted})", got)


def expect_extras(part: Any, extras: Any, *leading: int) -> None:
    if not isinstance(extras, Mapping):
        refuse(part, "extras as a dict of arrays", extras)
    for name, x in extras.items():
        expect(part, f"extras[{name!r}]", x, *leading, *[None] * (getattr(x, "ndim", 0) - len(leading)))


def refuse(part: Any, wanted: str, got: Any) -> None:
    name = getattr(part, "__qualname__", type(part).__name__)
    shapes = jax.tree.map(lambda x: getattr(x, "shape", x), got)
    raise InputError(f"{name} must return {wanted}, but returned {shapes}")
