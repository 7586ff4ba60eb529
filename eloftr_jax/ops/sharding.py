"""Pairs do not depend on each other, but XLA cannot tell that of our kernels, gathers and scatters."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import AxisType

T = TypeVar("T")


def over_batch(work: Callable[[Any, Any], T], shared: Any, batch: Any) -> T:
    """`work(shared, batch)`. If the arrays of `batch` lie on a mesh, each device takes its own part of them."""
    types = [jax.typeof(x) for x in jax.tree.leaves(batch)]
    mesh = next((t.sharding.mesh for t in types if not t.sharding.mesh.empty), None)
    if mesh is None or mesh.size == 1 or AxisType.Manual in mesh.axis_types:
        return work(shared, batch)
    stated = next((t.sharding.spec[0] for t in types if t.sharding.spec and t.sharding.spec[0]), ())
    explicit = [stated] if isinstance(stated, str) else list(stated)
    axes, left = list(explicit), types[0].shape[0]
    for name in explicit:
        left //= mesh.shape[name]
    # Nothing says how an automatic axis is used. Splitting a copy further costs no traffic.
    for name in mesh.auto_axes:
        if left % mesh.shape[name] == 0:
            axes, left = [*axes, name], left // mesh.shape[name]
    if mesh.explicit_axes:
        shared = jax.reshard(shared, jax.NamedSharding(mesh, jax.P()))
        batch = jax.reshard(batch, jax.NamedSharding(mesh, jax.P(tuple(explicit) or None)))
    split = jax.P(tuple(axes) or None)
    return jax.shard_map(work, mesh=mesh, in_specs=(jax.P(), split), out_specs=split, check_vma=False)(shared, batch)
