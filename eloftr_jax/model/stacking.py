"""How training runs a stack of equal layers. Nothing here changes a value, or the names of the weights."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from eloftr_jax.model.config import Mode

T = TypeVar("T")

# Fewer repeats than this compile quickly enough one by one.
_SCAN_FROM = 4


def rematerialised(module: type[nn.Module], mode: Mode) -> Callable[..., nn.Module]:
    return nn.remat(module) if mode.remat else module


def repeat(
    owner: Any,
    layer: type[nn.Module],
    fields: tuple[Any, ...],
    names: Sequence[Sequence[str]],
    step: Callable[..., T],
    x: T,
) -> T:
    """`x = step(x, *layers)` for each list of names in turn. While training, one `scan` compiles the step once."""
    if len(names) < _SCAN_FROM or not owner.mode.train or owner.is_initializing():
        for group in names:
            x = step(x, *(rematerialised(layer, owner.mode)(*fields, name=name) for name in group))
        return x

    def variables(name: str) -> dict[str, Any]:
        return {kind: tree[name] for kind, tree in owner.variables.items() if name in tree}

    # Recomputing a layer costs about as much as storing and loading the intermediates of a scan.
    @partial(jax.checkpoint, prevent_cse=False)
    def body(x: T, group: list[dict[str, Any]]) -> tuple[T, list[dict[str, Any]]]:
        layers = [layer(*fields, parent=None).bind(own, mutable="batch_stats") for own in group]
        return step(x, *layers), [dict(bound.variables.get("batch_stats", {})) for bound in layers]

    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *([variables(name) for name in group] for group in names))
    x, statistics = jax.lax.scan(body, x, stacked)
    for index, group in enumerate(names):
        for name, updated in zip(group, statistics, strict=True):
            if updated:
                owner.put_variable("batch_stats", name, jax.tree.map(lambda leaf, i=index: leaf[i], updated))
    return x
