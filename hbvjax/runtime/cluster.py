"""Joining the other processes of a run on several machines."""

import ipaddress
import os

import jax

from hbvjax.common.errors import InputError, require_count


def _is_loopback(address: str) -> bool:
    host = address.rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _listening_address(coordinator: str) -> str | None:
    """Bind to loopback if the coordinator is there. JAX would bind every interface."""
    if "JAX_COORDINATOR_BIND_ADDRESS" in os.environ or not _is_loopback(coordinator):
        return None
    return coordinator


def _own_gpus() -> list[int] | None:
    """Choose this process's GPUs: an empty list for all, or None to let JAX choose.

    JAX gives each SLURM task one GPU, even a task that has its node to itself.
    """
    nodes = os.environ.get("SLURM_STEP_NUM_NODES")
    alone_on_its_node = nodes is not None and nodes == os.environ.get("SLURM_NTASKS")
    return [] if alone_on_its_node and "JAX_LOCAL_DEVICE_IDS" not in os.environ else None


def join(coordinator: str, processes: int | None, process: int | None, timeout: int) -> None:
    """Connect to the coordinator: "host:port", or "auto" to ask the cluster's scheduler."""
    detect = coordinator == "auto"
    if not detect and not coordinator.rpartition(":")[2].isdigit():
        raise InputError(f"Give the coordinator as HOST:PORT or auto, not '{coordinator}'.")
    if not detect and not (processes and process in range(processes)):
        raise InputError("Give the number of processes, and this one's number counted from 0.")
    require_count("processes", processes or 1)
    require_count("timeout", timeout)
    try:
        jax.distributed.initialize(
            coordinator_address=None if detect else coordinator,
            num_processes=processes,
            process_id=process,
            local_device_ids=_own_gpus() if detect else None,
            # Detection would run despite explicit arguments, and hide all GPUs but one.
            cluster_detection_method=None if detect else "deactivate",
            coordinator_bind_address=_listening_address(coordinator),
            initialization_timeout=timeout,
            heartbeat_timeout_seconds=timeout,
            shutdown_timeout_seconds=max(timeout, 300),
        )
    except ValueError as error:
        raise InputError(f"Could not join the other processes: {error}") from error
