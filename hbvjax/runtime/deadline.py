"""A time limit on pure Python work, such as SymPy's."""

import contextlib
import ctypes
import threading
from collections.abc import Iterator


class OutOfTime(BaseException):
    """The time limit has passed. It is no Exception, so a library's handlers let it through."""


def _raise_in(thread: int, error: type[BaseException]) -> None:
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(error))


@contextlib.contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Raise OutOfTime in the body once it has run for so long.

    A signal would work only in the main thread on Unix, and a profiling or tracing hook would
    displace the user's profiler or debugger.
    """
    worker = threading.get_ident()
    finished = threading.Event()

    def watch() -> None:
        if not finished.wait(seconds):
            _raise_in(worker, OutOfTime)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()
