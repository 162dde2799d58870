"""The tables of results, and writing them as CSV."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from hbvjax.analysis.equilibria.states import FractionalEquilibrium, stable_orders
from hbvjax.analysis.summary import Analysis, kind_analysed, named_states
from hbvjax.common.errors import listing
from hbvjax.common.results import Frame, frame
from hbvjax.control.result import ControlSolution
from hbvjax.data.table import labelled
from hbvjax.expressions.arithmetic import Number
from hbvjax.fitting.assessment.result import Fit
from hbvjax.fitting.comparison import Comparison
from hbvjax.fitting.data.design import NEVER
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.structural.verdict import StructuralIdentifiability
from hbvjax.model.base import names_under
from hbvjax.model.events import Events, Timetable
from hbvjax.model.groups import Groups, grouped_parameters
from hbvjax.model.model import Model
from hbvjax.model.parameters.series import Series
from hbvjax.model.quantities import text_of
from hbvjax.model.values import networks_of, without_weights
from hbvjax.structure.kind import Kind


def _inert(cell: object) -> object:
    """Quote text that begins like a formula, which a spreadsheet would run."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky else cell


def write_csv(table: Frame, path: Path) -> None:
    table.map(_inert).rename(columns=_inert).to_csv(path, index=False, encoding="utf-8")


def parameter_table(model: Model, estimated: Collection[str] = ()) -> Frame:
    rows, grouped = [], grouped_parameters(model)
    shared = {member for one in grouped.values() for member in one.places}
    values, known = model.parameters, model.parameter_info
    for name in without_weights(model, values):
        is_series, info = isinstance(values[name], Series), known[name]
        if name in shared and name not in estimated and not is_series:
            continue
        number = "varies" if is_series else float(values[name])
        rows.append((name, number, info.meaning, "estimated" if name in estimated else info.source))
    for name in (name for name in networks_of(model) if name[0] != "_"):
        weights = names_under(model, name)
        info = known[weights[0]]
        source = "estimated" if set(weights) & set(estimated) else info.source
        rows.append((name, f"{len(weights):,} weights", info.meaning, source))
    rows += [(n, "by group", one.info.meaning, one.info.source) for n, one in grouped.items()]
    return frame(rows, columns=["parameter", "value", "meaning", "source"])


def by_group(columns: Mapping[str, Iterable[float]], labels: Sequence[str]) -> Frame:
    return frame({"group": list(labels), **{name: list(one) for name, one in columns.items()}})


def state_by_group(state: Mapping[str, float], groups: Groups) -> Frame:
    """Tabulate a state by group. A compartment without groups is in the first row."""
    blanks = [math.nan] * len(groups.labels)
    own = {n: [float(state[one]) for one in groups.members(n)] for n in groups.collapsed(state)}
    return by_group({n: one + blanks[len(one) :] for n, one in own.items()}, groups.labels)


def limit_table(solution: ControlSolution) -> Frame:
    rows = [(one.text, one.kept, one.margin, one.multiplier) for one in solution.constraints]
    return frame(rows, columns=["constraint", "kept", "margin", "multiplier"])


def index_table(indices: Mapping[str, Number]) -> Frame:
    rows = [(name, float(index)) for name, index in indices.items()]
    rows.sort(key=lambda row: -abs(row[1]) if math.isfinite(row[1]) else 1)
    return frame(rows, columns=["parameter", "index"])


def infection_table(analysis: Analysis) -> Frame:
    """Tabulate each separate infection's R0, and then its indices."""
    numbers = analysis.reproduction_numbers
    rows = [("R0", *(one.r0 for one in numbers))]
    rows += [
        (f"index of {name}", *(round(one.sensitivity[name], 12) + 0.0 for one in numbers))
        for name in analysis.sensitivity
    ]
    return frame(rows, columns=["", *(", ".join(one.infected) for one in numbers)])


def invasion_table(analysis: Analysis) -> Frame:
    rows = [
        (name, ", ".join(one.infected), one.r)
        for name, state in named_states(analysis).items()
        for one in state.invasion
    ]
    return frame(rows, columns=["state", "invader", "invasion number"])


def stability_table(analysis: Analysis) -> Frame:
    rows = [
        {
            "state": name,
            "stable": state.stable,
            "largest real part": max(state.eigenvalues.real, default=None),
            "Routh-Hurwitz holds": state.routh_hurwitz and state.routh_hurwitz.satisfied,
            "in proportions": state.proportions,
        }
        | ({"stable at": stable_orders(state)} if isinstance(state, FractionalEquilibrium) else {})
        for name, state in named_states(analysis).items()
    ]
    return _for_its_kind(frame(rows), analysis, ["Routh-Hurwitz holds", "in proportions"])


def _for_its_kind(table: Frame, analysis: Analysis, of_odes: list[str]) -> Frame:
    return table if kind_analysed(analysis) is Kind.ODE else table.drop(columns=of_odes)


def spectrum_table(analysis: Analysis) -> Frame:
    """Tabulate each state's eigenvalues, coefficients and Hurwitz determinants."""
    rows = []
    for name, state in named_states(analysis).items():
        conditions = state.routh_hurwitz
        for k, value in enumerate(state.eigenvalues):
            terms = (
                (conditions.coefficients[k], conditions.determinants[k])
                if conditions
                else (None, None)
            )
            rows.append((name, k + 1, value.real, value.imag, *terms))
    names = ["state", "k", "eigenvalue, real", "imaginary", "coefficient", "Hurwitz determinant"]
    return _for_its_kind(frame(rows, columns=names), analysis, names[-2:])


def method_table(fits: Sequence[Fit]) -> Frame:
    names = (
        "method",
        "rmse",
        "loss",
        "evaluations",
        "seconds",
        "compile_seconds",
        "r0",
        "converged",
    )
    return frame([[getattr(fit, name) for name in names] for fit in fits], columns=list(names))


def rank_table(result: Comparison) -> Frame:
    rows = [(test.first, test.second, test.first_wins, test.p) for test in result.rank_tests]
    return frame(rows, columns=["first", "second", "first_wins", "p"])


def times_in_words(events: Events, table: Timetable, index: int) -> str:
    """Say when a timed event fires."""
    event, own = events.all[index], np.flatnonzero(events.timed == index)
    text = f"at time {listing(f'{time:g}' for time in table.first[own] if time < NEVER)}"
    text += "" if event.every is None else f", and then at intervals of {table.every[own[0]]:g}"
    return text + ("" if event.until is None else f" until time {table.until[own[0]]:g}")


def event_table(model: Model) -> Frame:
    events = Events(model)
    table, rows = events.timetable(), []

    def written(given: object) -> str:
        return (text_of(given) or "a function") if callable(given) else str(given)

    for index, event in enumerate(events.all):
        is_timed = event.when is None
        when = times_in_words(events, table, index) if is_timed else f"when {written(event.when)}"
        changes = "; ".join(f"{name} = {written(value)}" for name, value in event.set.items())
        rows.append((event.name or str(index + 1), when, changes))
    return frame(rows, columns=["event", "fires", "sets"])


def condition_table(fit: Fit) -> Frame:
    """Tabulate R0 by condition, with the values in which the conditions differ."""
    rows = [one.parameters | {"R0": one.r0} for one in fit.conditions.values()]
    table = frame(rows).dropna(axis=1, how="all")
    table = table.loc[:, (table.nunique() > 1) | (table.columns == "R0")]
    return labelled(table, list(fit.conditions))


def population_table(fit: Fit) -> Frame:
    """Tabulate how the parameters vary, their correlations and the noise."""
    rows: list[tuple[str, float, float | None, float | None]] = [
        (f"sd[{name}], {one.distribution}", one.sd, one.sd_error, one.shrinkage)
        for name, one in fit.population.items()
    ]
    rows += [
        (f"correlation[{one.first},{one.second}]", one.value, one.standard_error, None)
        for one in fit.correlations
    ]
    rows += [(f"noise[{c}]", fit.noise[c], error, None) for c, error in fit.noise_errors.items()]
    return frame(rows, columns=["quantity", "estimate", "standard_error", "shrinkage"])


def typical_table(fit: Fit) -> Frame:
    rows = [(n, one.typical, *(one.interval or (None, None))) for n, one in fit.population.items()]
    return frame(rows, columns=["parameter", "typical", "lower_95", "upper_95"])


def cure_table(result: StructuralIdentifiability) -> Frame:
    return frame(list(result.rank_with.items()), columns=["observing too", "rank"])


def likelihood_line(fit: Fit) -> str:
    error = fit.log_likelihood_error
    sampled = "" if error is None else f" (Monte Carlo error {error:.2g})"
    return (
        f"Log-likelihood {fit.log_likelihood:.2f}{sampled}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}."
    )


def filter_lines(fit: Fit) -> list[str]:
    """Describe the particle filters of a stochastic fit, and its estimated noise."""
    if not (found := fit.filter):
        return []
    row, series = np.nanargmin(found.effective_size), objective_of(fit.problem).settings.series
    names = {one.column: one.distribution.noise_name for one in series}
    return [
        f"That is from {found.filters} filters of {found.particles:,} particles. The least "
        f"effective sample size is {found.effective_size[row]:.0f}, at time {found.t[row]:g}.",
        *(
            f"The {names[column]} of the noise in '{column}' is {fit.noise[column]:.3g}, with a "
            f"standard error of {error:.2g}."
            for column, error in fit.noise_errors.items()
        ),
    ]


def residual_table(fit: Fit) -> Frame:
    names = ["autocorrelation", "autocorrelation_p", "dispersion", "dispersion_p"]
    rows = [
        (column, *(getattr(check, name) for name in names))
        for column, check in fit.residual_checks.items()
    ]
    return frame(rows, columns=["series", *names]).dropna(axis=1, how="all")


def period_lines(fit: Fit) -> list[str]:
    return [
        f"The period of each count of '{column}': {period.describe(fit.model.time_unit)}."
        for column, period in fit.periods.items()
    ]
