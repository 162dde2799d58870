"""The times at which to solve a model, so that each value is there with its own period."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_FEWEST_CHECKS = 20


class Schedule(NamedTuple):
    """The output times of a fit's solve. One repeats where periods of several lengths end."""

    times: Float[np.ndarray, "times *conditions"]
    # The place in (start, *times) from which an incidence counts.
    since: Int[np.ndarray, "times *conditions"]
    closing: Int[np.ndarray, "series rows"]  # where each value's period ends among the times
    opening: Int[np.ndarray, "series rows"]  # where it begins, or -1 if it does at minus infinity


def schedule_of(
    opens: Float[np.ndarray, "series rows"],
    closes: Float[np.ndarray, "series rows"],
    start: float,
    guarded: bool = False,
) -> Schedule:
    """Make the output times for these periods. A `guarded` solve has more, to check signs at.

    A value at one moment opens as it closes, and a first running total at minus infinity.
    """
    last = closes.max()
    is_first, opens = np.isinf(opens), np.maximum(opens, start)
    # Sums such as t - interval miss the row before by rounding.
    ends = np.unique(np.append(closes, start))
    nearest = ends[np.searchsorted(ends, opens - 1e-9 * (last - start)).clip(max=len(ends) - 1)]
    opens = np.where(np.abs(nearest - opens) <= 1e-9 * (last - start), nearest, opens)
    moments = [closes.ravel(), opens[~is_first]]
    if guarded and np.diff(ends).max(initial=0) > (last - start) / _FEWEST_CHECKS:
        moments.append(np.linspace(start, last, _FEWEST_CHECKS + 1))

    # Complex numbers sort by their real part first, and so serve as (close, open) pairs.
    lasting = opens < closes
    periods = np.unique((closes + 1j * opens)[lasting])
    others = np.setdiff1d(np.concatenate(moments), periods.real)
    slots = np.sort(np.concatenate([periods, others + 1j * others]))
    times = slots.real.copy()
    closing = np.where(
        lasting, np.searchsorted(slots, closes + 1j * opens), np.searchsorted(times, closes)
    )
    return Schedule(
        times=times,
        since=np.searchsorted(times, slots.imag, side="right"),
        closing=closing,
        opening=np.where(is_first, -1, np.searchsorted(times, opens)),
    )


def side_by_side(schedules: Sequence[Schedule]) -> Schedule:
    """Stack the conditions' schedules as columns. A short one repeats its last time."""
    longest = max(len(one.times) for one in schedules)
    times, since, closing, opening = zip(*schedules, strict=True)

    def columns(parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.column_stack([np.pad(one, (0, longest - len(one)), "edge") for one in parts])

    return Schedule(columns(times), columns(since), np.hstack(closing), np.hstack(opening))
