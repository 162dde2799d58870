"""Tables with a row for each case, which are counted and not added up."""

from collections.abc import Collection, Sequence

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.data.calendar import Times
from hbvjax.data.spans import DAY, is_first_of_month
from hbvjax.data.table import Periods
from hbvjax.data.words import role_of, words_of

from .sheets.limits import require_size
from .sheets.sheet import Sheet
from .times.column import Dates

_IDENTIFIERS = {"id", "caseid", "patient", "record", "identifiant", "identificador", "fallnummer"}
_CASE_NUMBERS = {"no", "nr", "case", "casenumber", "caseno", "patientnumber", "recordnumber"}
_OF_A_PERSON = {"age", "edad", "idade", "alter", "sex", "sexo", "sexe", "gender", "lat", "lon"}
_DETAILS = {"in", "of", "year", "years", "yrs", "yr", "y", "months", "days", "ans", "anos", "jahre"}
_DETAILS |= {"group", "grp", "band", "class", "cat", "category", "code", "case", "patient", "unit"}
_COUNTS = {"cases", "count", "n", "deaths", "value", "cas", "casos", "falle", "faelle", "total"}


def _is_identifier(name: str) -> bool:
    words = words_of(name)
    is_named = not _IDENTIFIERS.isdisjoint(words[-1:]) and "per" not in words
    return is_named or "".join(words) in _CASE_NUMBERS


def describes_a_person(name: str) -> bool:
    """Whether it would be senseless to add up a column of this name."""
    words = words_of(name)
    # "Age at onset" and "age in years" do; "age-standardised rate" and "sex ratio" do not.
    is_plain = _DETAILS.issuperset(words[1:]) or words[1] in ("at", "on", "when")
    return (bool(words) and words[0] in _OF_A_PERSON and is_plain) or _is_identifier(name)


def names_each_row(sheet: Sheet) -> bool:
    """Whether there is an identifier that differs in every row, and no column named as a count."""
    if any(_COUNTS & set(words_of(name)) for name in sheet.names):
        return False
    places = (place for place, name in enumerate(sheet.names) if _is_identifier(name))
    return any(len(set(sheet.column(place))) == len(sheet.cells) > 1 for place in places)


def is_line_list(sheet: Sheet, numeric: Collection[int], times: Sequence[int]) -> bool:
    """Whether rows are cases: no column could be a count, even one in text such as "<5"."""
    others = [p for p in range(len(sheet.names)) if p not in times and not role_of(sheet.names[p])]
    others = [p for p in others if not describes_a_person(sheet.names[p])]
    is_censored = any(str(cell)[:1] in ("<", ">") for cell in sheet.cells[:200, others].flat)
    is_counted = any(p in numeric or _COUNTS & set(words_of(sheet.names[p])) for p in others)
    return not is_counted and not is_censored


def counted_dates(dated: Dates, rows: np.ndarray) -> tuple[Dates, np.ndarray]:
    """Every day or period from the first to the last, and how many of `rows` fall in each."""
    is_monthly = dated.ends is not None and all(map(is_first_of_month, (dated.starts, dated.ends)))
    starts = dated.starts.astype("datetime64[M]" if is_monthly else "datetime64[D]")
    lengths = np.array([DAY]) if dated.ends is None else dated.ends.astype(starts.dtype) - starts
    if len(set(lengths.tolist())) > 1 or ((starts - starts.min()) % lengths[0]).any():
        raise InputError(
            "The periods differ in length or overlap, so rows cannot be counted in them."
        )
    places = (starts - starts.min()) // lengths[0]
    require_size(int(places.max()), 1)
    every = starts.min() + lengths[0] * np.arange(places.max() + 1)
    opening, closing = (side.astype("datetime64[s]") for side in (every, every + lengths[0]))
    return Dates(opening, closing, dated.notes), np.bincount(places, rows)


def counted_numbers(times: Times, rows: np.ndarray) -> tuple[Times, np.ndarray]:
    places = times.t - times.t.min()
    if not np.allclose(places, places.round(), rtol=0, atol=1e-9):
        raise InputError("Rows can be counted by date or by whole numbers. Round the times first.")
    require_size(int(places.max()), 1)
    counts = np.bincount(places.round().astype(int), rows)
    t = times.t.min() + np.arange(len(counts))
    return Times(t, times.periods and Periods(t + 1, t - 1, True), times.notes), counts
