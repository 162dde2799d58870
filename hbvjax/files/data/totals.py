"""Totals that stand among their parts, and would be counted twice."""

import re
from collections.abc import Sequence

import numpy as np

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code
from hbvjax.data.table import numbered
from hbvjax.data.words import folded

from .cells import Cell, label
from .sheets.sheet import Sheet

_TOTAL = re.compile(
    r"(grand |sub-? ?|sous-)?(totals?|totaux|totale|totales|sum|summe|suma|soma|somme)\b.*"
    r"|.*[^,] (sub)?total|(ins)?gesamt\b.*|.* (ins)?gesamt|zusammen|ensemble|overall|both( sexes)?"
    r"|ambos( sexos)?|(all|alle|tous|toutes|tod[oa]s)( (les|[ao]s|l[ao]s))?"
    r"( (ages?|age groups|sexes|regions|districts|provinces|states|countries|areas|edades|idades))?"
)
_LEAST_EVIDENCE = 1000  # to one, against a label matching the sum of the others by chance


def names_a_total(cell: Cell) -> bool:
    return bool(_TOTAL.fullmatch(folded(label(cell)).strip(" :*")))


def _sums(groups: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(groups, np.where(rows, np.nan_to_num(values), 0.0))


def _sum_of_the_others(
    sheet: Sheet, place: int, times: np.ndarray, kept: np.ndarray, values: np.ndarray
) -> np.ndarray | None:
    """The rows of a label, such as the country's, that is the sum of the others at every time."""
    labels = numbered(sheet.column(place))
    whole = labels == _sums(labels, kept, values).argmax()
    parts = kept & ~whole
    own, others = _sums(times, kept & whole, values), _sums(times, parts, values)
    levels = next((n for n in (1, 2, 3) if np.allclose(n * own, others, rtol=1e-4)), None)
    # Equal parts would pass for levels.
    is_even = np.allclose(_sums(labels, kept, values)[labels[parts]], own.sum())
    if levels is None or is_even or len(np.unique(labels[parts & (values > 0)])) < 2 * levels:
        return None
    name = f"{sheet.title(place)} '{label(sheet.cells[whole.argmax(), place])}'"
    is_sure = np.log1p(np.abs(own)).sum() > np.log(_LEAST_EVIDENCE)
    if levels > 1 and is_sure:
        raise InputError(
            f"The other rows add up to {levels} times those of {name} at every time, so there are "
            "totals at several levels. Choose one row or one level with --where."
        )
    outcome = "It is left out as their total." if is_sure else "If it is their total, remove it."
    if levels == 1:
        text = f"{name} equals the sum of the others at every time. {outcome}"
        sheet.say(Code.TOTAL_AMONG_PARTS, text)
    return whole if is_sure else None


def without_totals(
    sheet: Sheet, labels: Sequence[int], t: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Mark the rows to combine. A total stays where it is all that there is at its time."""
    times, kept = np.unique(t, return_inverse=True)[1], np.ones(len(t), bool)
    for place in labels:
        cells = sheet.column(place)
        names = {cell for cell in set(cells) if names_a_total(cell)}
        is_total = np.array([cell in names for cell in cells])
        # The total of one region, whose districts are not there, is itself a part of the whole.
        wider = (sheet.column(p) for p in labels if p < place)
        groups = numbered(list(zip(times.tolist(), *wider, strict=True)))
        beside_parts = is_total & kept & (_sums(groups, kept & ~is_total, kept)[groups] > 0)
        if beside_parts.any():
            own = _sums(groups, beside_parts, values)[groups][beside_parts]
            parts = _sums(groups, kept & ~is_total, values)[groups][beside_parts]
            differ = (
                "" if np.allclose(own, parts, 1e-3) else " They are not the sums of the other rows."
            )
            text = (
                f"Rows whose {sheet.title(place)} is {listing(sorted(map(label, names)))} are left "
                f"out as totals: {listing(np.unique(sheet.lines[beside_parts]))}.{differ}"
            )
            sheet.say(Code.TOTAL_AMONG_PARTS, text)
            kept &= ~beside_parts
        if (whole := _sum_of_the_others(sheet, place, times, kept, values)) is not None:
            kept &= ~whole
    return kept


def say_missing_parts(sheet: Sheet, t: np.ndarray, lines: np.ndarray) -> None:
    """Warn of sums over fewer rows than usual, which are too small."""
    _, firsts, counts = np.unique(t, return_index=True, return_counts=True)
    if (short := counts < counts.max()).any():
        text = (
            f"Some sums have fewer than the {counts.max()} rows of the others, and are too small "
            f"unless the rest are zero. They begin in rows {listing(lines[firsts[short]], 6)}."
        )
        sheet.say(Code.PARTS_MISSING, text)
