"""Numbers of weeks, months or quarters that have no year, and so start again."""

from collections.abc import Hashable, Sequence

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice

from .words import PER_YEAR, Role


def _blocks(labels: Sequence[Hashable]) -> list[list[int]]:
    """Group the rows into series by their labels, or into one if labels hardly repeat."""
    rows: dict[Hashable, list[int]] = {}
    for row, own in enumerate(labels):
        rows.setdefault(own, []).append(row)
    return list(rows.values()) if 2 * len(rows) <= len(labels) else [list(range(len(labels)))]


def new_years(numbers: np.ndarray, cycle: int) -> np.ndarray:
    """Return the change of year between rows. A fall of over half a cycle is 1, a rise -1."""
    steps = np.diff(numbers)
    return np.where(np.abs(steps) > cycle / 2, -np.sign(steps), 0).astype(int)


def has_restart(numbers: np.ndarray) -> bool:
    """Whether numbers run up to the end of a month or a year, and go on from its beginning."""
    steps = np.diff(numbers)
    is_cyclic = (numbers == np.round(numbers)).all() and 0 <= numbers.min() <= numbers.max() <= 366
    if not is_cyclic or len(numbers) < 3:
        return False
    if (steps < 0).sum() > (steps > 0).sum():
        numbers, steps = numbers[::-1], -steps[::-1]
    drops, rises = np.flatnonzero(steps < 0), steps[steps > 0]
    if len(drops) != 1 or not rises.size:
        return False
    top, bottom, hole = numbers[drops[0]], numbers[drops[0] + 1], numbers[0] - numbers[-1]
    at_an_end = any(
        end - rises.max() < top <= end for end in (12, 28, 29, 30, 31, 52, 53, 365, 366)
    )
    return bool(at_an_end and bottom <= rises.max() and hole > 0)


def _counted_on(numbers: np.ndarray, cycle: int) -> np.ndarray | None:
    """Count on across each restart, or return None if the rows are then out of order."""
    for direction in (1, -1):
        run = numbers[::direction]
        restarts = new_years(run, cycle) > 0
        if ((np.diff(run) >= 0) | restarts).all():
            lengths = np.where(restarts, np.maximum(run[:-1], cycle), 0)
            return (run + np.append(0, np.cumsum(lengths)))[::direction]
    return None


def without_restarts(
    name: str, role: Role | None, numbers: np.ndarray, labels: Sequence[Hashable]
) -> tuple[np.ndarray, list[Notice]]:
    cycle = PER_YEAR.get(role) if role else None
    is_cyclic = cycle and (numbers == np.round(numbers)).all()
    is_cyclic = is_cyclic and numbers.min() >= 1 and numbers.max() <= (53 if cycle == 52 else cycle)
    counted, blocks = numbers.copy(), _blocks(labels)
    for rows in blocks:
        own = _counted_on(numbers[rows], cycle) if cycle and is_cyclic else None
        if own is not None:
            counted[rows] = own
        elif has_restart(numbers[rows]):
            raise InputError(
                f"The numbers in '{name}' start again, as days or weeks do in a new month or year. "
                "Add a column of years or dates. To sort them as they are, give --dates numbers."
            )
    if np.array_equal(counted, numbers):
        return numbers, []
    if len({numbers[rows][counted[rows].argmin()] for rows in blocks}) > 1:
        raise InputError(
            f"The numbers in '{name}' start again, and the series begin differently, so their "
            "years cannot be matched. Add a column of years, or choose one series with --where."
        )
    weeks = " A year is taken to have 52 weeks unless a week 53 is there." if cycle == 52 else ""
    text = f"The numbers in '{name}' start again, and were counted on into the next year.{weeks}"
    return counted, [Notice(Code.TIMES_ASSUMED, text)]
