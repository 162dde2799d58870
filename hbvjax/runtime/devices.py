"""Choosing the cores, GPUs and processes to compute on."""

import os
from typing import Any

import jax

from hbvjax.common.errors import InputError, require_count, require_known


def use_devices(
    platform: str | None = None,
    *,
    cores: int | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process: int | None = None,
    timeout: int = 60,
) -> list[Any]:
    """Spread batches, starts, seeds and profiles over every core or GPU. Call it first.

    `platform` is "cpu" or "gpu"; by default JAX chooses. With `coordinator` ("host:port", or
    "auto" under SLURM) this process joins the others, and the run ends with an error when one of
    them has been silent for `timeout` seconds. Returns the devices in use.
    """
    if platform is not None:
        require_known(platform, ("cpu", "gpu"), "device")
    if cores is None:
        affinity = getattr(os, "sched_getaffinity", None)
        cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    require_count("cores", cores)
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError:
        raise InputError("JAX has already started. Call use_devices before computing.") from None
    if platform is not None:
        jax.config.update("jax_platforms", "cuda,cpu" if platform == "gpu" else "cpu")
    if coordinator is not None:
        _join(coordinator, processes, process, timeout)
    try:
        return jax.devices(platform)
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"No {platform} is available to JAX. Install the `cuda` extra, or choose the cpu."
        ) from error


def has_started() -> bool:
    """Whether the devices are settled. JAX says so only by refusing to change their number."""
    cores = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
    try:
        jax.config.update("jax_num_cpu_devices", cores + 2)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", cores)
    return False


def _join(coordinator: str, processes: int | None, process: int | None, timeout: int) -> None:
    if coordinator != "auto" and not (processes and process in range(processes)):
        raise InputError("Give the number of processes, and this one's number counted from 0.")
    try:
        jax.distributed.initialize(
            None if coordinator == "auto" else coordinator,
            processes,
            process,
            initialization_timeout=timeout,
            heartbeat_timeout_seconds=timeout,
            shutdown_timeout_seconds=max(timeout, 300),
        )
    except ValueError as error:
        raise InputError(f"Could not join the other processes: {error}") from error
