"""Compiled code kept between runs, in the user's cache folder. A run never depends on it."""

import contextlib
import hashlib
import os
import platform
from pathlib import Path

import platformdirs

MOST_BYTES = 10**9


def _processor() -> str:
    """Cluster nodes share a home folder, but cannot all run one another's machine code."""
    features = platform.machine() + platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def _folder() -> Path:
    root = os.environ.get("HBVJAX_CACHE") or platformdirs.user_cache_dir("hbvjax")
    return Path(root) / f"compiled-{_processor()}"


def enable() -> None:
    if os.environ.get("HBVJAX_CACHE") == "0" or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    import jax

    with contextlib.suppress(OSError, RuntimeError):
        _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        _drop_undated()
        jax.config.update("jax_compilation_cache_dir", str(_folder()))
        jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
        jax.config.update("jax_traceback_in_locations_limit", 0)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _drop_undated() -> None:
    """JAX evicts by a file of access times, and stores nothing more while an entry lacks one."""
    names = {entry.name for entry in _folder().iterdir()}
    for name in names:
        if name.endswith("-cache") and f"{name.removesuffix('-cache')}-atime" not in names:
            (_folder() / name).unlink(missing_ok=True)


def clear() -> None:
    with contextlib.suppress(OSError):
        for entry in [*_folder().glob("*-cache"), *_folder().glob("*-atime")]:
            entry.unlink(missing_ok=True)


def heal(messages: list[str]) -> None:
    """JAX warns of a damaged entry and compiles afresh, but never replaces the entry.

    Its warning has no class of its own, so only the words tell.
    """
    if any("Error reading persistent compilation cache" in message for message in messages):
        clear()
