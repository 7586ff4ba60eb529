"""Writes docs/api.md from the source: python -m docs.make_api"""

import ast
import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

import eloftr_jax
from eloftr_jax import functional, geometry

PAGE = Path(__file__).with_name("api.md")


def page() -> str:
    root = re.findall(r"as (\w+)", Path(eloftr_jax.__file__).with_suffix(".pyi").read_text())
    parts = [
        "# Reference",
        "Made from the source by `python -m docs.make_api`. In shapes, `b` is the batch, and `*b` any leading axes.",
    ]
    seen: dict[int, str] = {}
    for module, names in ((eloftr_jax, root), (functional, functional.__all__), (geometry, geometry.__all__)):
        parts.append(f"## {(short := module.__name__.rpartition('.')[2])}")
        for name in sorted(names, key=str.lower):
            title, thing = name if module is eloftr_jax else f"{short}.{name}", getattr(module, name)
            first = seen.setdefault(id(thing), title)
            parts += [
                f"### {title}",
                *(_entry(thing) if first == title else [f"The same as [`{first}`](#{first.lower()})."]),
            ]
    rows = "\n".join(_keys(eloftr_jax.TrainConfig(), ""))
    return "\n\n".join([*parts, "## Config keys", f"| Key | Default | Meaning |\n|---|---|---|\n{rows}"]) + "\n"


def _entry(thing: Any) -> Iterator[str]:
    node, _ = _parsed(thing)
    if isinstance(node, ast.FunctionDef):
        yield from (_code(_signature(node)), *_text(node))
        return
    methods = [x for x in node.body if isinstance(x, ast.FunctionDef) and _is_public(x)]
    is_config = dataclasses.is_dataclass(thing) and thing.__name__.endswith(("Config", "Ablation"))
    fields = [] if is_config else [f"{ast.unparse(x)}{f'  # {note}' * bool(note)}" for x, note in _fields(thing)]
    yield from _text(node)
    if is_config:
        yield "Its fields are among [the config keys](#config-keys)."
    if fields:
        yield _code("\n".join(fields))
    for method in [] if is_config else methods:
        yield from (_code(_signature(method, f"{thing.__name__}.")), *_text(method))


def _is_public(method: ast.FunctionDef) -> bool:
    return method.name in ("__init__", "__call__") or not (method.name.startswith("_") or method.name == "setup")


def _parsed(thing: Any) -> tuple[Any, list[str]]:
    source = textwrap.dedent(inspect.getsource(inspect.unwrap(thing)))
    return ast.parse(source).body[0], source.splitlines()


def _signature(node: ast.FunctionDef, owner: str = "") -> str:
    returns = f" -> {ast.unparse(node.returns)}" if node.returns and node.name != "__init__" else ""
    if any("property" in ast.unparse(x) for x in node.decorator_list):
        return f"{owner}{node.name}{returns.replace(' ->', ':')}"
    name, given = (
        f"{owner}{node.name}".removesuffix(".__init__"),
        re.sub(r"^(self|cls),? ?", "", ast.unparse(node.args)),
    )
    if len(whole := f"{name}({given}){returns}") <= 110:
        return whole
    lines = re.sub(r", (?=\*,|\*{0,2}\w+: )", ",\n    ", given)
    return f"{name}(\n    {lines}\n){returns}"


def _fields(kind: type) -> Iterator[tuple[ast.AnnAssign, str]]:
    """Each with the comments above and beside it."""
    node, lines = _parsed(kind)
    for field in node.body:
        if isinstance(field, ast.AnnAssign) and not ast.unparse(field.target).startswith("_"):
            above = re.search(
                r"(^ *#.*\n)*\Z", "".join(f"{line}\n" for line in lines[: field.lineno - 1]), re.MULTILINE
            )
            notes = re.findall(r"# (?!noqa|type:)(.*)", (above[0] if above else "") + lines[field.lineno - 1])
            yield field, " ".join(notes)


def _keys(config: Any, prefix: str) -> Iterator[str]:
    owners = [kind for kind in type(config).__mro__[::-1] if dataclasses.is_dataclass(kind)]
    fields = {ast.unparse(field.target): (field, note) for kind in owners for field, note in _fields(kind)}
    for name in (field.name for field in dataclasses.fields(config)):
        value, (field, note) = getattr(config, name), fields[name]
        if dataclasses.is_dataclass(value):
            yield from _keys(value, f"{prefix}{name}.")
            continue
        default = yaml.safe_dump([value], default_flow_style=True).strip()[1:-1]
        choices = re.fullmatch(r"Literal\[(.*)\]", ast.unparse(field.annotation))
        meaning = f"{note} {f'One of {choices[1]}.' if choices else ''}".strip().replace("|", "\\|").replace("*", "\\*")
        yield f"| `{prefix}{name}` | `{default}` | {meaning} |"


def _text(node: Any) -> list[str]:
    """Arguments become a list."""
    text = re.sub(r"^Args:\n", "", ast.get_docstring(node) or "", flags=re.MULTILINE)
    return [re.sub(r"^    (\S[^:\n]*):", r"- `\1`:", text, flags=re.MULTILINE)] if text else []


def _code(text: str) -> str:
    return f"```text\n{text}\n```"


if __name__ == "__main__":
    PAGE.write_text(page())
