"""Several processes as one job."""

import os
import secrets
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import children, remove, write_text
from eloftr_jax.io.locations import is_url
from eloftr_jax.runtime import cluster

T = TypeVar("T")

# Seconds without a sign of life from one host, after which the others give up.
_SILENCE = 30
# Seconds that a network file system may take to show a new file.
_LAG = 10


def join(coordinator: str | None = None, hosts: int | None = None, host: int | None = None) -> None:
    """Call before any other use of JAX. Without arguments, a TPU pod, SLURM or Open MPI supplies them."""
    if coordinator is not None and (
        hosts is None or host is None or not 0 <= host < hosts or not coordinator.rpartition(":")[2].isdecimal()
    ):
        raise InputError("--coordinator ADDRESS:PORT needs --hosts N and --host in 0 to N - 1")
    try:
        options = cluster.connection(coordinator, hosts, host, os.environ)
        jax.distributed.initialize(**options, heartbeat_timeout_seconds=_SILENCE)
    except ValueError as error:
        cause = error if coordinator else "no cluster found; pass --coordinator, --hosts and --host"
        raise InputError(str(error if isinstance(error, InputError) else cause)) from None
    # XLA would keep its GPU tuning beside JAX's cache, and cannot open a URL.
    if is_url(jax.config.values["jax_compilation_cache_dir"] or ""):
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    # Among CPUs only the first host would find its programs in the cache. A loaded program can run its collectives in
    # another order than a fresh one, and the hosts would wait for each other for ever.
    if jax.default_backend() == "cpu":
        jax.config.update("jax_enable_compilation_cache", False)


def leave() -> bool:
    """Ends the job once all have come here, so that each can go on alone. Says whether this is the first host."""
    first = is_first()
    if jax.distributed.is_initialized():
        jax.distributed.shutdown()
    return first


def is_first() -> bool:
    return jax.process_index() == 0


def wait_for_all(name: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


def share(items: Sequence[T]) -> Sequence[T]:
    return items[jax.process_index() :: jax.process_count()]


def require_shared(folder: Path) -> None:
    """Raises on every host unless all see the files that the first writes."""
    if jax.process_count() == 1:
        return
    token = int(multihost_utils.broadcast_one_to_all(np.int32(secrets.randbits(31))))
    sign = folder / f".shared-{token}"
    if is_first():
        write_text(sign, "Shows the other hosts that they share this folder.\n")
    wait_for_all("signed")
    deadline = time.monotonic() + _LAG
    while not (seen := sign in children(folder)) and time.monotonic() < deadline:
        time.sleep(0.5)
    apart = np.flatnonzero(multihost_utils.process_allgather(np.int32(not seen)))
    if is_first():
        remove(sign)
    if len(apart):
        raise InputError(
            f"{folder}: this folder must be shared by all hosts, but host {apart[0]} does not see what host 0 writes; "
            "use a bucket (gs://...) or a network file system"
        )


@jax.jit
def _copy(tree: Any) -> Any:
    return jax.tree.map(jnp.copy, tree)


def hold(replicated: Any) -> Callable[[], Any]:
    """Copies one replica of a `pmap` output on its device, without waiting. The result gives that copy as NumPy.

    So the original may be donated to the next step.
    """
    shapes = jax.tree.map(lambda x: np.broadcast_to(0, x.shape[1:]), replicated)
    kept = _copy(jax.tree.map(lambda x: x.addressable_data(0), replicated))
    return lambda: jax.tree.map(lambda x, like: np.asarray(x).reshape(like.shape), kept, shapes)


def local_copy(replicated: Any) -> Any:
    """One replica of a `pmap` output, as NumPy."""
    return jax.tree.map(lambda x: np.asarray(x.addressable_data(0)).reshape(x.shape[1:]), replicated)


def total(x: np.ndarray) -> np.ndarray:
    """The sum over all hosts."""
    return np.asarray(multihost_utils.process_allgather(x)).sum(axis=0) if jax.process_count() > 1 else x
