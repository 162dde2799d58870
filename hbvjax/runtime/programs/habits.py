"""Loading ahead, on another thread, the binaries that a command used the last time.

This is only a guess at what will be asked for. A binary is still chosen by its own key.
"""

import contextlib
import pickle
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from jax.stages import Compiled

from . import keeping, store
from .circumstances import surroundings
from .keeping import Binary

_ahead: dict[Binary, Future[Compiled | None]] = {}
_used: dict[Binary, None] = {}  # in order


def _give_up() -> None:
    while _ahead:
        _ahead.popitem()[1].cancel()


@contextlib.contextmanager
def loading_ahead(command: str) -> Iterator[None]:
    """`command` is any text that is the same for runs that are likely to need the same programs."""
    if not store.is_open():
        yield
        return
    key = keeping.digest("habit", command, surroundings())
    usual: list[Binary] = pickle.loads(content) if (content := store.read(key)) else []
    if any(binary.uses_lapack for binary in usual):
        keeping.link_lapack()  # it imports modules, which only one thread should do
    _used.clear()
    with ThreadPoolExecutor(1, thread_name_prefix="load") as loader:
        _ahead.update({binary: loader.submit(keeping.find_binary, binary) for binary in usual})
        try:
            yield
        finally:
            _give_up()
    if _used and list(_used) != usual:
        store.write(key, pickle.dumps(list(_used)))


def claim(binary: Binary) -> Future[Compiled | None] | None:
    """Note that the binary is needed. If its loading has begun, this is the outcome."""
    if binary not in _ahead and binary not in _used:
        _give_up()  # the model has changed, and the cores are better spent compiling
    _used[binary] = None
    loading = _ahead.pop(binary, None)
    return None if loading is None or loading.cancel() else loading
