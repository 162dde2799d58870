"""Keeping the rows within a range of times, which is written as the file's own times are."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.data.calendar import Clock, Origin, Times, as_offset
from hbvjax.files.data.cells import is_number, label

from .column import Dates

Between: TypeAlias = str | Sequence[Origin | None]


def ends_of(between: Between) -> tuple[str, str]:
    """Split "FIRST:LAST" or a pair. An end that is left open is ""."""
    ends = between.split(":") if isinstance(between, str) else between
    texts = ["" if one is None else label(one).strip() for one in ends]
    if len(texts) != 2 or not any(texts):
        raise InputError(
            f"Give the range of times as FIRST:LAST, as in 2010:2019 or 2021-03-01:; not {between}."
        )
    return texts[0], texts[1]


def _date(text: str) -> np.datetime64:
    """Read a year, a month or a day, in that unit."""
    try:
        if re.match(r"\d{4}(-|$)", text):
            return np.datetime64(text.removesuffix(" 00:00:00"))
    except ValueError:
        pass
    raise InputError(
        f"The times are dates, so the ends of their range must be as 2021, 2021-03 or 2021-03-01, "
        f"and not '{text}'."
    )


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"The times are numbers, so the ends of their range must be too, and not '{text}'."
        ) from None


def rows_between(found: Times | Dates, between: Between, clock: Clock) -> np.ndarray:
    """Mark the rows whose time, or the start of whose period, is in the range. Both ends count."""
    first, last = ends_of(between)
    if isinstance(found, Dates):
        times = found.starts
        kept = times >= (_date(first) if first else times.min())
        end = _date(last) if last else times.max()
        kept &= times.astype(end.dtype) <= end  # the whole of its year, month or day counts
    else:
        offset = as_offset(clock.origin) if is_number(clock.origin) else 0.0
        times = (found.t + offset).round(9)
        kept = (times >= _number(first or "-inf")) & (times <= _number(last or "inf"))
    if not kept.any():
        ends = (label(one.item()).removesuffix(" 00:00:00") for one in (times.min(), times.max()))
        raise InputError(
            f"No row is in the range {first}:{last}. The times run from {' to '.join(ends)}."
        )
    return kept
