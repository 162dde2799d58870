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
_PLAINLY = re.compile(r"tota|gesamt|^(all|alle|tous|toutes|tod[oa]s) ")  # and so is no place's name
_A_SUM = re.compile(r"s[ou]m")
_SLACK = 0.02  # a total may hold a few whose part is unknown
_LEAST_EVIDENCE = 1000  # to one, against a label matching the sum of the others by chance


def names_a_total(cell: Cell) -> bool:
    return bool(_TOTAL.fullmatch(folded(label(cell)).strip(" :*")))


def _sums(groups: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(groups, np.where(rows, np.nan_to_num(values), 0.0))


def _is_borne_out(
    name: str, groups: np.ndarray, own: np.ndarray, parts: np.ndarray, values: np.ndarray
) -> bool:
    """Whether rows that are named as totals have the numbers of totals: Somme may be a place.

    They must be the sums of their group's `parts` at most times, or as rates lie among them.
    """
    known = ~np.isnan(values)
    counts = _sums(groups, parts & known, known)
    shared = (_sums(groups, own & known, known) > 0) & (counts > 0)
    if not shared.any():
        return bool(_PLAINLY.search(folded(name)))
    whole, summed = (_sums(groups, rows, values)[shared] for rows in (own, parts))
    has_blank = _sums(groups, parts, ~known)[shared] > 0
    is_sum = np.isclose(whole, summed, _SLACK, 0) | (has_blank & (whole > summed))
    if is_sum.mean() > 0.5 or _A_SUM.match(folded(name)) or not (values[known] % 1).any():
        return bool(is_sum.mean() > 0.5)
    lowest, highest = np.full((2, len(shared)), [[np.inf], [-np.inf]])
    np.fmin.at(lowest, groups[parts], values[parts])
    np.fmax.at(highest, groups[parts], values[parts])
    mean = whole / _sums(groups, own & known, known)[shared]
    return bool(((lowest[shared] <= mean) & (mean <= highest[shared])).all())


def _say_kept(sheet: Sheet, name: str) -> None:
    text = f"'{name}' is kept, since it is not the sum of the others. If it is a total, remove it."
    sheet.say(Code.TOTAL_AMONG_PARTS, text)


def without_total_regions(
    sheet: Sheet, regions: Sequence[str], t: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Mark the rows of the regions that are not totals of the others."""
    names, labels = [one for one in dict.fromkeys(regions) if names_a_total(one)], np.array(regions)
    times, parts = np.unique(t, return_inverse=True)[1], ~np.isin(labels, names)
    totals = _totals_among(sheet, names if parts.any() else [], labels, [times], parts, values)
    if totals:
        text = f"The rows of {listing(totals)} would count the others twice, and are left out."
        sheet.say(Code.ROWS_LEFT_OUT, text)
    return ~np.isin(labels, totals)


def _totals_among(
    sheet: Sheet,
    names: Sequence[str],
    labels: np.ndarray,
    groupings: Sequence[np.ndarray],
    parts: np.ndarray,
    values: np.ndarray,
    may_exceed: bool = False,
) -> list[str]:
    """Choose the totals among labels that are named as such. The others are parts of them.

    With `may_exceed`, a plain total may also be larger than its parts, of which some are absent.
    """
    totals, parts, groups = [], parts.copy(), groupings[0]
    for name in sorted(names, key=lambda one: np.nansum(values[labels == one])):
        own = labels == name
        is_plain = may_exceed and _PLAINLY.search(folded(name))
        is_larger = (_sums(groups, own, values) >= _sums(groups, parts, values))[groups[own]].all()
        if (is_plain and is_larger) or any(
            _is_borne_out(name, one, own, parts, values) for one in groupings
        ):
            totals.append(name)
        else:
            _say_kept(sheet, name)
            parts |= own
    return totals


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
        cells = np.array(list(map(label, sheet.column(place))))
        names = [cell for cell in dict.fromkeys(cells.tolist()) if names_a_total(cell)]
        parts = kept & ~np.isin(cells, names)
        # The total of one region, whose districts are not there, is itself a part of the whole.
        wider = (sheet.column(p) for p in labels if p < place)
        groups = numbered(list(zip(times.tolist(), *wider, strict=True)))
        judged = np.where(kept & (_sums(groups, parts, kept)[groups] > 0), cells, "")
        names = [name for name in names if name in judged]
        # Where the parts have totals of their own, only rows alike in all else can be compared.
        alike = (sheet.column(p) for p in labels if p != place)
        groupings = (
            [groups, numbered(list(zip(times.tolist(), *alike, strict=True)))] if names else []
        )
        names = names and _totals_among(
            sheet, names, judged, groupings, parts, values, may_exceed=True
        )
        if (beside_parts := np.isin(judged, names)).any():
            own = _sums(groups, beside_parts, values)[groups][beside_parts]
            rest = _sums(groups, kept & ~beside_parts, values)[groups][beside_parts]
            differ = (
                "" if np.allclose(own, rest, 1e-3) else " They are not the sums of the other rows."
            )
            text = (
                f"Rows whose {sheet.title(place)} is {listing(sorted(names))} are left "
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
