"""Running totals, whose errors add up from row to row. Their increases are independent."""

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice
from hbvjax.data.words import folded
from hbvjax.expressions.expression import Expression
from hbvjax.fitting.settings.checked import ObservedSeries
from hbvjax.model.model import Model
from hbvjax.model.quantities import Named
from hbvjax.structure.derived import structure_of

_FEWEST = 6
_NAMES = ("cum", "acumul", "kumul", "running")


def increases(
    column: str, totals: np.ndarray, closes: np.ndarray, start: float
) -> tuple[np.ndarray, list[Notice]]:
    """Difference a running total. The first stands as it is, unless it predates the model."""
    rows = np.flatnonzero(~np.isnan(totals))
    if len(rows) < 2:
        raise InputError(f"'{column}' needs two or more values to have an increase.")
    found = np.full(len(totals), np.nan)
    found[rows] = np.diff(totals[rows], prepend=0.0)
    elapsed = closes[rows] - start
    early = rows[: min(4, len(rows))]
    rate = (totals[early[-1]] - totals[early[0]]) / (closes[early[-1]] - closes[early[0]])
    if elapsed[0] > 0 and totals[rows[0]] <= 3 * rate * elapsed[0] + 5:
        return found, []
    found[rows[0]] = np.nan
    text = f"The first total of '{column}', {totals[rows[0]]:g}, is only the base of the next."
    return found, [Notice(Code.ROWS_LEFT_OUT, text)]


def _moves_one_way(model: Model, series: ObservedSeries) -> bool:
    """Whether it reads only compartments that nobody leaves, or that nobody enters."""
    output = series.output
    if not isinstance(output, Expression | Named) or series.is_incidence:
        return False
    structure = structure_of(model)
    read = {output.text} if isinstance(output, Named) else set(output.names)
    equations = [terms for name, terms in structure.equations.items() if name in read]
    return bool(equations) and all(
        terms.reads & set(model.compartments) and len({n > 0 for _, n in terms.items()}) == 1
        for terms in equations
    )


def running_total_warning(model: Model, series: ObservedSeries, values: np.ndarray) -> list[Notice]:
    """Warn if a series looks like a running total, by its name, shape or output."""
    rises = np.diff(values[~np.isnan(values)])
    if series.cumulative or series.trials or len(rises) < _FEWEST - 1 or (rises > 0).sum() < 4:
        return []
    if (rises < 0).mean() > 0.1 or -rises[rises < 0].sum() > 0.02 * rises.sum():
        return []
    is_named = any(name in folded(series.column) for name in _NAMES)
    is_of_counts = (rises == rises.round()).all() and np.nanmin(values) < 0.2 * np.nanmax(values)
    levels_off = is_of_counts and (rises >= 0).all() and rises[-3:].mean() < rises.max() / 3
    if not (is_named or levels_off or _moves_one_way(model, series)):
        return []
    text = (
        f"'{series.column}' looks like a running total. Its errors then add up from row to row, "
        "and intervals come out far too narrow. Fit its increases instead, with "
        f'cumulative = ["{series.column}"] (--cumulative).'
    )
    return [Notice(Code.RUNNING_TOTAL, text)]
