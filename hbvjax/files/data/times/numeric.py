"""Whether a column of numbers holds dates or periods, as 202112, 12.2021 and 27.02 may.

One rule serves every layout that could also be a plain number: it is a date if the user says so,
if the header says so, or if the values run on as a calendar does.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hbvjax.data.words import PER_YEAR, Role

from .layouts import is_compact_period, is_date


def _all_match(pattern: str, texts: list[str]) -> bool:
    return all(map(re.compile(pattern).fullmatch, texts))


def _run_as_periods(texts: list[str]) -> bool:
    """Whether the decimals count weeks or months, and start again each year: 2020.52, 2021.01."""
    if not _all_match(r"\d{4}\.(0[1-9]|[1-4]\d|5[0-3])", texts):
        return False
    steps = np.diff([int(text[-2:]) for text in sorted(texts)])
    return bool((steps < 0).any() and np.isin(steps, (1, -11, -51, -52)).mean() > 0.9)


def _run_as_days(texts: list[str]) -> bool:
    """Whether the numbers have leading zeros, or are in order only as dates: 28.02, 1.03."""
    if any(re.match(r"0\d", text) for text in texts):
        return True
    if not _all_match(r"\d+\.(0[1-9]|1[0-2])", texts):
        return False
    days, months = np.array([text.split(".") for text in texts], int).T
    steps = np.diff(31 * months + days) % (12 * 31)
    return bool((np.diff(days) < 0).any() and (np.diff(days) > 0).any() and (steps <= 31).all())


class _NumericLayout(NamedTuple):
    """A layout of dates that is also a number, with the headers and the test that confirm it."""

    pattern: str
    roles: tuple[Role, ...]
    runs_as_calendar: Callable[[list[str]], bool] = lambda texts: False


_LAYOUTS = (
    _NumericLayout(r"(19|20)\d\d\.?\d\d?|\d\d?\.(19|20)\d\d", tuple(PER_YEAR), _run_as_periods),
    _NumericLayout(r"\d{4}(19|20)\d\d", (Role.DATE,)),
    _NumericLayout(r"[0-3]?\d\.([0-2]\d|3[01]|[1-9])\.?", (Role.DATE,), _run_as_days),
)


def are_dates(texts: list[str], role: Role | None, is_stated: bool) -> bool:
    """Whether numbers are dates or periods. `is_stated` says that the user named a layout."""
    texts = list(dict.fromkeys(texts))
    is_iso = _all_match(r"(19|20)\d{6}", texts) and is_date(texts[0])
    if is_iso or all(map(is_compact_period, texts)):
        return True
    if _all_match(r"\d{4}\.(0|25|5|75)0*", texts) and not is_stated:  # decimal years
        return False
    return any(
        _all_match(one.pattern, texts)
        and (is_stated or role in one.roles or one.runs_as_calendar(texts))
        for one in _LAYOUTS
    )


def as_typed(texts: list[str], role: Role | None) -> list[str]:
    """Undo what a program did to periods that it took for numbers: 202110.0, 10.202, 2020,52."""
    if _all_match(r"(19|20)\d\d,\d\d?", texts):
        texts = [text.replace(",", ".") for text in texts]
    if _all_match(r"\d{5,8}[.,]0", texts):
        return [text[:-2] for text in texts]
    if role not in PER_YEAR:
        return texts
    if _all_match(r"\d\d?\.(19|20)\d\d?", texts):
        return [text.ljust(text.index(".") + 5, "0") for text in texts]
    if any(re.fullmatch(r"\d{4}\.0[1-9]", text) for text in texts):
        return [text.ljust(7, "0") if "." in text else text for text in texts]
    return texts
