"""The layout of NONMEM and Monolix, in which each row is a dose or a sample.

It is turned into plain columns: the values in DV, with their censoring; the amounts of bolus doses
in AMT; and in RATE each change in the rate of infusion. Where the rows have several outputs or
routes, each has its own column, such as DV[2].
"""

from collections.abc import Collection, Iterable, Mapping
from typing import TypeAlias

import numpy as np

from hbvjax.common.errors import InputError, NoSuchColumn, listing
from hbvjax.common.notices import Code

from .censoring import Censoring, censoring_notes
from .table import Table, rows_of, sorted_table

Layout: TypeAlias = Mapping[str, str]  # the file's own name for each of NONMEM's columns

_SYNONYMS = {"Y": "DV", "OBSERVATION": "DV", "AMOUNT": "AMT", "YTYPE": "DVID", "OBSID": "DVID"}
_FLAGS = ("EVID", "MDV", "CENS")
_DETAILS = ("DVID", "CMT", "ADM", "RATE", "TINF", "ADDL", "II", "SS", "LIMIT")
_MOST_ADDED = 1_000_000
_OUTDATED = (Code.BLANK_COUNTS, Code.EMPTY_COLUMN, Code.CENSORED)


def _role(name: str) -> str:
    key = name.partition("[")[0].strip("#@ ").upper()
    return _SYNONYMS.get(key, key)


def layout_of(names: Iterable[str], wanted: Collection[str]) -> Layout | None:
    """Recognise the layout by DV beside AMT, EVID, MDV or CENS, if those columns are wanted."""
    known = ("ID", "TIME", "DV", "AMT", *_FLAGS, *_DETAILS)
    found = {_role(name): name for name in reversed(list(names)) if "[" not in name}
    found = {role: found[role] for role in known if role in found}
    is_wanted = not wanted or any(_role(name) in ("DV", "AMT", "RATE") for name in wanted)
    # Columns named y and amount may be anything, so their synonyms alone are no sign.
    is_named = {"DV", "AMT"} <= {name.upper() for name in found.values()}
    is_marked = "DV" in found and not found.keys().isdisjoint(_FLAGS)
    return found if is_wanted and (is_named or is_marked) else None


def columns_to_read(layout: Layout, wanted: Iterable[str]) -> list[str]:
    own = [name for role, name in layout.items() if role not in ("ID", "TIME")]
    made = {*layout, "RATE"} - {"ID", "TIME"}
    return [*own, *(name for name in wanted if _role(name) not in made)]


def dose_columns(table: Table) -> list[str]:
    """List the columns that hold doses by their names, in a table that has a column DV."""
    values = table.values if any(_role(name) == "DV" for name in table.columns) else {}
    return [n for n in values if _role(n) in ("AMT", "RATE") and np.nan_to_num(values[n]).any()]


class _Records:
    def __init__(self, table: Table, layout: Layout):
        self.table, self.layout = table, layout

    def __getitem__(self, role: str) -> np.ndarray:
        """Return a column, with 0 for a blank and where the file lacks it."""
        if role not in self.layout:
            return np.zeros(len(self.table.t))
        return np.nan_to_num(self.table.values[self.layout[role]])

    def refuse(self, rows: np.ndarray, fault: str) -> None:
        for row in np.flatnonzero(rows):
            owner = f" of '{self.table.labels[row]}'" if self.table.labels else ""
            raise InputError(f"The record{owner} at time {self.table.t[row]:g} {fault}")

    def kinds(self, name: str, rows: np.ndarray, *roles: str) -> dict[str, np.ndarray]:
        """Split some rows by the first of these columns in which they differ."""
        for numbers in (self[role] for role in roles):
            if len(distinct := np.unique(numbers[rows])) > 1:
                return {f"{name}[{one:g}]": rows & (numbers == one) for one in distinct}
        return {name: rows}


def _require_supported(records: _Records, is_dose: np.ndarray, is_sample: np.ndarray) -> None:
    event, t, labels = records["EVID"], records.table.t, np.array(records.table.labels or "")
    is_later = np.append(False, (labels[1:] == labels[:-1]) if labels.ndim else t[1:] >= t[:-1])
    limit, side = records["LIMIT"], records["CENS"]
    faults = {
        "has an EVID other than 0 to 4.": ~np.isin(event, range(5)),
        "resets the patient (EVID 3 or 4). Give each occasion its own ID.": (event > 2) & is_later,
        "is a dose at steady state (SS). List the earlier doses, as with ADDL and II.": (
            is_dose & (records["SS"] != 0)
        ),
        "leaves its RATE to the model. Give the rate itself.": is_dose & (records["RATE"] < 0),
        "has a negative AMT or TINF.": is_dose & ((records["AMT"] < 0) | (records["TINF"] < 0)),
        "has an AMT, but its EVID says that it is no dose.": ~is_dose & (records["AMT"] != 0),
        "has an ADDL that is no whole number, or has no II above 0.": (
            is_dose & (records["ADDL"] != 0) & ((records["II"] <= 0) | (records["ADDL"] % 1 != 0))
        ),
        "has a negative ADDL.": records["ADDL"] < 0,
        "has a CENS other than 0, 1 or -1.": is_sample & ~np.isin(side, (-1, 0, 1)),
        "is censored to an interval (LIMIT), and only one limit can be fitted. Empty LIMIT.": (
            is_sample & (side != 0) & (limit != 0)
        ),
    }
    for fault, rows in faults.items():
        records.refuse(rows, fault)
    if (count := records["ADDL"][is_dose].sum()) > _MOST_ADDED:
        raise InputError(f"ADDL adds {count:,.0f} doses, and the limit is {_MOST_ADDED:,}.")


def _plain_columns(records: _Records, is_dose: np.ndarray, is_sample: np.ndarray) -> Table:
    """Make the columns, on the file's own rows and then those of further doses and their ends."""
    table, layout, amount = records.table, records.layout, records["AMT"]
    with np.errstate(divide="ignore", invalid="ignore"):
        rate = np.where(records["TINF"] > 0, amount / records["TINF"], records["RATE"])
        lasts = np.where(rate > 0, amount / rate, 0.0)
    own, extra = np.arange(len(table.t)), (records["ADDL"] * is_dose).astype(int)
    repeated = np.repeat(own, extra)
    counts = 1 + np.arange(len(repeated)) - np.repeat(extra.cumsum() - extra, extra)
    rows = np.append(own, repeated)
    t = np.append(table.t, table.t[repeated] + counts * records["II"][repeated])
    ending = np.flatnonzero((is_dose & (rate > 0))[rows])
    signs = np.append(np.ones(len(rows)), -np.ones(len(ending)))
    t, rows = np.append(t, t[ending] + lasts[rows[ending]]), np.append(rows, rows[ending])
    is_own = np.arange(len(rows)) < len(own)

    made = {layout[role] for role in layout if role not in ("ID", "TIME")}
    values = {
        n: np.where(is_own, v[rows], np.nan) for n, v in table.values.items() if n not in made
    }
    marks = {name: table.censoring[name][rows] * is_own for name in values}
    side = np.select([records["CENS"] > 0, records["CENS"] < 0], [Censoring.LESS, Censoring.MORE])
    side = np.where(side, side, table.censoring[layout["DV"]])
    for name, chosen in records.kinds(layout["DV"], is_sample, "DVID", "CMT").items():
        values[name] = np.where(chosen[rows] & is_own, table.values[layout["DV"]][rows], np.nan)
        marks[name] = side[rows] * (chosen[rows] & is_own)
    for name, given, chosen in (
        (layout.get("AMT", "AMT"), amount, is_dose & (rate == 0)),
        (layout.get("RATE", "RATE"), rate, is_dose & (rate > 0)),
    ):
        for column, route in records.kinds(name, chosen, "ADM", "CMT").items():
            if route.any():
                values[column] = np.where(route[rows], signs * given[rows], np.nan)
    notes = [note for note in table.warnings if note.code not in _OUTDATED]
    return Table(
        t, values, [*notes, *censoring_notes(marks)], None, rows_of(table, rows).labels, marks
    )


def from_records(table: Table, layout: Layout, wanted: Collection[str]) -> Table:
    """Turn a table of records into plain columns, under the names that are `wanted` if any."""
    records = _Records(table, layout)
    event, has_amount = records["EVID"], records["AMT"] != 0
    is_dose = np.isin(event, (1, 4)) if "EVID" in layout else has_amount
    # Without EVID, a row may be both. A dose's DV is often written as 0.
    is_sample = (~is_dose | (records["DV"] != 0)) & (event == 0) & (records["MDV"] == 0)
    _require_supported(records, is_dose, is_sample)
    plain = _plain_columns(records, is_dose & has_amount, is_sample)
    spellings = {name.upper(): name for name in plain.columns}
    for name in (name for name in wanted if name.upper() not in spellings):
        raise NoSuchColumn(f"There is no column '{name}'. Choose from: {listing(plain.columns)}.")
    names = {name if name in plain.columns else spellings[name.upper()]: name for name in wanted}
    kept = {name: names.get(name, name) for name in [*names, *dose_columns(plain)]}
    kept = kept if wanted else {name: name for name in plain.columns}
    values, marks = (
        {new: c[old] for old, new in kept.items()} for c in (plain.values, plain.censoring)
    )
    return sorted_table(Table(plain.t, values, plain.warnings, None, plain.labels, marks))
