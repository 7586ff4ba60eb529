"""The matcher as an ONNX model, through jax2onnx."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from jax.extend import core

from eloftr_jax.errors import InputError
from eloftr_jax.export.artifact import closed_over
from eloftr_jax.model.config import Variant
from eloftr_jax.model.functional import Weights

OUTPUTS = ("keypoints0", "keypoints1", "confidence", "valid")
_OPSET = 21
_WRAPPERS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def export_onnx(weights: Weights, size: tuple[int, int], batch: int = 1, variant: Variant = "full") -> bytes:
    """`size` is (width, height)."""
    image = jax.ShapeDtypeStruct((batch, size[1], size[0]), jnp.float32)
    function = closed_over(weights, variant, "float32")
    # Traced before the converter replaces NumPy and Flax functions with its own, so it meets only primitives.
    program = jax.make_jaxpr(lambda *images: itemgetter(*OUTPUTS)(function(*images)))(image, image)
    try:
        from jax2onnx import to_onnx
        from jax2onnx.converter import output_binding
    except ImportError:
        raise InputError("ONNX export needs the onnx extra: pip install 'eloftr-jax[onnx]'") from None
    # After every operation the converter searches its whole graph for the result, which is quadratic.
    search = output_binding._value_is_graph_connected
    with mock.patch.object(
        output_binding, search.__name__, lambda context, x: x.producer() is not None or search(context, x)
    ):
        names = {"input_names": ("image0", "image1"), "output_names": OUTPUTS}
        model = to_onnx(
            lambda *images: _replay(program, images), [image, image], model_name="eloftr", opset=_OPSET, **names
        )
    _prune(model.graph)
    return model.SerializeToString()


def _prune(graph: Any) -> set[str]:
    """Drops unused constants, about each of which ONNX Runtime would warn. Returns the names in use."""
    used = {output.name for output in graph.output}
    for node in graph.node:
        used.update(node.input, *(_prune(attribute.g) for attribute in node.attribute if attribute.HasField("g")))
    for index in reversed(range(len(graph.initializer))):
        if graph.initializer[index].name not in used:
            del graph.initializer[index]
    return used


def _replay(program: Any, inputs: Sequence[Any]) -> list[Any]:
    """Runs a jaxpr without what ONNX lacks: choices by platform, compiler hints and calls."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(program, "consts", ()), *inputs], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for step in jaxpr.eqns:
        values.update(zip(step.outvars, _run(step, [read(variable) for variable in step.invars]), strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _run(step: Any, inputs: list[Any]) -> Sequence[Any]:
    name, params = step.primitive.name, step.params
    if name in _WRAPPERS:
        return _replay(params[_WRAPPERS[name]], inputs)
    if name == "platform_index":
        return [None]
    if name == "cond" and params.get("branches_platforms"):
        return _replay(params["branches"][params["branches_platforms"].index(None)], inputs[1:])
    if name == "reduce_precision":
        return [inputs[0].astype(jnp.float16).astype(jnp.float32)] if params["mantissa_bits"] == 10 else inputs
    if name in ("cond", "scan"):

        def cleaned(inner: Any) -> Any:
            return jax.make_jaxpr(lambda *x: _replay(inner, x))(*inner.in_avals)

        params = params | (
            {"jaxpr": cleaned(params["jaxpr"])}
            if name == "scan"
            else {"branches": tuple(map(cleaned, params["branches"]))}
        )
    result = step.primitive.bind(*inputs, **params)
    return result if step.primitive.multiple_results else [result]
