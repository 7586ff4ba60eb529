"""Reads pickles as data. Nothing is imported or called: a call becomes an inert `Call` record."""

import pickletools
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np


@dataclass(eq=False)
class Call:
    """What the pickle would have built. Without `args`, it only names a class or function."""

    name: str
    args: Any = None
    state: Any = None
    items: dict[Any, Any] = field(default_factory=dict)


_LITERALS = {
    *("INT", "BININT", "BININT1", "BININT2", "LONG", "LONG1", "LONG4", "FLOAT", "BINFLOAT", "NONE"),
    *("STRING", "BINSTRING", "SHORT_BINSTRING", "UNICODE", "BINUNICODE", "SHORT_BINUNICODE", "BINUNICODE8"),
    *("BINBYTES", "SHORT_BINBYTES", "BINBYTES8", "BYTEARRAY8"),
}
_EMPTY = {"EMPTY_LIST": list, "EMPTY_SET": list, "EMPTY_DICT": dict, "EMPTY_TUPLE": tuple}
_TAKES = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3, "APPEND": 1, "SETITEM": 2, "BUILD": 1, "POP": 1, "BINPERSID": 1}
_TAKES |= {"STACK_GLOBAL": 2, "REDUCE": 2, "NEWOBJ": 2, "NEWOBJ_EX": 3}
_TAKES_TO_MARK = {"TUPLE", "LIST", "FROZENSET", "DICT", "APPENDS", "ADDITEMS", "SETITEMS", "POP_MARK"}
# What damaged data raises in `parse` and in code that walks its result.
DAMAGE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError, EOFError, MemoryError)


def parse(file: IO[bytes], references: list[Call] | None = None) -> Any:
    """The next pickle in `file`. Sets come back as lists. Persistent ids are also added to `references`."""
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}
    for opcode, argument, _ in pickletools.genops(file):
        op = opcode.name
        if op in _LITERALS:
            stack.append(argument)
        elif op in ("MEMOIZE", "PUT", "BINPUT", "LONG_BINPUT"):
            memo[len(memo) if op == "MEMOIZE" else argument] = stack[-1]
        elif op in ("GET", "BINGET", "LONG_BINGET"):
            stack.append(memo[argument])
        elif op in _TAKES or op in _TAKES_TO_MARK:
            start = marks.pop() if op in _TAKES_TO_MARK else len(stack) - _TAKES[op]
            taken = stack[start:]
            del stack[start:]
            _combine(op, taken, stack)
            if op == "BINPERSID" and references is not None:
                references.append(stack[-1])
        elif op == "MARK":
            marks.append(len(stack))
        elif op in _EMPTY:
            stack.append(_EMPTY[op]())
        elif op in ("NEWTRUE", "NEWFALSE"):
            stack.append(op == "NEWTRUE")
        elif op == "GLOBAL":
            stack.append(Call(str(argument).replace(" ", ".")))
        elif op not in ("PROTO", "FRAME", "STOP"):
            raise ValueError(f"unsupported pickle instruction {op}")
    return stack.pop()


def _combine(op: str, taken: list[Any], stack: list[Any]) -> None:
    if op.startswith("TUPLE"):
        stack.append(tuple(taken))
    elif op in ("LIST", "FROZENSET"):
        stack.append(taken)
    elif op in ("APPEND", "APPENDS", "ADDITEMS"):
        if not isinstance(stack[-1], Call):
            stack[-1].extend(taken)
    elif op in ("DICT", "SETITEM", "SETITEMS"):
        if op == "DICT":
            stack.append({})
        target = stack[-1].items if isinstance(stack[-1], Call) else stack[-1]
        # Hashing a deeply nested tuple can exhaust the C stack, and nothing we read has such keys.
        target.update((k, v) for k, v in zip(taken[::2], taken[1::2], strict=True) if not isinstance(k, tuple))
    elif op == "BUILD":
        stack[-1].state = taken[0]
    elif op == "STACK_GLOBAL":
        stack.append(Call(".".join(taken)))
    elif op == "BINPERSID":
        stack.append(Call("persistent", taken[0]))
    elif op in ("REDUCE", "NEWOBJ", "NEWOBJ_EX"):
        stack.append(Call(taken[0].name, taken[1]))


def as_mapping(value: Any) -> dict[Any, Any] | None:
    """The entries of a dict or of a subclass, such as OrderedDict."""
    return value.items if isinstance(value, Call) else value if isinstance(value, dict) else None


def as_numpy(value: Any) -> Any:
    """Turns a record of a NumPy array or scalar into one; an array of objects becomes a list of its items."""
    if not isinstance(value, Call):
        return value
    kind = value.name.rpartition(".")[2] if value.name.startswith("numpy") else None
    if kind == "scalar":
        return np.frombuffer(_as_bytes(value.args[1]), _as_dtype(value.args[0]))[0]
    if kind == "_frombuffer":
        data, dtype, shape, order = value.args[:4]
    elif kind == "_reconstruct":
        _, shape, dtype, fortran, data = value.state
        order = "F" if fortran else "C"
    else:
        raise ValueError(f"it holds a {value.name}, which is not data")
    if isinstance(data, list):
        return [data[i : i + shape[-1]] for i in range(0, len(data), shape[-1])] if len(shape) == 2 else data
    return np.frombuffer(_as_bytes(data), _as_dtype(dtype)).reshape(shape, order=order)


def _as_bytes(data: Any) -> bytes:
    # Protocol 2 has no bytes, and spells them as a call that encodes a string.
    return data.args[0].encode("latin1") if isinstance(data, Call) else data


def _as_dtype(record: Call) -> np.dtype:
    return np.dtype(str(record.args[0])).newbyteorder(record.state[1])
