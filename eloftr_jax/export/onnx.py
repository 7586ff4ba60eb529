"""The matcher as an ONNX model, through jax2onnx."""

import contextlib
import logging
from collections.abc import Hashable, Iterator, Sequence
from operator import itemgetter
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from eloftr_jax.errors import InputError
from eloftr_jax.export.artifact import Size, closed_over, inputs
from eloftr_jax.model.config import Variant
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops.target import compiling_for

OUTPUTS = ("keypoints0", "keypoints1", "confidence", "valid")
_OPSET = 21
_WRAPPERS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def export_onnx(
    weights: Weights,
    size: tuple[int, int],
    batch: int = 1,
    variant: Variant = "full",
    *,
    size1: Size | None = None,
    channel: bool = False,
) -> bytes:
    """See `inputs` for the shapes."""
    shapes = inputs(weights, size, size1, batch, channel)
    function = closed_over(weights, variant, "float32", channel)
    # Traced before the converter replaces NumPy and Flax functions with its own, so it meets only primitives.
    with compiling_for("any"):
        outputs = (*OUTPUTS, *(name for name in jax.eval_shape(function, *shapes) if name not in OUTPUTS))
        program = jax.make_jaxpr(lambda *images: itemgetter(*outputs)(function(*images)))(*shapes)
    try:
        from jax2onnx import to_onnx
    except ImportError:
        raise InputError("ONNX export needs the onnx extra: pip install 'eloftr-jax[onnx]'") from None
    # It warns of each inner value whose type it has not noted, which a runtime infers anyway.
    logging.getLogger("onnx_ir.serde").setLevel(logging.ERROR)
    with _direct_lookups():
        names = {"input_names": ("image0", "image1"), "output_names": outputs}
        model = to_onnx(lambda *images: _Replay()(program, images), shapes, model_name="eloftr", opset=_OPSET, **names)
    _prune(model.graph)
    return model.SerializeToString()


@contextlib.contextmanager
def _direct_lookups() -> Iterator[None]:
    """The converter goes through its whole graph for each value's neighbours, which is quadratic.

    The value knows them.
    """
    from jax2onnx.converter import conv_transpose_bias_folding, ir_optimizations, output_binding

    is_connected = output_binding._value_is_graph_connected

    def connected(context: Any, x: Any) -> bool:
        return x.producer() is not None or is_connected(context, x)

    # A node that a pass has removed has no graph.
    def producer(_: Any, x: Any) -> Any:
        node = None if x is None else x.producer()
        return None if node is None or node.graph is None else node

    def consumers(_: Any, x: Any) -> list[Any]:
        return [] if x is None else [node for node in x.consumers() if node.graph is not None]

    def is_used(_: Any, producer: Any, output_name: str) -> bool:
        return any(consumers(None, x) for x in producer.outputs if x.name == output_name)

    with (
        mock.patch.object(output_binding, "_value_is_graph_connected", connected),
        mock.patch.multiple(ir_optimizations, _producer_node=producer, _consumer_nodes=consumers),
        # It would list every value's type again after each cast that it drops.
        mock.patch.multiple(ir_optimizations, _has_named_consumer=is_used, _collect_value_dtypes=lambda *_: {}),
        mock.patch.object(conv_transpose_bias_folding, "_producer_node", producer),
    ):
        yield


def _prune(graph: Any) -> None:
    """Drops unused constants, about each of which ONNX Runtime would warn."""
    used = {output.name for output in graph.output}.union(*(node.input for node in graph.node))
    for index in reversed(range(len(graph.initializer))):
        if graph.initializer[index].name not in used:
            del graph.initializer[index]


class _Replay:
    """Runs a jaxpr as one straight line, with no step twice: without calls, loops or choices by platform."""

    def __init__(self) -> None:
        # The inputs are kept too, so that their ids stay theirs.
        self._done: dict[Hashable, tuple[Sequence[Any], Sequence[Any]]] = {}

    def __call__(self, program: Any, arrays: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(program, "consts", ()), *arrays], strict=True))

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, core.Literal) else values[variable]

        for step in jaxpr.eqns:
            values.update(zip(step.outvars, self._run(step, [read(variable) for variable in step.invars]), strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _run(self, step: Any, arrays: list[Any]) -> Sequence[Any]:
        name, params = step.primitive.name, step.params
        if name in _WRAPPERS:
            return self(params[_WRAPPERS[name]], arrays)
        if name == "platform_index":
            return [None]
        if name == "cond" and params.get("branches_platforms"):
            return self(params["branches"][params["branches_platforms"].index(None)], arrays[1:])
        if name == "cond":
            every = [self(branch, arrays[1:]) for branch in params["branches"]]
            return [jax.lax.select_n(arrays[0], *results) for results in zip(*every, strict=True)]
        if name == "scan":
            return self._scan(step, arrays)
        if name == "reduce_precision":  # The position tables.
            return [arrays[0].astype(jnp.float16).astype(jnp.float32)]
        key = name, str(params), *(id(x) if np.ndim(x) or isinstance(x, jax.core.Tracer) else repr(x) for x in arrays)
        if key not in self._done:
            result = step.primitive.bind(*arrays, **params)
            self._done[key] = arrays, result if step.primitive.multiple_results else [result]
        return self._done[key][1]

    def _scan(self, step: Any, arrays: list[Any]) -> list[Any]:
        """It takes constants, the carry and stacks, and gives the carry and stacks. A stack has one axis more."""
        body, direction = step.params["jaxpr"], -1 if step.params["reverse"] else 1
        whole = sum(np.ndim(x) == aval.ndim for x, aval in zip(arrays, body.in_avals, strict=True))
        carried = sum(x.aval.ndim == aval.ndim for x, aval in zip(step.outvars, body.out_avals, strict=True))
        constants, carry, turns = arrays[: whole - carried], arrays[whole - carried : whole], []
        for index in range(step.params["length"])[::direction]:
            results = self(
                body, [*constants, *carry, *(jax.lax.index_in_dim(x, index, 0, False) for x in arrays[whole:])]
            )
            carry = results[:carried]
            turns.append([jax.lax.expand_dims(x, [0]) for x in results[carried:]])
        return [*carry, *(jax.lax.concatenate(parts, 0) for parts in zip(*turns[::direction], strict=True))]
