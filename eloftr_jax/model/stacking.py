"""How training runs a stack of equal layers. Nothing here changes a value, or the names of the weights."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.model.config import Mode
from eloftr_jax.ops import compiler
from eloftr_jax.ops.padding import Extent

T = TypeVar("T")
Fields = tuple[Any, ...]
Side = tuple[Float[Array, "b h w c"], Extent]

# Fewer repeats than this compile quickly enough one by one.
_SCAN_FROM = 3


def rematerialised(module: type[nn.Module], mode: Mode) -> Callable[..., nn.Module]:
    return nn.remat(module) if mode.remat else module


def scans(owner: Any, repeats: int) -> bool:
    """A user's layers run one by one, since a loop would lose what they sow; so do layers that train by name."""
    wanted = owner.mode.train and repeats >= _SCAN_FROM and not owner.config.has_own_parts
    return wanted and owner.mode.trainable is None and not owner.is_initializing() and compiler.wants_loops()


def repeat(owner: Any, layer: type[nn.Module], fields: Fields, names: Sequence[str], x: Array, extent: Extent) -> Array:
    """`x = layer(*fields, name=name)(x, extent)` for each name."""
    if scans(owner, len(names)):
        return _scan(owner, layer, fields, names, lambda x, block: _recomputed(block)(x, extent), x)
    for name in names:
        x = rematerialised(layer, owner.mode)(*fields, name=name)(x, extent)
    return x


def scan_attention(
    owner: Any, layer: type[nn.Module], names: Sequence[str], both: tuple[Side, Side], position_scale: Array | None
) -> tuple[Array, Array]:
    """The transformer for images of one shape, as one layer in a loop. `names` are self and cross layers in turn."""

    def each_layer(state: Any, attention: Callable[..., Any]) -> Any:
        def each_image(sides: tuple[Side, Side], _: None) -> tuple[tuple[Side, Side], None]:
            (x, extent), other = sides
            source, source_extent = jax.tree.map(partial(jnp.where, is_self), sides[0], other)
            # A cross layer has no positions, and a scale of zero turns nothing.
            scale = None if position_scale is None else is_self * position_scale
            return (other, (_recomputed(attention)(x, source, extent, source_extent, scale)[0], extent)), None

        sides, is_self = state
        return (jax.lax.scan(each_image, sides, length=2)[0], ~is_self), {}

    (side0, side1), _ = _scan(owner, layer, (owner.config, owner.mode), names, each_layer, (both, jnp.array(True)))
    return side0[0], side1[0]


def _recomputed(function: Callable[..., T]) -> Callable[..., T]:
    """That costs about as much as storing and loading the intermediates of a scan."""
    return jax.checkpoint(function, prevent_cse=False)


def _scan(
    owner: Any, layer: type[nn.Module], fields: Fields, names: Sequence[str], step: Callable[..., Any], x: T
) -> T:
    """`step` takes `x` and a layer, which returns its statistics too, and gives the next `x` and those."""
    variables = [{kind: tree[name] for kind, tree in owner.variables.items() if name in tree} for name in names]

    def body(x: T, own: dict[str, Any]) -> tuple[T, Any]:
        return step(x, partial(layer(*fields, parent=None).apply, own, mutable=["batch_stats"]))

    x, updated = jax.lax.scan(body, x, jax.tree.map(lambda *leaves: jnp.stack(leaves), *variables))
    for index, name in enumerate(names if updated.get("batch_stats") else ()):
        owner.put_variable("batch_stats", name, jax.tree.map(itemgetter(index), updated["batch_stats"]))
    return x
