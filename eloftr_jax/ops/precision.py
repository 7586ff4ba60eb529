"""The one place that decides precision.

TPUs and recent GPUs round the operands of a float32 product unless told otherwise, which moves points by pixels.
So geometry is always exact. Features are by default TF32 on a GPU, as in PyTorch, and exact elsewhere.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.ops import target

F = TypeVar("F", bound=Callable[..., Any])

EXACT = jax.lax.Precision.HIGHEST
# Part of the key of JAX's caches, so a function is traced again for another value. None until a caller has chosen.
_TENSORFLOAT = jax.make_user_context(default_value=None)
# Before 0.11, XLA's Triton products use tensor cores only when nothing is asked for. On a GPU that means TF32 too.
_OLD_XLA = jax.__version_info__ < (0, 11)


def dtype_of(precision: str) -> str:
    return "float32" if precision in ("auto", "tensorfloat32") else precision


def resolved(precision: str) -> Any:
    """What "auto" stands for on the present platform."""
    return precision if precision != "auto" else "tensorfloat32" if target.platform() == "gpu" else "float32"


def features_in(precision: str) -> AbstractContextManager[Any]:
    """Holds for all that is traced within. "auto" leaves a choice that was made further out."""
    keep = precision == "auto" and _TENSORFLOAT.value is not None
    return _TENSORFLOAT(_TENSORFLOAT.value if keep else resolved(precision) == "tensorfloat32")


def in_own_precision(method: F) -> F:
    """For a method of a module that has a `mode`."""

    @wraps(method)
    def obeying(self: Any, *args: Any, **keywords: Any) -> Any:
        with features_in(self.mode.precision), target.under_switches():
            return method(self, *args, **keywords)

    return cast(F, obeying)


def remembering(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` under the present `features_in`, whenever it is traced."""
    value = _TENSORFLOAT.value

    def later(*args: Any) -> Any:
        with _TENSORFLOAT(value):
            return function(*args)

    return later


def for_features(dtype: jnp.dtype) -> jax.lax.Precision:
    """Asking for more in bfloat16 would only slow the backward pass, whose cotangents may be float32."""
    if dtype == jnp.bfloat16:
        return jax.lax.Precision.DEFAULT
    return _tensorfloat() if _TENSORFLOAT.value else EXACT


def _tensorfloat() -> jax.lax.Precision:
    return jax.lax.Precision.DEFAULT if _OLD_XLA and target.platform() == "gpu" else jax.lax.Precision.HIGH


def einsum(spec: str, a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """An exact product, in at least float32."""
    return jnp.einsum(spec, widen(jnp.asarray(a)), widen(jnp.asarray(b)), precision=EXACT)


def compare(spec: str, a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """A product of features that gives scores, in at least float32."""
    dtype = jnp.promote_types(a.dtype, jnp.float32)
    return jnp.einsum(spec, a, b, precision=for_features(a.dtype), preferred_element_type=dtype)


def mix(spec: str, x: Float[Array, "..."], weights: Float[Array, "..."]) -> Float[Array, "..."]:
    """A product that gives features, in the type of `x`."""
    return jnp.einsum(spec, x, weights.astype(x.dtype), precision=for_features(x.dtype))


def rescale(spec: str, scores: Float[Array, "..."], weights: Any, dtype: jnp.dtype) -> Float[Array, "..."]:
    """A product with scores of features in `dtype`. Those are too large to round to bfloat16."""
    precision = _tensorfloat() if dtype == jnp.bfloat16 else EXACT
    return jnp.einsum(spec, scores, jnp.asarray(weights, scores.dtype), precision=precision)


def widen(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """`x` in at least float32, for statistics."""
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))
