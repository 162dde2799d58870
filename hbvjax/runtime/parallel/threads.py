"""Running compiled code on every core. XLA works without Python's lock."""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from hbvjax.common.arrays import item
from hbvjax.runtime.devices import available_cores

Result = TypeVar("Result")

_workers = ThreadPoolExecutor(available_cores(), thread_name_prefix="run")


def _fetched(job: Callable[[], Result]) -> Result:
    return jax.tree.map(np.asarray, job())


def side_by_side(jobs: Iterable[Callable[[], Result]], threads: int) -> Iterator[Result]:
    """Run the jobs on the threads, and yield their results in order, as NumPy arrays.

    Only a few are begun ahead, which bounds the memory and the wait after an interrupt.
    """
    if threads == 1:
        yield from map(_fetched, jobs)
        return
    begun = collections.deque[Future[Result]]()
    try:
        for job in jobs:
            begun.append(_workers.submit(_fetched, job))
            if len(begun) >= 2 * threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
    finally:
        for future in begun:
            future.cancel()


def count_of(members: PyTree) -> int:
    return len(jax.tree.leaves(members)[0])


def shares_of(members: Result, size: int) -> Iterator[Result]:
    """Cut members into shares of one size, so that one program serves all.

    The last is filled up with copies of the last member.
    """
    count = count_of(members)
    for first in range(0, count, size):
        yield item(members, np.arange(first, first + size).clip(max=count - 1))


def joined(shares: Iterable[Result], count: int) -> Result:
    """Put the results for `shares_of` together."""
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *shares)
