"""Runs a function of batches as one program over some of this host's devices."""

import os
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eloftr_jax.errors import InputError
from eloftr_jax.ops import compiler, target
from eloftr_jax.runtime import programs


class Team(NamedTuple):
    """A batch is `each` items on every device. An item is a pytree whose arrays have a leading axis of 1."""

    devices: tuple[Any, ...]
    each: int

    @property
    def size(self) -> int:
        return len(self.devices) * self.each

    def sharding(self, *axes: str) -> Any:
        if len(self.devices) == 1:
            return jax.sharding.make_single_device_sharding(self.devices[0])
        return jax.NamedSharding(jax.sharding.Mesh(self.devices, ("batch",)), jax.P(*axes))

    def join(self, items: Sequence[Any]) -> Any:
        """Too few are filled up with the last. Features go from device to device, not through the host."""
        filled = [*items, *[items[-1]] * (self.size - len(items))]
        shards = [_joined_on(device, filled[i * self.each :][: self.each]) for i, device in enumerate(self.devices)]
        if len(shards) == 1:
            return shards[0]

        def assemble(*parts: jax.Array) -> jax.Array:
            shape = self.size, *parts[0].shape[1:]
            return jax.make_array_from_single_device_arrays(shape, self.sharding("batch"), list(parts))

        return jax.tree.map(assemble, *shards)

    def split(self, batch: Any) -> list[Any]:
        items: list[Any] = []
        for device in self.devices:
            shard = jax.tree.map(lambda x, d=device: next(s.data for s in x.addressable_shards if s.device == d), batch)
            items += [shard] if self.each == 1 else _separate(shard)
        return items

    def run(self, function: Callable[..., Any], shared: programs.Argument, batch: Any, **static: Hashable) -> Any:
        """Starts `function(shared, batch, **static)` and returns at once."""
        with target.compiling_for(self.devices[0].platform), target.under_switches():
            if len(self.devices) == 1:
                return programs.call(function, self.devices[0], shared, batch, **static)
            return _spread(function, self.sharding().mesh, tuple(static.items()))(shared.tree, batch)


def require_own_process() -> None:
    """JAX's threads do not survive a fork, so a child that used it would wait for ever."""
    if _first_process() != os.getpid():
        raise InputError(
            "this process was forked from one that had used JAX already; "
            'start workers with multiprocessing.get_context("spawn"), or fork before the first match'
        )


_first_process = cache(os.getpid)


def on_boundary(x: Any) -> np.ndarray:
    """A copy on a 64-byte boundary, which a CPU device uses as it is instead of making its own."""
    x = np.asarray(x)
    room = np.empty(x.nbytes + 64, np.uint8)
    copy = room[-room.ctypes.data % 64 :][: x.nbytes].view(x.dtype).reshape(x.shape)
    copy[...] = x
    return copy


@cache
def _spread(function: Callable[..., Any], mesh: Any, static: tuple[tuple[str, Hashable], ...]) -> Callable[..., Any]:
    specs: dict[str, Any] = {"in_specs": (jax.P(), jax.P("batch")), "out_specs": jax.P("batch")}
    mapped = jax.shard_map(partial(function, **dict(static)), mesh=mesh, check_vma=False, **specs)
    return jax.jit(mapped, compiler_options=compiler.options())


def _joined_on(device: Any, items: Sequence[Any]) -> Any:
    if len(items) == 1:
        return jax.device_put(items[0], device)

    # A compiled call takes the host's arrays far faster than `device_put`, which is slow even for those in place.
    def fetched(x: Any) -> Any:
        return jax.device_put(x, device) if isinstance(x, jax.Array) and x.device != device else x

    return _concatenator(device)(jax.tree.map(fetched, items))


@cache
def _concatenator(device: Any) -> Callable[[Sequence[Any]], Any]:
    place = jax.sharding.make_single_device_sharding(device)
    return jax.jit(lambda items: jax.tree.map(lambda *x: jnp.concatenate(x), *items), in_shardings=place)


@jax.jit
def _separate(batch: Any) -> list[Any]:
    return [jax.tree.map(lambda x, i=i: x[i : i + 1], batch) for i in range(len(jax.tree.leaves(batch)[0]))]
