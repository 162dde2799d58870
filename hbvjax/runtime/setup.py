"""`setup`: what the command line does for itself, for a notebook or a script."""

from pathlib import Path

import jax

from hbvjax.common.notices import Code, Notice, warn

from .devices import has_started, use_devices
from .parallel.hardware import hardware
from .programs.store import open_store
from .progress import want_bars


def setup(
    *, cores: int | None = None, cache: bool | str | Path = True, progress: bool = True
) -> None:
    """Keep compiled code between runs, show progress, and give `jit` every core. Call it first.

    It may be called again, as when a notebook's first cell is run twice.

    Args:
        cores: How many CPU cores to use. By default, all, or as `use_devices` has settled.
        cache: True for the command line's folder, the path of another, or False to keep nothing.
        progress: Show a bar during long work, on a terminal or in a notebook.
    """
    if not has_started():
        use_devices(cores=cores)
    elif cores is not None:
        in_use = jax.local_device_count() * hardware().threads
        if hardware().is_cpu and in_use != cores:
            text = (
                f"JAX has already started, and keeps to {in_use} of the cores. Call setup before "
                "computing; in a notebook, restart the kernel."
            )
            warn([Notice(Code.CORES_ALREADY_SET, text)])
    open_store(None if cache is True else cache or "0")
    want_bars(progress)
