"""Carrying a fit's uncertainty forward under scenarios."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from hbvjax.common.errors import InputError, listing, require_count
from hbvjax.common.limits import MOST_LENGTHS
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.fitting.assessment.result import Fit, models_of, named_for, noise_assumption
from hbvjax.fitting.data.reporting_intervals import TOLERANCE
from hbvjax.fitting.data.windows import Period
from hbvjax.fitting.observations.schedule import Schedule, schedule_of
from hbvjax.fitting.problem import FitProblem, objective_of, options_of
from hbvjax.fitting.search.single_solves import values_by_condition
from hbvjax.fitting.settings.assignment import in_condition
from hbvjax.model.base import with_values
from hbvjax.model.quantities import Quantity, counted_flows
from hbvjax.runtime.eager import eager
from hbvjax.runtime.progress import with_bar
from hbvjax.solve.batches.sets import SolvedSets
from hbvjax.solve.failures import accuracy_warnings, failure_causes, failure_warnings
from hbvjax.solve.options import Solver, SolverOptions, solver_options
from hbvjax.solve.simulate import Outputs, checked_outputs, checked_times
from hbvjax.solve.stochastic.summaries import share_error

from .bands import Band, band_of, require_level, widened
from .boundary import with_boundary_sets
from .draws import Draws, band_over, undetermined_parameters
from .scenarios import Scenario, run_scenario, with_states
from .stochastic.forecast import forecast

BASELINE = "baseline"
RUNS = 2000

_MOST_TIMES = 10**5


@dataclass(frozen=True)
class Projection(Tabular):
    """Projected `bands[scenario][output]`, and in `changes` their differences from the baseline.

    With several conditions, an output is named as in `cases[north]`. An observed count covers its
    entry in `periods`, up to each time.
    """

    t: np.ndarray
    bands: dict[str, dict[str, Band]]
    changes: dict[str, dict[str, Band]]
    level: float
    time_unit: str
    assumption: str
    warnings: tuple[Notice, ...]
    periods: dict[str, float] = field(default_factory=dict)

    def to_frame(self) -> Frame:
        rows = [
            (scenario, output, *row)
            for scenario, bands in self.bands.items()
            for output, band in bands.items()
            for row in zip(self.t, *band, *self.changes[scenario][output], strict=True)
        ]
        change = [f"change_{name}" for name in Band._fields]
        return frame(rows, columns=["scenario", "output", "t", *Band._fields, *change])


def projected_span(problem: FitProblem, until: float | None) -> tuple[float, float]:
    """Return the end of the data and that of a projection, or refuse the latter."""
    start, last = problem.model.span[0], objective_of(problem).schedule.times.max()
    until = last + (last - start) / 2 if until is None else until
    if not last < until:
        raise InputError(f"The projection must end after the data do, at {last:g}.")
    if until - last > MOST_LENGTHS * ((last - start) or 1.0):
        raise InputError(
            f"The projection ends at {until:g}, and the limit is {MOST_LENGTHS:,} times the length "
            f"of the data, {last - start:g}. End sooner."
        )
    return last, until


def horizon_after(
    fit: Fit, until: float | None = None, outputs: Collection[str] = ()
) -> np.ndarray:
    """Times from the end of the data to `until`, or for half as long again as the data.

    Where something is counted they are whole periods apart, and so may end a little later.
    """
    start, (last, until) = fit.model.span[0], projected_span(fit.problem, until)
    periods = [period.usual for period in fit.periods.values()]
    step = min(periods, default=np.median(np.diff(np.unique(fit.t), prepend=start)[-5:]))
    until = max(until, last + max(periods, default=0.0))
    count = int(np.ceil((until - last) / step - 1e-9))
    wanted = checked_outputs(fit.model, outputs or objective_of(fit.problem).settings.observe)
    if not counted_flows(wanted.values()):
        return np.linspace(last, until, min(count, _MOST_TIMES) + 1)
    if count > _MOST_TIMES:
        raise InputError(f"That is over {_MOST_TIMES:,} periods of {step:g}. End sooner.")
    return last + step * np.arange(count + 1)


def _openings(times: np.ndarray, output: Quantity, period: Period | None) -> np.ndarray:
    """Find when each value's period opens: at the time before, if that suits the data's period."""
    if not counted_flows([output]):
        return times
    if period is not None:
        leeway = min(period.longest - period.shortest, TOLERANCE * period.usual)
        if not np.allclose(np.diff(times), period.usual, rtol=1e-9, atol=leeway):
            return times - period.usual
    return np.append(-np.inf, times[:-1])


class _Output(NamedTuple):
    """One output in one condition, by their places."""

    output: int
    condition: int
    period: Period | None
    opens: np.ndarray


def _rows(
    fit: Fit, wanted: Mapping[str, Quantity], times: np.ndarray, are_observed: bool
) -> dict[str, _Output]:
    rows = {}
    for row, (name, output) in enumerate(wanted.items()):
        keys = (key for key in fit.periods if key == name or key.startswith(f"{name}["))
        other = next(map(fit.periods.get, keys), None)
        for place, condition in enumerate(models_of(fit)):
            # A condition that has no such counts takes the period of another.
            period = fit.periods.get(in_condition(name, condition), other)
            period = period if are_observed and counted_flows([output]) else None
            opens = _openings(times, output, period)
            rows[named_for(fit, name, condition)] = _Output(row, place, period, opens)
    return rows


def _widening_notice(fit: Fit) -> Notice:
    names = undetermined_parameters(fit)
    cause = "There are other optima"
    if names:
        cause = f"The data do not determine {listing(names, 30)}"
    text = (
        f"{cause}, so the bands were widened to hold all the sets of values that a search found to "
        "fit about as well. They depend on the bounds, and the median is only one such path."
    )
    return Notice(Code.BAND_WIDENED, text)


def _projection_warnings(
    lead_in: SolvedSets, runs: Mapping[str, SolvedSets], solved: np.ndarray, drawn: int
) -> list[Notice]:
    """Warn of failed solves. `lead_in` is up to the first time; `drawn` counts draws."""
    # A run that starts from a failure says nothing new.
    later = (np.where(lead_in.ok, run.status, 0) for run in runs.values())
    status = np.reshape([lead_in.status, *later], (-1, len(solved))).max(0)

    def why(part: slice) -> str:
        return "" if solved[part].all() else failure_causes(status[part][~solved[part]])

    notes = list(lead_in.static_warnings.notices if lead_in.static_warnings else ())
    notes += failure_warnings(solved[:drawn], "draws", why(slice(drawn)))
    if cause := why(slice(drawn, None)):
        text = f"Some sets of values that would widen the bands failed, and are left out. {cause}"
        notes.append(Notice(Code.SAMPLES_FAILED, text))
    notes += accuracy_warnings(status[solved], "draws")
    for name, run in runs.items():
        if (negative := np.reshape(run.negative, (-1, len(solved))).any(0)).any():
            count = f"{negative.sum()} of {len(solved)} draws"
            text = f"Under '{name}', a compartment turns negative in {count}."
            notes.append(Notice(Code.NEGATIVE_COMPARTMENT, text))
    return notes


class _Paths(NamedTuple):
    """Each scenario's paths, and how to make a band of them. `inherited` warnings are the fit's."""

    paths: dict[str, Float[np.ndarray, "outputs conditions sets times"]]
    band: Callable[[np.ndarray], Band]
    assumption: str
    inherited: list[Notice]
    warnings: list[Notice]


def _from_draws(
    draws: Draws,
    schedule: Schedule,
    scenarios: Mapping[str, Scenario],
    outputs: tuple[Quantity, ...],
    level: float,
    solver: Solver | None,
) -> _Paths:
    fit, model = draws.fit, draws.fit.model
    drawn, sets = len(next(iter(draws.parameters.values()))), with_boundary_sets(draws, level)
    if not isinstance(solver, SolverOptions):
        solver = solver_options(options_of(fit.problem), method=solver)
    each = list(values_by_condition(objective_of(fit.problem), sets).values())
    members = {name: np.concatenate([own[name] for own in each]) for name in each[0]}
    doses, count = objective_of(fit.problem).doses, len(next(iter(sets.values())))
    members |= {key: np.repeat(table, count, axis=0) for key, table in doses.items()}
    model = with_values(model, {key: table[0] for key, table in doses.items()})
    started, lead_in = with_states(model, members, schedule.times[0], solver)
    runs = {
        name: run_scenario(model, started, changes, schedule, solver, outputs, members)
        for name, changes in scenarios.items()
    }
    solved = np.all([ok for one in runs.values() for ok in np.split(one.ok, len(each))], axis=0)
    notes = _projection_warnings(lead_in, runs, solved, drawn)
    inherited = list(draws.warnings)
    if len(solved) > drawn:
        notes.append(_widening_notice(fit))
        inherited = [note for note in inherited if note.code is not Code.UNDETERMINED]

    def band(paths: np.ndarray) -> Band:
        of_draws = band_over(draws, paths[:drawn], solved[:drawn], level)
        return widened(of_draws, paths[drawn:][solved[drawn:]])

    shape = (len(outputs), len(each), len(solved), -1)
    paths = {name: np.reshape(np.array(one.outputs), shape) for name, one in runs.items()}
    return _Paths(paths, band, draws.assumption, inherited, notes)


def _from_the_filter(
    fit: Fit,
    schedule: Schedule,
    scenarios: Mapping[str, Scenario],
    outputs: tuple[Quantity, ...],
    level: float,
    runs: int,
    seed: int,
) -> _Paths:
    if not fit.filter:
        raise InputError("A fit of the ODE is projected by its draws. Use bootstrap or nuts first.")
    require_count("runs", runs, 2)
    found = forecast(fit, schedule, scenarios, outputs, runs, seed)
    error = 100 * float(share_error((1 - level) / 2, int(found.solved.sum())))
    assumption = (
        f"{noise_assumption(fit)} The bands hold chance as well as the parameters' uncertainty: "
        f"{runs:,} runs from the filtered state, with an effective {found.effective_draws:.0f} "
        f"draws of the parameters. Each end's level has a standard error of {error:.1f}% or more."
    )
    return _Paths(
        found.paths,
        lambda paths: band_of(paths[found.solved], level),
        assumption,
        [],
        found.warnings,
    )


@eager()
@with_bar("Projecting")
def project(
    draws: Draws | Fit,
    times: ArrayLike,
    scenarios: Mapping[str, Scenario] | None = None,
    *,
    outputs: Outputs | None = None,
    level: float = 0.95,
    solver: Solver | None = None,
    runs: int = RUNS,
    seed: int = 0,
) -> Projection:
    """Run every draw on under each scenario. The bands leave out observation noise.

    If more than 2% of the draws cannot be solved, it raises `ComputationError`.

    Args:
        draws: From `bootstrap` or `nuts`. Or a fit with a stochastic `process`, whose runs then go
            on from the filtered state, so that the bands hold chance too.
        times: Times on the model's clock. The scenarios take effect at the first.
        scenarios: By name, the parameters that each changes: to numbers, or to expressions such
            as "2*theta1" that are evaluated for each draw, and at each time if they vary.
        outputs: As for `simulate`. By default the observed series, each count with the period
            that it has in the data. Any other incidence covers the time since the one before.
        level: How often a band should hold the truth.
        solver: A `SolverOptions`, or just a method, in place of the fit's own.
        runs: How many a stochastic fit makes of each scenario.
        seed: For those runs.

    Returns:
        `bands[scenario][output]`, and in `changes` the differences from the baseline.
    """
    require_level(level)
    scenarios = scenarios or {}
    if BASELINE in scenarios:
        raise InputError(f"'{BASELINE}' is the run with no change. Name the scenario otherwise.")
    fit = draws if isinstance(draws, Fit) else draws.fit
    model = fit.model
    times = np.asarray(checked_times(model, times))
    observed = objective_of(fit.problem).settings.observe
    wanted = checked_outputs(model, observed if outputs is None else outputs)
    rows = _rows(fit, wanted, times, outputs is None)
    opens = np.array([row.opens for row in rows.values()])
    is_unfinished = opens < times[0] - 1e-9 * np.ptp(times)
    closes = np.broadcast_to(times, opens.shape)
    schedule = schedule_of(np.where(is_unfinished, closes, opens), closes, times[0])

    every, quantities = {BASELINE: {}, **scenarios}, tuple(wanted.values())
    if isinstance(draws, Fit):
        if fit.filter and solver is not None:
            raise InputError(
                "A stochastic fit is projected by its own process. Leave `solver` out."
            )
        found = _from_the_filter(draws, schedule, every, quantities, level, runs, seed)
    else:
        found = _from_draws(draws, schedule, every, quantities, level, solver)
    warn(found.warnings)

    def bands(name: str, reference: np.ndarray | float) -> dict[str, Band]:
        paths = found.paths[name] - reference
        own = (
            paths[row.output, row.condition][:, at]
            for row, at in zip(rows.values(), schedule.closing, strict=True)
        )
        masked = (
            np.where(early, np.nan, one) for early, one in zip(is_unfinished, own, strict=True)
        )
        return dict(zip(rows, map(found.band, masked), strict=True))

    return Projection(
        t=times,
        bands={name: bands(name, 0.0) for name in every},
        changes={name: bands(name, found.paths[BASELINE]) for name in every},
        level=level,
        time_unit=model.time_unit,
        assumption=found.assumption,
        warnings=(*found.inherited, *found.warnings),
        periods={name: row.period.usual for name, row in rows.items() if row.period},
    )
