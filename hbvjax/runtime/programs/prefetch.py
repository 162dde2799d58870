"""Prefetching, on another thread, the binaries that a command used the last time.

This is only a guess at what will be asked for. A binary is still chosen by its own key.
"""

import contextlib
import pickle
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from jax.stages import Compiled

from . import cache, store
from .cache import Binary
from .cache_key import environment_key

_loading: dict[Binary, Future[Compiled | None]] = {}
_used: dict[Binary, None] = {}  # in order


def _cancel_loading() -> None:
    while _loading:
        _loading.popitem()[1].cancel()


@contextlib.contextmanager
def prefetching(command: str) -> Iterator[None]:
    """Prefetch during a command. `command` is text shared by runs that need the same programs."""
    if not store.is_open():
        yield
        return
    key = cache.digest("prefetch", command, environment_key())
    usual: list[Binary] = pickle.loads(content) if (content := store.read(key)) else []
    if any(binary.uses_lapack for binary in usual):
        cache.link_lapack()  # it imports modules, which only one thread should do
    _used.clear()
    with ThreadPoolExecutor(1, thread_name_prefix="load") as loader:
        _loading.update({binary: loader.submit(cache.load_binary, binary) for binary in usual})
        try:
            yield
        finally:
            _cancel_loading()
    if _used and list(_used) != usual:
        store.write(key, pickle.dumps(list(_used)))


def claim(binary: Binary) -> Future[Compiled | None] | None:
    """Note that the binary is needed. If its loading has begun, this is the outcome."""
    if binary not in _loading and binary not in _used:
        _cancel_loading()  # the model has changed, and the cores are better spent compiling
    _used[binary] = None
    loading = _loading.pop(binary, None)
    return None if loading is None or loading.cancel() else loading
