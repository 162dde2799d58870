"""Rounding a fit's shapes up, so that data with a few rows more or less use the same programs."""

import jax
import numpy as np

from .grid import Observations
from .schedule import Schedule

_SMALLEST_STEP = 8


def _spare(count: int) -> int:
    """Count the rows to add: up to a multiple of 8, or in a long series at most an eighth more."""
    return -count % max(_SMALLEST_STEP, 2 ** (count.bit_length() - 4))


def padded_rows(observations: Observations) -> Observations:
    """Pad the observations with copies of the last row, which are no data and weigh nothing."""
    spare = _spare(len(observations.times))
    is_real = np.arange(len(observations.times) + spare) < len(observations.times)
    times, windows, observed, is_data = jax.tree.map(
        lambda grid: np.concatenate([grid, grid[..., -1:].repeat(spare, -1)], -1),
        (observations.times, observations.windows, observations.observed, observations.is_data),
    )
    observed = jax.tree.map(lambda grid: np.where(is_real, grid, 1.0), observed)
    return observations._replace(
        times=times,
        windows=windows,
        observed=observed._replace(weights=observed.weights * is_real),
        is_data=is_data & is_real,
        labels=observations.labels + observations.labels[-1:] * spare,
    )


def padded_times(schedule: Schedule) -> Schedule:
    """Pad a schedule by repeating its last time."""
    places = np.arange(len(schedule.times) + _spare(len(schedule.times)))
    times, since = (one.take(places, 0, mode="clip") for one in (schedule.times, schedule.since))
    return schedule._replace(times=times, since=since)
