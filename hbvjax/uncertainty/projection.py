"""Carrying a fit's uncertainty forward under scenarios, and checking it on held-out data."""

import functools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from hbvjax.common.errors import ComputationError, InputError, require_count, require_known
from hbvjax.common.notices import Code, ModelWarning, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.data.table import Table
from hbvjax.fitting.optimisers.objective import Method
from hbvjax.fitting.problem import FitProblem
from hbvjax.fitting.result import Fit
from hbvjax.fitting.running import fit as run_fit
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Named, Quantity, counted_flows, quantity
from hbvjax.solve.batch import solve_sets
from hbvjax.solve.simulate import checked_outputs, checked_times
from hbvjax.solve.solver import Solver
from hbvjax.solve.tiling import spread, tile_size

from .draws import Draws
from .resampling import bootstrap, fitted_grid

BASELINE = "baseline"


class Band(NamedTuple):
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _band(paths: np.ndarray, level: float) -> Band:
    return Band(*np.quantile(paths, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0))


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


def _changed(model: Model, sets: dict[str, Any], t: float, changes: Mapping[str, Any]) -> Any:
    changed = dict(sets)
    for name, given in changes.items():
        require_known(name, model.parameters, "parameter")
        changed[name] = values = np.asarray(_evaluated(model, sets, t, quantity(model, given)))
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
    step = fit.problem.settings["interval"] or np.median(np.diff(fit.t, prepend=start)[-5:])
    periods = min(int(np.ceil((until - last) / step - 1e-9)), 10**5)
    return np.linspace(last, until, periods + 1)


def project(
    draws: Draws,
    times: ArrayLike,
    scenarios: Mapping[str, Mapping[str, float | str]] | None = None,
    *,
    outputs: Any = None,
    level: float = 0.95,
) -> Projection:
    """Run every draw on, with each scenario taking effect at the first of `times`.

    A scenario maps parameters to numbers, or to expressions such as "2*theta1" that are evaluated
    for each draw. `outputs` are by default the observed series. Bands leave out observation noise.
    """
    model, problem, scenarios = draws.fit.model, draws.fit.problem, dict(scenarios or {})
    if BASELINE in scenarios:
        raise InputError(f"'{BASELINE}' is the run with no change. Name the scenario otherwise.")
    times = np.asarray(checked_times(model, times))
    wanted = checked_outputs(model, problem.settings["observe"] if outputs is None else outputs)
    solver, sets = Solver(problem._solver.name, 1e-6), draws.parameters
    states = solve_sets(model, sets, times[:1], solver, tuple(map(Named, model.compartments)))[0]
    sets |= {name: np.asarray(y)[:, 0] for name, y in zip(model.compartments, states, strict=True)}
    counts = [bool(counted_flows([output])) for output in wanted.values()]
    runs = {
        name: jax.device_get(
            solve_sets(
                model,
                _changed(model, sets, times[0], changes),
                times,
                solver,
                tuple(wanted.values()),
                times[0],
            )
        )
        for name, changes in {BASELINE: {}, **scenarios}.items()
    }
    solved = np.all([ok for _, ok, _ in runs.values()], axis=0)
    if not solved.any():
        raise ComputationError("No draw could be solved under every scenario.")
    notes = []
    if not solved.all():
        notes.append(
            Notice(Code.SAMPLES_FAILED, f"{(~solved).sum()} draws failed and are left out.")
        )
    for name, (_, _, negative) in runs.items():
        if negative.any():
            count = f"{negative.sum()} of {len(solved)} draws"
            text = f"Under '{name}', a compartment turns negative in {count}."
            notes.append(Notice(Code.NEGATIVE_COMPARTMENT, text))
    warn(notes)

    def bands(name: str, reference: Any) -> dict[str, Band]:
        paths = np.array(runs[name][0]) - reference
        paths[counts, :, 0] = np.nan  # no interval ends at the first time
        return {output: _band(p[solved], level) for output, p in zip(wanted, paths, strict=True)}

    return Projection(
        t=times,
        bands={name: bands(name, 0.0) for name in runs},
        changes={name: bands(name, np.array(runs[BASELINE][0])) for name in runs},
        level=level,
        time_unit=model.time_unit,
        assumption=draws.assumption,
        warnings=(*draws.warnings, *notes),
    )


@dataclass(frozen=True)
class Holdout(Tabular):
    """A fit to the earlier data, against the last rows. The bands include observation noise."""

    fit: Fit
    t: np.ndarray
    observed: dict[str, np.ndarray]
    bands: dict[str, Band]
    rmse: float
    coverage: float

    def to_frame(self) -> Frame:
        rows = [
            (column, *row)
            for column, band in self.bands.items()
            for row in zip(self.t, self.observed[column], *band, strict=True)
        ]
        return frame(rows, columns=["series", "t", "data", *Band._fields])


@jax.jit
def _means(problem: FitProblem, sets: dict[str, Array]) -> Any:
    members = len(next(iter(sets.values())))
    return spread(lambda own: problem._predict(own, True), sets, tile_size(members))


def holdout(
    problem: FitProblem,
    last: int,
    method: Method | str = "hybrid",
    *,
    replicates: int = 200,
    level: float = 0.95,
    seed: int = 0,
) -> Holdout:
    """Fit without the `last` rows of the data, and predict them with a bootstrap."""
    require_count("last", last)
    is_data, data = np.asarray(problem._is_data), problem.data
    places = np.flatnonzero(is_data.any(0))
    if len(places) - last < 2:
        raise InputError(f"The data have {len(places)} rows, too few to hold out {last}.")
    held = places[-last:]
    t = np.asarray(problem._knots)[problem._rows][held]
    early = data.t < t[0]
    earlier = Table(data.t[early], {column: row[early] for column, row in data.values.items()})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # they stay in the result's own fit
        fit = run_fit(problem.replace(data=earlier), method, key=seed)
        measured = jax.device_get(_means(problem, bootstrap(fit, replicates, seed=seed).parameters))
    means = measured.fitted[measured.ok].reshape(-1, *is_data.shape)
    random, noise = np.random.default_rng(seed), fitted_grid(fit)[1]
    noisy = np.array([problem._family.draw(random, m, problem._observed, noise) for m in means])
    band = _band(noisy[..., held], level)._replace(median=np.median(means[..., held], axis=0))
    known, seen = is_data[:, held], np.asarray(problem._observed.values)[:, held]
    return Holdout(
        fit=fit,
        t=t,
        observed=dict(zip(fit.observed, np.where(known, seen, np.nan), strict=True)),
        bands={c: Band(*(part[i] for part in band)) for i, c in enumerate(fit.observed)},
        rmse=float(np.sqrt(np.mean((band.median - seen)[known] ** 2))),
        coverage=float(np.mean(((band.lower <= seen) & (seen <= band.upper))[known])),
    )
