"""`jax.jit` for a CPU process that is short-lived. JAX's compile cache skips compiling; this skips tracing too."""

import contextlib
import ctypes
import hashlib
import platform
from collections.abc import Callable, Hashable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import read_bytes, write_bytes
from eloftr_jax.ops import compiler
from eloftr_jax.ops.cpu import library, route
from eloftr_jax.ops.target import switches
from eloftr_jax.runtime.code import code_digest, is_ours

VERSION = 1


class _Signature(NamedTuple):
    structure: Any
    # Plain tuples, which compare faster than JAX's own types.
    kinds: tuple[tuple[tuple[int, ...], Any], ...]
    ours: bool


class Argument:
    """A pytree, taken apart once: the weights have too many leaves to do so for every small image."""

    def __init__(self, tree: Any, ours: bool = True) -> None:
        """It is `ours` unless it brings a user's code with it, whose edits we could not see."""
        self.tree = tree
        self.leaves, structure = jax.tree.flatten(tree)
        self.signature = _Signature(structure, tuple((t.shape, t.dtype) for t in map(jax.typeof, self.leaves)), ours)


def call(function: Callable[..., Any], device: Any, *args: Any, **static: Hashable) -> Any:
    """`function` takes pytrees and `static` keywords, and returns arrays in plain tuples, lists or dicts.

    An `Argument` stands for its pytree.
    """
    if device.platform != "cpu":  # There the arrays bring layouts of their own.
        return _jitted(function, tuple(static.items()))(*(x.tree if isinstance(x, Argument) else x for x in args))
    given = [x if isinstance(x, Argument) else Argument(x) for x in args]
    program = _program(function, device, tuple(x.signature for x in given), tuple(static.items()), switches())
    return program(*(leaf for x in given for leaf in x.leaves))


@cache
def _jitted(function: Callable[..., Any], static: tuple[tuple[str, Hashable], ...]) -> Callable[..., Any]:
    return jax.jit(partial(function, **dict(static)))


@cache
def _program(
    function: Callable[..., Any],
    device: Any,
    signatures: tuple[_Signature, ...],
    static: tuple[tuple[str, Hashable], ...],
    _: frozenset[str],
) -> Callable[..., Any]:
    structure = jax.tree_util.treedef_tuple(x.structure for x in signatures)
    types = [jax.ShapeDtypeStruct(*kind) for x in signatures for kind in x.kinds]

    def flat(*leaves: jax.Array) -> Any:
        return function(*jax.tree.unflatten(structure, leaves), **dict(static))

    def jit(program: Callable[..., Any]) -> Callable[..., Any]:
        place = jax.sharding.make_single_device_sharding(device)
        compiled = jax.jit(program, in_shardings=place, compiler_options=compiler.options()).lower(*types).compile()
        _return_freed_memory()
        return compiled

    folder = jax.config.values["jax_compilation_cache_dir"]
    ours = all(x.ours for x in signatures) and all(is_ours(value) for _, value in static if callable(value))
    if not folder or "://" in folder or jax.default_backend() != "cpu" or not ours:
        return jit(flat)

    named = [(name, getattr(value, "__qualname__", value)) for name, value in static]
    key = repr((VERSION, code_digest(), library.build(), function.__qualname__, structure, types, named))
    path = Path(folder) / f"eloftr-{hashlib.sha256(key.encode()).hexdigest()}.traced"
    traced = _read(path)
    if traced is None:
        allowed = [jax.export.DisabledSafetyCheck.custom_call(target) for target in library.TARGETS]
        with route.kept_in_exports():
            traced = bytes(jax.export.export(jax.jit(flat), disabled_checks=allowed)(*types).serialize())
        with contextlib.suppress(InputError):  # A full or read-only cache only costs time.
            write_bytes(path, hashlib.sha256(traced).digest() + traced)
    return jit(jax.export.deserialize(bytearray(traced)).call)


def _return_freed_memory() -> None:
    """glibc would keep the 200 MB that compiling takes, while large arrays get pages of their own."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _read(path: Path) -> bytes | None:
    """None if the file is missing or damaged."""
    try:
        data = read_bytes(path)
    except InputError:
        return None
    return data[32:] if hashlib.sha256(data[32:]).digest() == data[:32] else None
