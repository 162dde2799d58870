"""A time limit on work that calls compiled programs. Time spent compiling does not count.

Unlike `deadline`, it stops the work only between two calls, where JAX holds no lock.
"""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_end = contextvars.ContextVar("end", default=math.inf)


class TimeLimitReached(BaseException):
    """It is no Exception, so a library's handlers let it through."""


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Make `check_time` raise after so long. Within the body this replaces any outer limit."""
    with untimed():
        _end.set(time.monotonic() + seconds)
        yield


@contextlib.contextmanager
def untimed() -> Iterator[None]:
    """Stop the clock for the body."""
    left = _end.get() - time.monotonic()
    _end.set(math.inf)
    try:
        yield
    finally:
        _end.set(time.monotonic() + left)


def check_time() -> None:
    if time.monotonic() > _end.get():
        raise TimeLimitReached
