"""What a process tells JAX about its place in a job: where the coordinator listens, and which GPUs are its own."""

import ipaddress
import re
import socket
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eloftr_jax.errors import InputError


def connection(coordinator: str | None, hosts: int | None, host: int | None, env: Mapping[str, str]) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize`."""
    if coordinator is None:
        return {"local_device_ids": _own_gpus(env, _place_on_node(env) or (0, 1))}
    name = coordinator.rpartition(":")[0].strip("[]")
    place = _place_on_node(env) or ((host or 0, hosts or 1) if _is_loopback(name) else (0, 1))
    return {
        "coordinator_address": coordinator,
        "num_processes": hosts,
        "process_id": host,
        "local_device_ids": _own_gpus(env, place),
        # None listens on every interface, which an address behind a router or a load balancer needs.
        "coordinator_bind_address": coordinator if _is_loopback(name) or (host == 0 and _is_ours(name)) else None,
        "cluster_detection_method": "deactivate",
    }


def _own_gpus(env: Mapping[str, str], place: tuple[int, int]) -> list[int] | None:
    """Left alone, JAX would give a process under a launcher one GPU, and any other process all."""
    listed = env.get("CUDA_VISIBLE_DEVICES")
    visible = len(re.findall(r"[^,]+", listed)) if listed is not None else len(list(Path("/dev").glob("nvidia[0-9]*")))
    if not visible or "JAX_LOCAL_DEVICE_IDS" in env or env.get("JAX_PLATFORMS") == "cpu":
        return None
    bound = "SLURM_GPUS_PER_TASK" in env or "gpu" in env.get("SLURM_TRES_PER_TASK", "")
    rank, neighbours = (0, 1) if bound or visible == 1 else place
    if visible % neighbours:
        raise InputError(f"{neighbours} processes cannot share this node's {visible} GPUs equally")
    return list(range(rank * visible // neighbours, (rank + 1) * visible // neighbours))


def _place_on_node(env: Mapping[str, str]) -> tuple[int, int] | None:
    """This process's number among those on its machine, and how many they are, if a launcher says."""
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in env:
        return int(env["OMPI_COMM_WORLD_LOCAL_RANK"]), int(env["OMPI_COMM_WORLD_LOCAL_SIZE"])
    if "SLURM_STEP_TASKS_PER_NODE" not in env:
        return None
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", env["SLURM_STEP_TASKS_PER_NODE"])  # such as 4(x2),3
    tasks = [int(count) for count, nodes in groups for _ in range(int(nodes or 1))]
    return int(env["SLURM_LOCALID"]), tasks[int(env["SLURM_NODEID"])]


def _is_loopback(name: str) -> bool:
    try:
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False


def _is_ours(name: str) -> bool:
    """Debian resolves a machine's own name to loopback, where the other hosts could not reach it."""
    try:
        family, kind, _, _, address = socket.getaddrinfo(name, 0, type=socket.SOCK_STREAM)[0]
        with socket.socket(family, kind) as probe:
            probe.bind(address)
    except OSError:
        return False
    return not _is_loopback(str(address[0]))
