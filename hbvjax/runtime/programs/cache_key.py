"""The parts of a cache key besides the arguments: our source, the libraries and the machine."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
from pathlib import Path

import jax

from hbvjax.runtime.startup import IMPORTED_AT

_SOURCE = Path(__file__).parents[2]
_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "optax", "optimistix", "numpy", "scipy")
_VARIABLES = ("XLA_", "JAX_", "EQX_")


def _processor() -> str:
    """Identify the CPU's features. Cluster nodes share a cache, but not all machine code."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.machine() + platform.node()


@functools.cache
def _machine() -> str:
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    devices = [(one.device_kind, one.client.platform_version) for one in jax.devices()]
    return repr((sys.version, sys.platform, platform.libc_ver(), _processor(), versions, devices))


def environment_key() -> str:
    """Describe the machine, the library versions and JAX's configuration."""
    variables = sorted(one for one in os.environ.items() if one[0].startswith(_VARIABLES))
    # Some of JAX's options exist only once their module is imported.
    options = sorted(
        (name, repr(value))
        for name, value in jax.config.values.items()
        if name.startswith("jax_") and "pallas" not in name
    )
    return repr((_machine(), variables, options))


@functools.cache
def _source_files() -> list[Path]:
    return sorted(_SOURCE.rglob("*.py"))


@functools.cache
def source_digest() -> str:
    digest = hashlib.sha256()
    for path in _source_files():
        digest.update(f"{path.relative_to(_SOURCE)} {path.stat().st_size}".encode())
        digest.update(path.read_bytes())
    return digest.hexdigest()


def source_is_as_imported() -> bool:
    """Whether no source file has changed since the import, as an upgrade would do."""
    times = [max(one.st_mtime, one.st_ctime) for one in map(os.stat, _source_files())]
    return bool(times) and max(times) < IMPORTED_AT
