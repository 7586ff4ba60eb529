"""Lets one kernel take the place of an operation's whole backward pass."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array

from eloftr_jax.ops.cpu.route import bind, of_some


def tangent(
    plain: Callable[..., Any],
    gradient: Callable[..., Sequence[Array]],
    primals: Sequence[Any],
    tangents: Sequence[Array | None],
    kept: Sequence[Array] = (),
) -> Any:
    """The tangent of `plain(*primals)`. A tangent of None is zero.

    Its transpose is `gradient(*primals, *kept, cotangent)`, which gives one array for each primal of floats.
    """
    count, known = len(primals), len(primals) + len(kept)
    floats = [i for i, x in enumerate(primals) if x is not None and jnp.issubdtype(x.dtype, jnp.floating)]
    moving = [i for i in floats if tangents[i] is not None]

    def push(*args: Any) -> Any:
        function = of_some(plain, args[:count], moving)
        return jax.jvp(function, [args[i] for i in moving], [args[known + i] for i in moving])[1]

    def pull(*args: Any) -> Any:
        return list(jax.vjp(of_some(plain, args[:count], floats), *(args[i] for i in floats))[1](args[-1]))

    def transpose(cotangent: Any, args: Any) -> list[Array | None]:
        found = bind(pull, lambda _, *args: gradient(*args), *args[:known], cotangent)
        by_place = {known + i: x for i, x in zip(floats, found, strict=True)}
        return [by_place[i] if ad.is_undefined_primal(x) else None for i, x in enumerate(args)]

    return bind(push, None, *primals, *kept, *tangents, transpose=transpose)
