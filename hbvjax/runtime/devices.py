"""Choosing the cores, GPUs and processes to compute on."""

import os

import jax

from hbvjax.common.errors import InputError, require_count, require_known

from .cluster import join


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def use_devices(
    platform: str | None = None,
    *,
    cores: int | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process: int | None = None,
    timeout: int = 60,
) -> list[jax.Device]:
    """Choose the cores or GPUs over which work is spread. Call it first.

    Without it, calls from Python still use every core, but those under your own `jit` use one.

    Args:
        platform: "cpu" or "gpu". By default JAX chooses.
        cores: How many CPU cores to use. By default, all that this process may.
        coordinator: "host:port" of process 0, or "auto" under SLURM, to join other processes.
        processes: How many processes there are, unless `coordinator` is "auto".
        process: This one's number, from 0.
        timeout: The run ends with an error once a process has been silent for so many seconds.

    Returns:
        The devices in use.
    """
    if platform is not None:
        require_known(platform, ("cpu", "gpu"), "device")
    cores = available_cores() if cores is None else cores
    require_count("cores", cores)
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError:
        raise InputError("JAX has already started. Call use_devices before computing.") from None
    if platform is not None:
        jax.config.update("jax_platforms", "cuda,cpu" if platform == "gpu" else "cpu")
    if coordinator is not None:
        join(coordinator, processes, process, timeout)
    try:
        return jax.devices(platform)
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"No {platform} is available to JAX. Install the `cuda13` or `cuda` extra, or choose "
            "the cpu."
        ) from error


def has_started() -> bool:
    """Whether JAX has fixed its devices, which it shows only by refusing a new count."""
    cores = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
    try:
        jax.config.update("jax_num_cpu_devices", cores + 2)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", cores)
    return False
