"""Several processes as one job."""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from eloftr_jax.errors import InputError


def join(coordinator: str | None = None, hosts: int | None = None, host: int | None = None) -> None:
    """Call before any other use of JAX. Without arguments, a TPU pod, SLURM or Open MPI supplies them."""
    if coordinator is None:
        try:
            return jax.distributed.initialize()
        except ValueError:
            raise InputError("no cluster found; pass --coordinator, --hosts and --host") from None
    if hosts is None or host is None or not 0 <= host < hosts or not coordinator.rpartition(":")[2].isdecimal():
        raise InputError("--coordinator ADDRESS:PORT needs --hosts N and --host in 0 to N - 1")
    # By default the coordinator would listen on every interface.
    return jax.distributed.initialize(
        coordinator, hosts, host, coordinator_bind_address=coordinator, cluster_detection_method="deactivate"
    )


def is_first() -> bool:
    return jax.process_index() == 0


def wait_for_all(name: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


def from_first(value: float) -> float:
    """The first host's value, so that all hosts take the same decision."""
    return float(multihost_utils.broadcast_one_to_all(np.float32(value))) if jax.process_count() > 1 else value


def local_copy(replicated: Any) -> Any:
    """One replica of a `pmap` output, as NumPy."""
    return jax.tree.map(lambda x: np.asarray(x.addressable_data(0)).reshape(x.shape[1:]), replicated)


def total(x: np.ndarray) -> np.ndarray:
    """The sum over all hosts."""
    return np.asarray(multihost_utils.process_allgather(x)).sum(axis=0) if jax.process_count() > 1 else x
