"""`setup`: what the command line does for itself, for a notebook or a script."""

from pathlib import Path

import jax

from hbvjax.common.notices import Code, Notice, warn

from .devices import available_cores, has_started, use_devices
from .programs.store import open_store
from .progress import want_bars


def setup(
    *, cores: int | None = None, cache: bool | str | Path = True, progress: bool = True
) -> None:
    """Use every core, keep compiled code between runs, and show progress. Call it first.

    It may be called again, as when a notebook's first cell is run twice.

    Args:
        cores: How many CPU cores to use. By default, all, or as `use_devices` has settled.
        cache: True for the command line's folder, the path of another, or False to keep nothing.
        progress: Show a bar during long work, on a terminal or in a notebook.
    """
    if not has_started():
        use_devices(cores=cores)
    elif cores is not None or jax.config.jax_num_cpu_devices < 1:  # type: ignore[attr-defined]
        in_use = jax.local_device_count()
        if jax.default_backend() == "cpu" and in_use != (cores or available_cores()):
            text = (
                f"JAX has already started, and keeps to {in_use} of the cores. Call setup before "
                "computing; in a notebook, restart the kernel."
            )
            warn([Notice(Code.CORES_ALREADY_SET, text)])
    open_store(None if cache is True else cache or "0")
    want_bars(progress)
