"""YAML files and key=value overrides to frozen dataclasses, with errors that name the key."""

import dataclasses
import difflib
import os
import re
import reprlib
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import pydantic
import yaml

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import read_text
from eloftr_jax.io.locations import locate

T = TypeVar("T")

# Far beyond any real config: how deep it may nest, and how many values it may stand for.
_DEEPEST, _MOST_VALUES = 32, 20_000


def read_settings(kind: type[T], source: Any, overrides: Sequence[str] = ()) -> T:
    """From a file, or from settings to start with. `overrides` are like "optimizer.learning_rate=1e-3"."""
    return from_dict(kind, read_values(source, overrides), name_of(source))


def name_of(source: Any) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else "settings"


def read_values(source: Any, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Only those that are stated, unchecked. `source` may be a dict of them too."""
    path = source if isinstance(source, str | os.PathLike) else None
    if path is None:
        values = dict(source) if isinstance(source, dict) else to_dict(source)
    else:
        values = _read_values(locate(path), ())
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"{override}: expected key=value")
        *sections, leaf = key.split(".")
        if len(sections) > _DEEPEST:
            raise InputError(f"{key[:40]}...: the key nests too deeply")
        node = values
        for section in sections:
            # A copy, since an alias may share it with another section.
            node[section] = dict(_as_section(node.get(section)))
            node = node[section]
        node[leaf] = _parse_yaml(text, override)
    return values


def _read_values(path: Path, children: tuple[Path, ...]) -> dict[str, Any]:
    """A file may start from another, which it names under `base`."""
    if path.resolve() in children:
        raise InputError(f"{path}: it is its own base")
    if len(children) > _DEEPEST:
        raise InputError(f"{path}: more than {_DEEPEST} files are each other's base")
    values = _parse_yaml(read_text(path), str(path))
    if not isinstance(values, dict):
        raise InputError(f"{path}: expected lines of `key: value`")
    base = values.pop("base", None)
    return merged(_read_values(path.parent / str(base), (*children, path.resolve())), values) if base else values


def merged(base: Any, changes: Any) -> Any:
    """A section that names another class leaves the old one's fields behind."""
    if not isinstance(changes, dict):
        return changes
    base = _as_section(base)
    base = base if changes.get("class", base.get("class")) == base.get("class") else {}
    return base | {key: merged(base.get(key), value) for key, value in changes.items()}


def _as_section(value: Any) -> dict[str, Any]:
    """The text "module:Class" is short for {class: "module:Class"}."""
    if isinstance(value, str) and re.fullmatch(r"[\w.]+:[\w.]+", value):
        return {"class": value}
    return value if isinstance(value, dict) else {}


def from_dict(kind: type[T], values: object, source: str) -> T:
    _check_keys(kind, values, "", source)
    try:
        return pydantic.TypeAdapter(kind).validate_python(values)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        if cause := first.get("ctx", {}).get("error"):
            raise InputError(f"{source}: {cause}") from None
        key = ".".join(map(str, first["loc"]))
        got = "" if first["type"] == "missing" else f", not {reprlib.repr(first['input'])}"
        raise InputError(f"{source}: {key}: {first['msg'].lower()}{got}") from None


def to_dict(settings: Any) -> dict[str, Any]:
    """Plain values, as JSON and YAML hold them."""
    # A section may be of the base class of the one that is declared.
    kinds = _fields(type(settings))
    sections = {name: to_dict(getattr(settings, name)) for name in kinds if dataclasses.is_dataclass(kinds[name])}
    values = pydantic.TypeAdapter(type(settings)).dump_python(settings, mode="json", exclude=set(sections)) | sections
    return {name: values[name] for name in kinds if name in values}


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
    """PyYAML reads 1e-3 as text and a folder's name as a date, and lets a repeated key silently replace the first."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in names:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
            names.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_constructor("tag:yaml.org,2002:timestamp", yaml.SafeLoader.construct_yaml_str)  # type: ignore[type-var]


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def _parse_yaml(text: str, source: str) -> Any:
    text = text.expandtabs(2).replace("\xa0", " ")  # YAML forbids the tabs that editors insert.
    try:
        _check_size(text)
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, TypeError) as error:  # A tag can call any parser.
        mark = getattr(error, "problem_mark", None)
        where, cause = f", line {mark.line + 1}" if mark else "", str(getattr(error, "problem", error)).split("\n")[0]
        raise InputError(f"{source[:200]}{where}: not valid YAML: {cause[:200]}") from None


def _check_size(text: str) -> None:
    """Before anything is built. An alias counts as all that it stands for, in number and in depth."""
    anchors: dict[str | None, tuple[int, int]] = {}
    opened: list[list[Any]] = [[None, 0, 0]]  # the anchor, count and depth of each list or mapping
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append([event.anchor, 1, 1])
        elif isinstance(event, yaml.CollectionEndEvent | yaml.ScalarEvent | yaml.AliasEvent):
            if isinstance(event, yaml.AliasEvent):
                count, depth = anchors.get(event.anchor, (1, _DEEPEST + 1))  # An open one contains itself.
            else:
                anchor, count, depth = (event.anchor, 1, 0) if isinstance(event, yaml.ScalarEvent) else opened.pop()
                anchors[anchor] = count, depth
            opened[-1][1:] = opened[-1][1] + count, max(opened[-1][2], depth + 1)
        mark: Any = event.start_mark
        if len(opened) + opened[-1][2] > _DEEPEST:
            raise yaml.MarkedYAMLError(problem="it nests too deeply, or names no anchor", problem_mark=mark)
        if opened[-1][1] > _MOST_VALUES:
            raise yaml.MarkedYAMLError(problem="it stands for too many values", problem_mark=mark)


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
