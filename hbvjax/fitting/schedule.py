"""The times at which a fit solves its model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_FEWEST_CHECKS = 20


class Schedule(NamedTuple):
    """The data's times, the openings of their intervals, and any times at which to check signs."""

    times: Float[np.ndarray, " times"]
    rows: Int[np.ndarray, " rows"]  # where each row of the data stands among them
    since: Int[np.ndarray, " times"]  # the place in (start, *times) from which an incidence counts

    @property
    def row_times(self) -> Float[np.ndarray, " rows"]:
        return np.asarray(self.times)[self.rows]


def schedule_of(t: np.ndarray, start: float, interval: float | None, guarded: bool) -> Schedule:
    """An incidence covers `interval`, by default the time since the row before."""
    openings = np.maximum(t - interval, start) if interval else np.append(start, t[:-1])
    wanted = [t, openings[openings > start]]
    longest_gap = np.diff(t, prepend=start).max()
    if guarded and longest_gap > (t[-1] - start) / _FEWEST_CHECKS:
        wanted.append(np.linspace(start, t[-1], _FEWEST_CHECKS + 1))
    times = np.unique(np.concatenate(wanted))
    rows = np.searchsorted(times, t)
    since = np.zeros(len(times), int)
    since[rows] = np.searchsorted(times, openings, side="right")
    return Schedule(times, rows, since)
