"""An estimate of a compiled program's time on an H100. It has never been checked against a card.

Each kernel costs a launch, and then the longer of moving its operands and results and of doing its products at full
rate. Caches, occupancy and exponentials count for nothing, except in our own kernels: see `disassembly.py`.
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

_LAUNCH_MS, _BYTES_PER_MS = 0.002, 3e9
_HALF, _TF32, _FLOAT = 800e9, 400e9, 60e9  # FLOP in a millisecond
_OPERATION = re.compile(r"^\s+(?:ROOT )?(%\S+) = (.+?[]})]) ([\w-]+)\((.*?)\)(, .*)?$", re.MULTILINE)
_TYPE = re.compile(r"\b(?:pred|[a-z]+(\d+))\w*\[([\d,]*)\]")


class Operation(NamedTuple):
    type: str
    kind: str
    inputs: list[str]
    attributes: str

    @property
    def shape(self) -> list[int]:
        """Of its first result."""
        return [int(side) for side in _TYPE.findall(self.type)[0][1].split(",") if side]

    @property
    def sizes(self) -> list[float]:
        """Each result's bytes."""
        arrays = _TYPE.findall(self.type)
        return [int(bits or 8) / 8 * math.prod(int(x) for x in sides.split(",") if x) for bits, sides in arrays]

    def find(self, pattern: str) -> str:
        return found[1] if (found := re.search(pattern, self.attributes)) else ""


Body = dict[str, Operation]
# The milliseconds that a Mosaic kernel's own work takes, from its call and its operands.
Inside = Callable[[Operation, list[Operation]], float]


def milliseconds(text: str, inside: Inside = lambda *_: 0) -> float:
    """`text` is the compiled program's."""
    bodies = {
        part.split()[0]: {
            name: Operation(result, kind, re.findall(r"%[\w.-]+", inputs), rest)
            for name, result, kind, inputs, rest in _OPERATION.findall(part)
        }
        for part in re.split(r"\n(?=%|ENTRY)", text)
    }

    def costs(body: Body) -> Iterator[float]:
        for op in body.values():
            called = bodies.get(op.find(r"(?:calls|body|to_apply)=(%[\w.-]+)"), {})
            if op.kind in ("while", "call"):
                yield int(op.find(r"known_trip_count\W+n\W+(\d+)") or 1) * sum(costs(called))
            elif op.kind == "fusion":
                work = sum(_products(x, called) for x in called.values())
                yield _LAUNCH_MS + max(_moved(op, called) / _BYTES_PER_MS, work)
            elif op.kind in ("custom-call", "copy", "sort"):
                inputs = [body[name] for name in op.inputs]
                # A library's later results are its workspace.
                results = op.sizes[: 1 if "__cublas" in op.attributes else None]
                work = inside(op, inputs) if "mosaic_gpu" in op.attributes else _products(op, body)
                yield _LAUNCH_MS + max(sum([*results, *(sum(x.sizes) for x in inputs)]) / _BYTES_PER_MS, work)

    return sum(costs(bodies["ENTRY"]))


def _moved(fusion: Operation, body: Body) -> float:
    def read(name: str) -> float:
        """No more than is picked out of it."""
        users = {user: op for user, op in body.items() if name in op.inputs}
        picks = all(op.kind in ("slice", "dynamic-slice", "gather", "bitcast") for op in users.values())
        picked = sum(read(user) if op.kind == "bitcast" else op.sizes[0] for user, op in users.items())
        return min(sum(body[name].sizes), picked if users and picks else math.inf)

    if (last := list(body.values())[-1]).kind == "dynamic-update-slice":
        return 2 * body[last.inputs[1]].sizes[0]
    return sum(fusion.sizes) + sum(read(name) for name, op in body.items() if op.kind == "parameter")


def _products(op: Operation, body: Body) -> float:
    if library := op.find(r"__cudnn\$conv(\w*)"):
        first, second = (body[name].shape for name in op.inputs[:2])
        kernel, result = (
            (op.shape, second) if "Filter" in library else (second, first if "Input" in library else op.shape)
        )
        each = math.prod(kernel) / kernel[op.find(r"dim_labels=\w+_(\w+)->").index("o")]
    elif op.kind == "dot" or "__cublas" in op.attributes:
        axes = re.findall(r"\d+", op.find(r'lhs_contracting_dim\w*\W+([\d,"]*)'))
        result, each = op.shape, math.prod(body[op.inputs[0]].shape[int(axis)] for axis in axes)
    else:
        return 0
    exact = "highest" in op.attributes.lower()
    rate = _HALF if not body[op.inputs[0]].type.startswith("f32") else _FLOAT if exact else _TF32
    return 2 * math.prod(result) * each / rate
