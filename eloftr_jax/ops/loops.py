"""Rounds of equal work. A CPU compiles one round for all; an accelerator gets a straight line, which never waits."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from eloftr_jax.ops import target

C = TypeVar("C")
Y = TypeVar("Y")


def in_turn(step: Callable[[C, Any], tuple[C, Y]], carry: C, rounds: list[Any] | Array) -> tuple[C, Y]:
    """`jax.lax.scan`, over an array or over a list of alike pytrees.

    It is a real loop only on a CPU, where the Python numbers in a list arrive as traced arrays. Elsewhere they stay.
    """
    if target.platform() == "cpu":
        return jax.lax.scan(step, carry, jax.tree.map(_stacked, *rounds) if isinstance(rounds, list) else rounds)
    results = []
    for x in rounds:
        carry, y = step(carry, x)
        results.append(y)
    return carry, jax.tree.map(_stacked, *results)


def only_if(wanted: bool | Bool[Array, ""], change: Callable[[C], C], x: C) -> C:
    """`change(x)` or `x`, by a flag among the rounds of `in_turn`."""
    if isinstance(wanted, bool):
        return change(x) if wanted else x
    return jax.lax.cond(wanted, change, lambda x: x, x)


def _stacked(*leaves: Any) -> Any:
    return np.array(leaves) if isinstance(leaves[0], int | float) else jnp.stack(leaves)
