"""YAML files and key=value overrides to frozen dataclasses, with errors that name the key."""

import dataclasses
import difflib
import re
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import pydantic
import yaml

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import PathLike, read_text
from eloftr_jax.io.locations import locate

T = TypeVar("T")


def read_settings(kind: type[T], path: PathLike, overrides: Sequence[str] = ()) -> T:
    """`overrides` are like "optimizer.learning_rate=1e-3"."""
    values = _read_values(locate(path), ())
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"{override}: expected key=value")
        *sections, leaf = key.split(".")
        node = values
        for section in sections:
            if not isinstance(node.get(section), dict):
                node[section] = {}
            node = node[section]
        node[leaf] = _parse_yaml(text, override)
    return from_dict(kind, values, str(path))


def _read_values(path: Path, children: tuple[Path, ...]) -> dict[str, Any]:
    """A file may start from another, which it names under `base`."""
    if path.resolve() in children:
        raise InputError(f"{path}: it is its own base")
    values = _parse_yaml(read_text(path), str(path))
    if not isinstance(values, dict):
        raise InputError(f"{path}: expected lines of `key: value`")
    base = values.pop("base", None)
    return _merged(_read_values(path.parent / str(base), (*children, path.resolve())), values) if base else values


def _merged(base: Any, changes: Any) -> Any:
    if not isinstance(base, dict) or not isinstance(changes, dict):
        return changes
    return base | {key: _merged(base.get(key), value) for key, value in changes.items()}


def from_dict(kind: type[T], values: object, source: str) -> T:
    _check_keys(kind, values, "", source)
    try:
        return pydantic.TypeAdapter(kind).validate_python(values)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        if cause := first.get("ctx", {}).get("error"):
            raise InputError(f"{source}: {cause}") from None
        key = ".".join(map(str, first["loc"]))
        got = "" if first["type"] == "missing" else f", not {first['input']!r}"
        raise InputError(f"{source}: {key}: {first['msg'].lower()}{got}") from None


def to_dict(settings: Any) -> dict[str, Any]:
    """Plain values, as JSON and YAML hold them."""
    return pydantic.TypeAdapter(type(settings)).dump_python(settings, mode="json")


def differences(old: dict[str, Any], new: dict[str, Any], prefix: str = "") -> list[str]:
    found = []
    for key in sorted(old.keys() | new.keys()):
        before, after = old.get(key), new.get(key)
        if isinstance(before, dict) and isinstance(after, dict):
            found += differences(before, after, f"{prefix}{key}.")
        elif before != after:
            found.append(f"{prefix}{key} was {before} and is now {after}")
    return found


class _Loader(yaml.SafeLoader):
    """PyYAML reads 1e-3 as text, and lets a repeated key silently replace the first."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in names[:index]:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def _parse_yaml(text: str, source: str) -> Any:
    try:
        # YAML forbids the tabs that editors insert.
        return yaml.load(text.expandtabs(2).replace("\xa0", " "), _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{source}{where}: not valid YAML: {getattr(error, 'problem', error)}") from None


def _fields(kind: Any) -> dict[str, Any]:
    return typing.get_type_hints(kind) if dataclasses.is_dataclass(kind) else {}


def _all_keys(kind: Any, prefix: str) -> list[str]:
    return [
        key for name, part in _fields(kind).items() for key in (prefix + name, *_all_keys(part, f"{prefix}{name}."))
    ]


def _check_keys(kind: Any, values: object, prefix: str, source: str, root: Any = None) -> None:
    if isinstance(values, list) and typing.get_origin(kind) is tuple:
        for item in values:
            _check_keys(typing.get_args(kind)[0], item, prefix, source)
    fields = _fields(kind)
    if not fields or not isinstance(values, dict):
        return
    for key, value in values.items():
        if key not in fields:
            # A misspelt key is near one of its section; a misplaced one is near the end of another's name.
            def closeness(name: str, key: str = str(key)) -> float:
                ratio = difflib.SequenceMatcher(None, key, name.rpartition(".")[2]).ratio()
                return ratio + 0.1 * (name.rpartition(".")[0] == prefix[:-1])

            nearest = max(_all_keys(root or kind, ""), key=closeness)
            raise InputError(f"{source}: unknown key {prefix}{key}; did you mean {nearest}?")
        _check_keys(fields[key], value, f"{prefix}{key}.", source, root or kind)
