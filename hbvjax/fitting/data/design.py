"""The design of a study: each patient's covariates and doses, and the samples before a dose."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from hbvjax.common.errors import InputError, error_prefix, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.data.nonmem import dose_columns
from hbvjax.data.table import Table, by_condition, rows_of
from hbvjax.model.base import doses_key, info_of
from hbvjax.model.events import require_settable
from hbvjax.model.model import Model

Covariates: TypeAlias = Sequence[str] | str | Mapping[str, str]
DoseTables: TypeAlias = dict[str, Float[np.ndarray, "conditions 2 doses"]]  # times, and amounts

IS_PREDOSE = "\0predose"  # the column that `samples_of` adds. No file has this name
NEVER = 1e30  # the time of a dose that only pads a table
_MOST_DOSES = 2000  # for one patient


def negligible_time(times: np.ndarray, start: float) -> float:
    """Return a time that is negligible in a study, but that the solver can still resolve."""
    return float(4e-9 * (times.max() - start or 1.0) + 1e-11 * np.abs(times).max())


@dataclass(frozen=True)
class Design:
    """Which columns describe the study. Pairs hold a column, and what it is in the model."""

    covariates: tuple[tuple[str, str], ...] = ()
    doses: tuple[tuple[str, str], ...] = ()
    predose: bool | str = False

    @property
    def columns(self) -> list[str]:
        flags = [self.predose] if isinstance(self.predose, str) else []
        return [*(column for column, _ in (*self.covariates, *self.doses)), *flags]


def design_of(covariates: Covariates, doses: Mapping[str, str], predose: bool | str) -> Design:
    if not isinstance(covariates, Mapping):
        listed = [covariates] if isinstance(covariates, str) else covariates
        covariates = {name: name for name in listed}
    if len(set(covariates.values())) < len(covariates):
        raise InputError("Two covariates give the same parameter. Remove one.")
    if not isinstance(doses, Mapping):
        raise InputError('`doses` names a compartment for each column, as in {"AMT": "gut"}.')
    return Design(tuple(covariates.items()), tuple(doses.items()), predose)


def _entries(tables: Sequence[Table], columns: Sequence[str]) -> Float[np.ndarray, "2 entries"]:
    """Return the times and the values of the cells that are not blank in these columns."""
    cells = np.hstack([(one.t, one.values[name]) for one in tables for name in columns])
    return cells[:, ~np.isnan(cells[1])]


def _covariate_values(
    model: Model, design: Design, tables: Sequence[Table], names: Sequence[str]
) -> dict[str, dict[str, float]]:
    """Read each condition's covariates, which may stand in all of its rows or in just one."""
    with error_prefix("A covariate needs a parameter or compartment of its name. "):
        info_of(model, [parameter for _, parameter in design.covariates])
    found: dict[str, dict[str, float]] = {}
    for name, own in by_condition(tables, names).items() if design.covariates else ():
        owner = f" for '{name}'" if name else ""
        for column, parameter in design.covariates:
            values = np.unique(_entries(own, [column])[1])
            if not len(values):
                raise InputError(f"The covariate '{column}' is blank{owner}. Give it a value.")
            if len(values) > 1:
                raise InputError(
                    f"The covariate '{column}' has several values{owner}: "
                    f"{listing((f'{one:g}' for one in values), 4)}. Keep one, or name the column "
                    "of patients in `by`. For a value that changes, give its steps as `doses`."
                )
            found.setdefault(name, {})[parameter] = float(values[0])
    return found


def with_covariates(
    model: Model,
    design: Design,
    tables: Sequence[Table],
    names: Sequence[str],
    stated: Mapping[str, Mapping[str, float | str]],
    free: Collection[str],
) -> tuple[Model, dict[str, Mapping[str, float | str]]]:
    """Add the covariates to what is `stated` for each condition, or with none to the model."""
    for name in (name for _, name in design.covariates if name in free):
        raise InputError(f"'{name}' is both a covariate and free. Remove it from one of them.")
    found = _covariate_values(model, design, tables, names)
    if not names:
        return model.replace(**found[""]) if found else model, dict(stated)
    return model, {**stated, **{n: {**own, **stated.get(n, {})} for n, own in found.items()}}


def _merged(doses: np.ndarray, moment: float) -> np.ndarray:
    """Sort doses, and add up those that coincide."""
    t, amounts = doses[:, np.argsort(doses[0], kind="stable")]
    firsts = np.flatnonzero(np.diff(t, prepend=-np.inf) > moment)
    return np.array([t[firsts], np.add.reduceat(amounts, firsts) if len(t) else amounts])


def dose_tables(
    model: Model, design: Design, tables: Sequence[Table], names: Sequence[str]
) -> DoseTables:
    """Make one table of doses for each thing that is dosed, under its key among the values."""
    found, start = {}, model.span[0]
    moment = negligible_time(np.hstack([one.t for one in tables]), start)
    conditions = by_condition(tables, names) if design.doses else {}
    for target in dict.fromkeys(target for _, target in design.doses):
        require_settable(model, target)
        columns, each = [column for column, one in design.doses if one == target], []
        for name, own in conditions.items():
            doses = _entries(own, columns)
            each.append(doses := _merged(doses[:, doses[1] != 0], moment))
            with error_prefix(f"In '{name}': " if name else ""):
                _require_possible(doses, start)
        most = max(1, *(one.shape[1] for one in each))
        padded = [np.hstack([one, np.tile([[NEVER], [0]], most - one.shape[1])]) for one in each]
        found[doses_key(target)] = np.array(padded)
    return found


def _require_possible(doses: np.ndarray, start: float) -> None:
    if doses.size and doses[0, 0] < start:
        raise InputError(f"A dose at {doses[0, 0]:g} comes before the model's start. Start sooner.")
    if doses.shape[1] > _MOST_DOSES:
        raise InputError(f"There are {doses.shape[1]:,} doses, and the limit is {_MOST_DOSES:,}.")
    if not np.isfinite(doses).all():
        raise InputError("A dose is infinite. Correct it.")


def _before_a_dose(table: Table, is_dose: np.ndarray) -> np.ndarray:
    """Mark the rows that stand above a dose of the same patient and time."""
    keys = list(zip(table.labels or [""] * len(table.t), table.t.tolist(), strict=True))
    last = {keys[row]: row for row in np.flatnonzero(is_dose)}
    return np.array([row < last.get(key, -1) for row, key in enumerate(keys)])


def samples_of(table: Table, design: Design, observed: Collection[str]) -> Table:
    """Mark the samples from just before a dose, and drop the rows that are only a dose."""
    if not design.doses and not design.predose:
        return table
    values, marks = table.values, table.censoring
    is_dose = np.zeros(len(table.t), bool)
    for column, _ in design.doses:
        is_dose |= np.nan_to_num(values[column]) != 0
    stated = values[design.predose] if isinstance(design.predose, str) else design.predose
    is_predose = _before_a_dose(table, is_dose) | (np.nan_to_num(stated) != 0)
    is_sample = np.any([~np.isnan(values[name]) | (marks[name] != 0) for name in observed], axis=0)
    values |= {IS_PREDOSE: is_predose}
    marked = Table(table.t, values, table.warnings, table.periods, table.labels, marks)
    return rows_of(marked, is_sample | ~is_dose)


def sampled_conditions(
    tables: Sequence[Table], samples: Sequence[Table]
) -> tuple[list[str], list[Notice]]:
    """List the conditions, and warn of those that are left out for having only doses."""
    everyone = dict.fromkeys(name for one in tables for name in one.labels)
    sampled = {name for one in samples for name in one.labels}
    if not any(len(one.t) for one in samples):
        raise InputError("The data have doses, but no samples.")
    absent = [name for name in everyone if name not in sampled]
    text = f"These have doses but no samples, and are left out: {listing(absent, 30)}."
    notes = [Notice(Code.ROWS_LEFT_OUT, text)] if absent else []
    return [name for name in everyone if name in sampled], notes


def unused_doses(tables: Sequence[Table], used: Collection[str]) -> list[Notice]:
    names = [name for one in tables for name in dose_columns(one) if name not in used]
    return [
        Notice(
            Code.COLUMNS_LEFT_OUT,
            f"The doses in '{name}' are not given to the model. Unless it has them already, set "
            f'doses = {{ "{name}" = "COMPARTMENT" }} (--dose).',
        )
        for name in dict.fromkeys(names)
    ]
