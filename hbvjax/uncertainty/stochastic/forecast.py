"""Runs that go on from the filtered state, with parameters that are as uncertain as the fit leaves.

Parameters are drawn around the estimates, and a filter is run at each. Its likelihood weighs the
draw, and its particles are the states that the data allow there. The runs start from a resample of
those pairs, so they follow the joint posterior, under priors that are flat where none is given.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import AnyArray, as_key, item
from hbvjax.common.errors import ComputationError, InputError
from hbvjax.common.notices import Code, Notice
from hbvjax.fitting.assessment.result import Fit
from hbvjax.fitting.filtering.bootstrap import KEPT
from hbvjax.fitting.filtering.likelihood import new_keys, total_of
from hbvjax.fitting.iterated.method import filter_estimate_of
from hbvjax.fitting.iterated.surface import Points, Surface
from hbvjax.fitting.observations.schedule import Schedule
from hbvjax.fitting.search.single_solves import values_by_condition
from hbvjax.model.base import with_values
from hbvjax.model.closures import with_quantities
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.runtime.closures import with_fields
from hbvjax.runtime.parallel.hardware import CPU_TILE, hardware
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import Split, program
from hbvjax.runtime.progress import advance
from hbvjax.solve.batches.sets import Sets
from hbvjax.solve.stochastic.failures import FailureCounter
from hbvjax.solve.stochastic.loop import Runs, advanced, outputs_of
from hbvjax.solve.stochastic.process import Process, RunState, process_for
from hbvjax.solve.tiling import spread
from hbvjax.uncertainty.scenarios import Scenario, VaryingChange, changes_of, just_before

_RUNS_FOR_A_DRAW = 10
_FEWEST_DRAWS = 100
_WIDENED = 1.2  # the proposal, against the standard errors
_FREEDOM = 6  # of its Student's t
_FEWEST_EFFECTIVE = 20


class Forecast(NamedTuple):
    paths: dict[str, Float[np.ndarray, "outputs conditions runs times"]]  # by scenario
    solved: Bool[np.ndarray, " runs"]
    effective_draws: float
    warnings: list[Notice]


class _Starts(NamedTuple):
    """Where each run goes on from, with the runs on the first axis."""

    values: Sets
    state: RunState
    keys: AnyArray
    fixed: Sets  # what a scenario sets to numbers


@program(Effort.FULL, static=(5, 6), split=Split((2,), 2 * CPU_TILE))
def _onward(
    model: Model,
    process: Process,
    starts: _Starts,
    times: Array,
    since: Array,
    changes: tuple[tuple[str, Quantity], ...],
    outputs: tuple[Quantity, ...],
) -> tuple[Float[Array, "runs outputs times"], RunState]:
    """Run on through the times, with each change made to a run's own parameters."""

    def model_of_run(model: Model, values: tuple[dict, dict]) -> Model:
        own = with_values(model, values[0])
        return with_values(own, values[1] | {n: VaryingChange(own, one) for n, one in changes})

    def one_tile(starts: _Starts) -> tuple[Array, RunState]:
        values, state, keys, fixed = jax.tree.map(jnp.transpose, starts)
        runs = Runs(model, process, (values, fixed), keys, model_of_run)
        end, states = jax.lax.scan(lambda s, t: (advanced(runs, s, t),) * 2, state, times)
        totals = jnp.concatenate([state.counts[None], states.counts])
        counts = states.counts - totals[jnp.minimum(since, 1 + jnp.arange(len(times)))]
        seen = jax.vmap(lambda *own: outputs_of(runs, outputs, *own))(states, counts)
        return jax.tree.map(jnp.transpose, (seen, end))

    return spread(one_tile, starts, hardware().run_tile(len(starts.keys)))


def _proposed(fit: Fit, surface: Surface, count: int) -> tuple[Points, np.ndarray]:
    """Draw points within the bounds, and return the log of prior over proposal at each."""
    point, root, *_ = filter_estimate_of(fit)
    proposal = scipy.stats.multivariate_t(np.zeros(len(point)), df=_FREEDOM, seed=surface.random)
    offsets = proposal.rvs(100 * count).reshape(-1, len(point))
    points = point + _WIDENED * offsets @ root.T
    inside = np.flatnonzero((np.clip(points, *surface.bounds) == points).all(1))[:count]
    points, weights = points[inside], -proposal.logpdf(offsets[inside])
    for prior, places in surface.objective.settings.prior_groups():
        weights += np.sum(
            np.asarray(prior.per_unit(jnp.array(surface.values(points)[:, places]))), 1
        )
        weights += (points * surface.is_log)[:, places].sum(1)
    return points, weights


def _resampled(fit: Fit, surface: Surface, runs: int) -> tuple[np.ndarray, RunState, float]:
    """Return each run's values and states, and the effective number of draws behind them."""
    points, weights = _proposed(fit, surface, max(runs // _RUNS_FOR_A_DRAW, _FEWEST_DRAWS))
    ends = []
    for place, one in enumerate(surface.filters(points)):
        weights[place] += total_of(one.weighed).sum()
        ends.append(one.ends)
        advance(place / len(points))
    if not np.isfinite(weights).any():
        raise ComputationError("No filter near the estimates gave the data. Use more particles.")
    weights, conditions = scipy.special.softmax(weights), len(ends[0].t)
    chosen = surface.random.choice(len(points), runs, p=weights)
    particles = surface.random.integers(KEPT, size=(runs, conditions))
    stacked = jax.tree.map(lambda *parts: np.array(parts), *ends)
    states = item(stacked, (chosen[:, None], np.arange(conditions), particles))
    return surface.values(points)[chosen], states, float(1 / (weights**2).sum())


def _under_each(
    model: Model,
    process: Process,
    starts: _Starts,
    schedule: Schedule,
    scenarios: Mapping[str, Scenario],
    outputs: tuple[Quantity, ...],
) -> Iterator[tuple[np.ndarray, RunState, Sets]]:
    """Yield one condition's outputs and final states under each scenario, with its values."""
    times, state = schedule.times, starts.state

    def onward(starts: _Starts, times: np.ndarray, changes: tuple) -> tuple[np.ndarray, RunState]:
        return jax.device_get(
            _onward(model, process, starts, times, schedule.since, changes, outputs)
        )

    if times[0] > state.t.max():  # an event at that very time is left for the scenarios
        before = just_before(times[0], model.span[0])
        state = onward(starts, np.full_like(times, before), ())[1]
    now = {**starts.values, **state.held, **dict(zip(model.compartments, state.y.T, strict=True))}
    for scenario in scenarios.values():
        fixed, varying = changes_of(model, now, times, scenario)
        held = {name: jnp.asarray(fixed.get(name, one)) for name, one in state.held.items()}
        changed = _Starts(now, state._replace(held=held), starts.keys, fixed)
        yield *onward(changed, times, varying), now | fixed


def forecast(
    fit: Fit,
    schedule: Schedule,
    scenarios: Mapping[str, Scenario],
    outputs: tuple[Quantity, ...],
    runs: int,
    seed: int,
) -> Forecast:
    """Run on under each scenario, with the same parameters, states and random numbers for all."""
    surface = Surface(fit.problem, np.random.default_rng(as_key(seed)))
    objective, process, last = (
        surface.objective,
        surface.plan.process,
        surface.plan.slots.times.max(),
    )
    if schedule.times[0] < last - 1e-9 * abs(last):
        raise InputError(f"A stochastic projection goes on from the data. Start it at {last:g}.")
    model, outputs = with_quantities(objective.model, outputs)
    process = with_fields(process, counted=process_for(model, process.simulator, outputs).counted)
    drawn, states, effective = _resampled(fit, surface, runs)
    sets = values_by_condition(objective, dict(zip(objective.free, drawn.T, strict=False)))
    failures = [
        FailureCounter(model, process, runs * len(sets), f"runs of '{n}'") for n in scenarios
    ]
    paths, solved = [list[np.ndarray]() for _ in scenarios], np.ones(runs, bool)
    anew = {"counts": jnp.zeros((runs, len(process.counted))), "steps": jnp.zeros(runs, jnp.uint32)}
    for place, values in enumerate(sets.values()):
        own = with_values(model, {key: table[place] for key, table in objective.doses.items()})
        state = item(states, (slice(None), place))._replace(**anew)  # type: ignore[arg-type]
        starts = _Starts(values, state, new_keys(surface.random, runs), {})
        each = _under_each(own, process, starts, schedule, scenarios, outputs)
        for number, (seen, ends, changed) in enumerate(each):
            failures[number].add(ends, changed)
            paths[number].append(seen)
            solved &= np.asarray(ends.failure) == 0
    notes = [note for one in failures for note in one.notices]
    if effective < _FEWEST_EFFECTIVE:
        text = (
            f"The bands rest on an effective {effective:.0f} draws of the parameters, so they may "
            "be too narrow. Ask for more runs, or use more particles."
        )
        notes.append(Notice(Code.SAMPLING_ERROR, text))
    arranged = (np.moveaxis(np.array(own), 2, 0) for own in paths)
    return Forecast(dict(zip(scenarios, arranged, strict=True)), solved, effective, notes)
