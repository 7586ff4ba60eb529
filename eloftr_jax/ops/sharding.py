"""Pairs do not depend on each other, but XLA cannot tell that of our kernels, gathers and scatters."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import AxisType

T = TypeVar("T")
Axes = tuple[str, ...] | None


def over_batch(work: Callable[[Any, Any], T], shared: Any, batch: Any) -> T:
    """`work(shared, batch)`. If the arrays of `batch` lie on a mesh, each device takes its own part of them."""
    return _mapped(lambda shared, batch, _: work(shared, batch), shared, batch, summed=False)


def summed_over_batch(work: Callable[[Any, Any, Axes], T], shared: Any, batch: Any) -> T:
    """The same for a result that all devices share. `work` also gets the axes to sum over, if there are any."""
    return _mapped(work, shared, batch, summed=True)


def _mapped(work: Callable[[Any, Any, Axes], T], shared: Any, batch: Any, summed: bool) -> T:
    types = [jax.typeof(x) for x in jax.tree.leaves(batch)]
    mesh = next((t.sharding.mesh for t in types if not t.sharding.mesh.empty), None)
    if mesh is None or mesh.size == 1 or AxisType.Manual in mesh.axis_types:
        return work(shared, batch, None)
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
    split = jax.P(names := tuple(axes) or None)
    specs: dict[str, Any] = {"in_specs": (jax.P(), split), "out_specs": jax.P() if summed else split}
    return jax.shard_map(lambda *x: work(*x, names), mesh=mesh, check_vma=False, **specs)(shared, batch)  # type: ignore[call-arg]
