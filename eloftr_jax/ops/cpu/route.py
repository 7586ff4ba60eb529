"""Runs a kernel in place of a plain definition, where nobody can tell but by the time.

The choice is made when a program is lowered: only a CPU's own float32 program gets the kernel. Other platforms, exports
and derivatives take the plain definition, and a process on an accelerator never sees this primitive at all.
"""

import contextlib
import contextvars
import inspect
from collections.abc import Callable, Iterator, Sequence
from functools import partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from eloftr_jax.ops import precision, target
from eloftr_jax.ops.cpu import library

F = TypeVar("F", bound=Callable[..., Any])
Flat = Callable[..., Sequence[Any]]

_OFF = jax.make_user_context(default_value=False)
_IN_EXPORTS = contextvars.ContextVar("kernels_in_exports", default=False)


class Route(NamedTuple):
    """Functions from arrays to a list of arrays. The last two replace the plain definition's derivatives."""

    plain: Flat
    kernel: Flat
    jvp: Callable[..., Any] | None = None
    transpose: Callable[..., Any] | None = None

    def __repr__(self) -> str:
        return "Route"


def available() -> bool:
    return not _OFF.value and target.platform() == "cpu" and library.build() is not None


def switched_off() -> contextlib.AbstractContextManager[Any]:
    """All that is traced within is plain JAX."""
    return _OFF(True)


@contextlib.contextmanager
def kept_in_exports() -> Iterator[None]:
    """For a program that only this installation will read again."""
    token = _IN_EXPORTS.set(True)
    try:
        yield
    finally:
        _IN_EXPORTS.reset(token)


def routed(
    kernel: Callable[..., Any] | None,
    jvp: Callable[..., Any] | None = None,
    transpose: Callable[..., Any] | None = None,
    outline: Callable[..., Any] | None = None,
) -> Callable[[F], F]:
    """Decorates a plain definition, whose positional arguments are arrays or None and whose keywords are static.

    `kernel`, if any, takes the results' shapes and the same arguments. `jvp(operation, primals, tangents)` and
    `transpose(operation, cotangent, arguments)` take the keywords too. `outline` takes the arrays and gives arrays
    of the results' shapes, which spares tracing a long definition only to learn them.
    """

    def decorate(plain: F) -> F:
        static = [p.name for p in inspect.signature(plain).parameters.values() if p.kind == p.KEYWORD_ONLY]

        @partial(jax.jit, static_argnames=static)  # So that equal layers are traced once.
        @wraps(plain)
        def operation(*args: Any, **settings: Any) -> Any:
            def with_settings(function: Any, *first: Any) -> Any:
                return function and partial(function, *first, **settings)

            rules = {"jvp": with_settings(jvp, operation), "transpose": with_settings(transpose, operation)}
            return bind(with_settings(plain), with_settings(kernel), *args, outline=outline, **rules)

        operation.plain = plain  # type: ignore[attr-defined]
        return cast(F, operation)

    return decorate


def bind(
    plain: Callable[..., Any],
    kernel: Callable[..., Any] | None,
    *args: Any,
    jvp: Any = None,
    transpose: Any = None,
    outline: Any = None,
) -> Any:
    """One call of what `routed` describes."""
    arrays, tree = jax.tree.flatten(args)
    if not available() or any(jnp.issubdtype(x.dtype, jnp.floating) and x.dtype != "float32" for x in arrays):
        return plain(*args)
    plain, nested = precision.remembering(plain), partial(jax.tree.unflatten, tree)
    results = jax.eval_shape(outline or plain, *args)
    shape = jax.tree.structure(results)

    def given(values: Sequence[Any]) -> list[Any]:
        return [value for value, arg in zip(values, args, strict=True) if arg is not None]

    route = Route(
        lambda *x: jax.tree.leaves(plain(*nested(x))),
        lambda *x: jax.tree.leaves(kernel(results, *nested(x)) if kernel else plain(*nested(x))),
        jvp and (lambda x, dx: jvp(nested(x), nested(dx))),
        transpose and (lambda dy, x: given(transpose(jax.tree.unflatten(shape, dy), nested(x)))),
    )
    types = tuple(jax.core.ShapedArray(r.shape, r.dtype) for r in jax.tree.leaves(results))
    return jax.tree.unflatten(shape, PRIMITIVE.bind(*arrays, route=route, types=types))


def _lower(context: Any, *arrays: Any, route: Route, types: Any) -> Any:
    module = context.module_context
    exported = module.lowering_parameters.for_export and not _IN_EXPORTS.get()
    native = tuple(module.platforms) == ("cpu",) and not exported
    return mlir.lower_fun(route.kernel if native else route.plain, multiple_results=True)(context, *arrays)


def of_some(function: Flat, arrays: Sequence[Any], free: Sequence[int]) -> Flat:
    """`function` of the arrays numbered `free`, with the others held."""
    return lambda *moved: function(*(dict(enumerate(arrays)) | dict(zip(free, moved, strict=True))).values())


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, route: Route, types: Any) -> Any:
    if route.jvp:
        y, dy = route.jvp(primals, [None if isinstance(t, ad.Zero) else t for t in tangents])
        return jax.tree.leaves(y), jax.tree.leaves(dy)
    free = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    ys, dys = jax.jvp(of_some(route.plain, primals, free), [primals[i] for i in free], [tangents[i] for i in free])
    return ys, [ad.Zero(jax.typeof(dy)) if dy.dtype == jax.dtypes.float0 else dy for dy in dys]


def _transpose(cotangents: Sequence[Any], *arrays: Any, route: Route, types: Any) -> Any:
    cotangents = [ad.instantiate_zeros(c) for c in cotangents]
    if route.transpose:
        return route.transpose(cotangents, arrays)
    free = [i for i, x in enumerate(arrays) if ad.is_undefined_primal(x)]
    pull_back = jax.linear_transpose(of_some(route.plain, arrays, free), *(arrays[i].aval for i in free))
    found = dict(zip(free, pull_back(cotangents), strict=True))
    return [found.get(i) for i in range(len(arrays))]


def _batch(arrays: Sequence[Any], axes: Sequence[int | None], *, route: Route, types: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    mapped = Route(jax.vmap(route.plain, tuple(axes)), jax.vmap(route.kernel, tuple(axes)))
    types = tuple(jax.core.ShapedArray((size, *t.shape), t.dtype) for t in types)
    return PRIMITIVE.bind(*arrays, route=mapped, types=types), [0] * len(types)


PRIMITIVE = Primitive("eloftr_routed")
PRIMITIVE.multiple_results = True
PRIMITIVE.def_impl(lambda *arrays, route, types: route.plain(*arrays))
PRIMITIVE.def_abstract_eval(lambda *arrays, route, types: types)
mlir.register_lowering(PRIMITIVE, _lower)
ad.primitive_jvps[PRIMITIVE] = _jvp
ad.primitive_transposes[PRIMITIVE] = _transpose
batching.primitive_batchers[PRIMITIVE] = _batch
