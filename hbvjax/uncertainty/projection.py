"""Carrying a fit's uncertainty forward under scenarios."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from hbvjax.common.errors import ComputationError, InputError, require_known
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.result import Fit
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.quantities import Named, Quantity, counted_flows, quantity
from hbvjax.model.series import Series
from hbvjax.solve.batch import Sets, SolvedSets, solve_sets
from hbvjax.solve.simulate import Outputs, checked_outputs, checked_times
from hbvjax.solve.solver import Solver, checked_solver, solve_as_needed

from .bands import Band, band_of
from .draws import Draws

BASELINE = "baseline"

Scenario: TypeAlias = Mapping[str, float | str]


@dataclass(frozen=True)
class Projection(Tabular):
    """`bands[scenario][output]`, and in `changes` its difference from the baseline."""

    t: np.ndarray
    bands: dict[str, dict[str, Band]]
    changes: dict[str, dict[str, Band]]
    level: float
    time_unit: str
    assumption: str
    warnings: tuple[Notice, ...]

    def to_frame(self) -> Frame:
        rows = [
            (scenario, output, *row)
            for scenario, bands in self.bands.items()
            for output, band in bands.items()
            for row in zip(self.t, *band, *self.changes[scenario][output], strict=True)
        ]
        change = [f"change_{name}" for name in Band._fields]
        return frame(rows, columns=["scenario", "output", "t", *Band._fields, *change])


@functools.partial(jax.jit, static_argnums=3)
def _evaluated(model: Model, sets: dict[str, Array], t: Array, change: Quantity) -> Array:
    def one(own: dict[str, Array]) -> Array:
        x = scope(with_values(model, own), t, jnp.array([own[name] for name in model.compartments]))
        return jnp.asarray(change(t, x), float)

    return jax.vmap(one)(sets)


def _changed(model: Model, sets: Sets, t: float, changes: Scenario) -> Sets:
    changed = dict(sets)
    for name, given in changes.items():
        require_known(name, model.parameters, "parameter")
        changed[name] = values = np.asarray(
            _evaluated(model, sets, t, quantity(model, given if callable(given) else str(given)))
        )
        low, high = model.parameter_info[name].range
        if ((values < low) | (values > high)).any():
            raise InputError(f"A scenario takes '{name}' outside its range of {low:g} to {high:g}.")
    return changed


def horizon_after(fit: Fit, until: float | None = None) -> np.ndarray:
    """Times from the last row of data to `until`, or for half as long again as the data.

    They are spaced as the data are, so that an incidence keeps its meaning.
    """
    start, last = fit.model.span[0], fit.t[-1]
    until = last + (last - start) / 2 if until is None else until
    if not last < until < np.inf:
        raise InputError(f"The projection must end after the data do, at {last:g}.")
    step = objective_of(fit.problem).settings.interval or np.median(
        np.diff(fit.t, prepend=start)[-5:]
    )
    periods = min(int(np.ceil((until - last) / step - 1e-9)), 10**5)
    return np.linspace(last, until, periods + 1)


def _cautions(runs: Mapping[str, SolvedSets], solved: np.ndarray) -> list[Notice]:
    notes = []
    if not solved.all():
        notes.append(
            Notice(Code.SAMPLES_FAILED, f"{(~solved).sum()} draws failed and are left out.")
        )
    for name, run in runs.items():
        if run.negative.any():
            count = f"{run.negative.sum()} of {len(solved)} draws"
            text = f"Under '{name}', a compartment turns negative in {count}."
            notes.append(Notice(Code.NEGATIVE_COMPARTMENT, text))
    return notes


def _solved(
    model: Model,
    sets: Sets,
    times: np.ndarray,
    solver: Solver,
    outputs: tuple[Quantity, ...],
    origin: float | None = None,
    earlier: Sets = {},
) -> SolvedSets:
    """A scenario may be stiff where the fit was not."""

    def solve(one: Solver) -> SolvedSets:
        return solve_sets(
            model, sets, times, one, outputs, origin, dict(earlier), forward_only=True
        )

    return jax.device_get(solve_as_needed(solve, solver)[0])


def _with_states(model: Model, sets: Sets, t: float, solver: Solver) -> Sets:
    """Each set, with its state at time `t` as its initial values, and what its events have set.

    An event at that very time is left for the scenarios to change.
    """
    events, start = Events(model), model.span[0]
    names = (*model.compartments, *events.parameters)
    if events.all:
        t = t - 1e-11 * (abs(t) + t - start)
        model, t = (model, t) if t > start else (model.at(start), start)
    states = _solved(model, sets, np.array([t]), solver, tuple(map(Named, names))).outputs
    return {**sets, **{name: np.asarray(y)[:, 0] for name, y in zip(names, states, strict=True)}}


def _before(model: Model, sets: Sets, changes: Scenario) -> Sets:
    """What a scenario changes, as it was. Only triggers need to know."""
    if not len(Events(model).triggered):
        return {}
    values, count = {**model.parameters, **sets}, len(next(iter(sets.values())))
    numbers = (name for name in changes if not isinstance(values[name], Series))
    return {name: np.broadcast_to(values[name], count) for name in numbers}


def project(
    draws: Draws,
    times: ArrayLike,
    scenarios: Mapping[str, Scenario] | None = None,
    *,
    outputs: Outputs | None = None,
    level: float = 0.95,
) -> Projection:
    """Run every draw on under each scenario. The bands leave out observation noise.

    Args:
        draws: From `bootstrap` or `nuts`.
        times: Times on the model's clock. The scenarios take effect at the first.
        scenarios: By name, the parameters that each changes: to numbers, or to expressions such
            as "2*theta1" that are evaluated for each draw.
        outputs: As for `simulate`. By default, the observed series.
        level: The share of the draws within a band.

    Returns:
        `bands[scenario][output]`, and in `changes` the differences from the baseline.
    """
    scenarios = scenarios or {}
    if BASELINE in scenarios:
        raise InputError(f"'{BASELINE}' is the run with no change. Name the scenario otherwise.")
    model, objective = draws.fit.model, objective_of(draws.fit.problem)
    times = np.asarray(checked_times(model, times))
    wanted = checked_outputs(model, objective.settings.observe if outputs is None else outputs)
    solver = checked_solver(draws.fit.problem.settings["solver"], 1e-6)
    sets = _with_states(model, draws.parameters, times[0], solver)

    def run(changes: Scenario) -> SolvedSets:
        changed = _changed(model, sets, times[0], changes)
        earlier = _before(model, sets, changes)
        return _solved(model, changed, times, solver, tuple(wanted.values()), times[0], earlier)

    runs = {name: run(changes) for name, changes in {BASELINE: {}, **scenarios}.items()}
    solved = np.all([one.ok for one in runs.values()], axis=0)
    if not solved.any():
        raise ComputationError("No draw could be solved under every scenario.")
    notes = _cautions(runs, solved)
    warn(notes)
    is_incidence = [bool(counted_flows([output])) for output in wanted.values()]

    def bands(name: str, reference: np.ndarray | float) -> dict[str, Band]:
        paths = np.array(runs[name].outputs) - reference
        paths[is_incidence, :, 0] = np.nan  # no interval ends at the first time
        return {output: band_of(p[solved], level) for output, p in zip(wanted, paths, strict=True)}

    return Projection(
        t=times,
        bands={name: bands(name, 0.0) for name in runs},
        changes={name: bands(name, np.array(runs[BASELINE].outputs)) for name in runs},
        level=level,
        time_unit=model.time_unit,
        assumption=draws.assumption,
        warnings=(*draws.warnings, *notes),
    )
