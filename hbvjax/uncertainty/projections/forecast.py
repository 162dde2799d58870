"""Runs that go on from the filtered state, with parameters that are as uncertain as the fit leaves.

Parameters are drawn around the estimates, and a filter is run at each. Its likelihood weighs the
draw, and its particles are the states that the data allow there. The runs start from a resample of
those pairs, so they follow the joint posterior, under priors that are flat where none is given.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import AnyArray, as_key, item
from hbvjax.common.errors import ComputationError, InputError, listing, require_count
from hbvjax.common.notices import Code, Notice
from hbvjax.decisions.monte_carlo import MonteCarlo
from hbvjax.decisions.tornado import OneWay
from hbvjax.decisions.uncertain import Uncertain
from hbvjax.fitting.assessment.result import Fit, noise_assumption
from hbvjax.fitting.filtering.bootstrap import KEPT
from hbvjax.fitting.filtering.likelihood import new_keys, total_of
from hbvjax.fitting.iterated.method import filter_estimate_of
from hbvjax.fitting.iterated.surface import Points, Surface
from hbvjax.fitting.observations.schedule import Schedule
from hbvjax.fitting.search.single_solves import values_by_condition
from hbvjax.model.base import with_values
from hbvjax.model.closures import with_quantities
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.parameters.series import with_inputs
from hbvjax.model.quantities import Quantity, over_time, value_at
from hbvjax.model.values import initial_vector, may_read
from hbvjax.runtime.closures import with_fields
from hbvjax.runtime.parallel.hardware import CPU_TILE, hardware
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import Split, program
from hbvjax.runtime.progress import advance
from hbvjax.solve.batches.sets import Sets
from hbvjax.solve.peaks.running import Peak, carried_keys
from hbvjax.solve.peaks.stepwise import RunTotals
from hbvjax.solve.stochastic.failures import FailureCounter
from hbvjax.solve.stochastic.loop import Runs, advanced, outputs_of
from hbvjax.solve.stochastic.process import Process, RunState, process_for
from hbvjax.solve.stochastic.summaries import share_error
from hbvjax.solve.tiling import spread
from hbvjax.uncertainty.bands import Band, band_of

from .scenarios import Change, Scenario, changes_of
from .solved_draws import require_unfitted
from .solving import just_before
from .source import Paths

_RUNS_FOR_A_DRAW = 10
_FEWEST_DRAWS = 100
_WIDENED = 1.2  # the proposal, against the standard errors
_FREEDOM = 6  # of its Student's t
_FEWEST_EFFECTIVE = 20
_NO_PAST = "A stochastic projection begins at the filtered state, so it cannot give {}."


class _Starts(NamedTuple):
    """Where each run goes on from, with the runs on the first axis."""

    values: Sets
    state: RunState
    keys: AnyArray
    fixed: Sets  # what a scenario sets to numbers


@program(Effort.FULL, static=(6,), split=Split((2,), 2 * CPU_TILE))
def _onward(
    model: Model,
    process: Process,
    starts: _Starts,
    times: Array,
    since: Array,
    changes: dict[str, Change],
    outputs: tuple[Quantity, ...],
) -> tuple[Float[Array, "runs outputs times"], RunState]:
    """Run on through the times, with each change made to a run's own parameters."""

    def model_of_run(model: Model, values: tuple[dict, dict]) -> Model:
        varying = {name: with_inputs(one, values[0]) for name, one in changes.items()}
        return with_values(model, values[0] | values[1] | varying)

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


class Forecast:
    """A stochastic fit's runs. Every scenario has the same values, states and random numbers."""

    def __init__(
        self,
        fit: Fit,
        uncertain: Uncertain,
        schedule: Schedule,
        outputs: tuple[Quantity, ...],
        level: float,
        runs: int,
        seed: int,
    ):
        if not fit.filter:
            raise InputError(
                "A fit of the ODE is projected by its draws. Use bootstrap or nuts first."
            )
        require_count("runs", runs, 2)
        require_unfitted(fit, uncertain.names)
        surface = Surface(fit.problem, np.random.default_rng(as_key(seed)))
        objective, process = surface.objective, surface.plan.process
        self._schedule, self._last = schedule, surface.plan.slots.times.max()
        if schedule.times[0] < self._last - 1e-9 * abs(self._last):
            raise InputError(
                f"A stochastic projection goes on from the data. Start it at {self._last:g}."
            )
        for key in carried_keys(outputs):
            raise InputError(_NO_PAST.format(key))
        self._model, self._outputs = with_quantities(objective.model, outputs)
        own = process_for(self._model, process.simulator, self._outputs)
        self._process = with_fields(process, counted=own.counted, tracked=own.tracked)
        self._starts, effective = self._at_the_start(
            fit, surface, uncertain.draws(runs, seed), runs
        )

        self.drawn, self.accuracy, self.errors = runs, 0.0, MonteCarlo()
        self.one_way: OneWay | None = None
        self.inherited, self.warnings = list[Notice](), [*uncertain.warnings]
        self.assumption = (
            f"{noise_assumption(fit)} The bands hold chance as well as the parameters' "
            f"uncertainty: {runs:,} runs from the filtered state, with an effective "
            f"{effective:.0f} draws of the parameters. Each end's level has a standard error of "
            f"{share_error((1 - level) / 2, runs):.1%} or more."
        )
        if effective < _FEWEST_EFFECTIVE:
            text = (
                f"The bands rest on an effective {effective:.0f} draws of the parameters, so they "
                "may be too narrow. Ask for more runs, or use more particles."
            )
            self.warnings.append(Notice(Code.SAMPLING_ERROR, text))
        if names := [name for name in uncertain.names if may_read(fit.model, name)]:
            text = (
                f"The filter held {listing(names)} at one value. The draws act only after the data."
            )
            self.warnings.append(Notice(Code.UNCERTAIN_MOVES_FIT, text))

    def _at_the_start(
        self, fit: Fit, surface: Surface, uncertain: Sets, runs: int
    ) -> tuple[list[tuple[Model, _Starts]], float]:
        """Take each condition's runs from the filtered state to where the scenarios start."""
        objective, process, times = surface.objective, self._process, self._schedule.times
        drawn, states, effective = _resampled(fit, surface, runs)
        sets = values_by_condition(objective, dict(zip(objective.free, drawn.T, strict=False)))
        nothing, integrals = jnp.zeros((runs, 0)), over_time(process.tracked).integrals
        totals = RunTotals(jnp.zeros((runs, len(integrals))), Peak(nothing, nothing))
        found = []
        for place, values in enumerate(sets.values()):
            model = with_values(self._model, {k: one[place] for k, one in objective.doses.items()})
            state = item(states, (slice(None), place))._replace(
                counts=jnp.zeros((runs, len(process.counted))),
                totals=totals if process.tracked else None,
                steps=jnp.zeros(runs, jnp.uint32),
            )
            starts = _Starts({**values, **uncertain}, state, new_keys(surface.random, runs), {})
            if times[0] > state.t.max():  # an event at that very time is left for the scenarios
                before = just_before(times[0], model.span[0])
                state = self._onward(model, starts, np.full_like(times, before), {})[1]
            now = dict(zip(model.compartments, state.y.T, strict=True))
            found.append(
                (model, starts._replace(values={**starts.values, **state.held, **now}, state=state))
            )
        return found, effective

    def _onward(
        self, model: Model, starts: _Starts, times: np.ndarray, changes: dict[str, Change]
    ) -> tuple[np.ndarray, RunState]:
        since = self._schedule.since
        return jax.device_get(
            _onward(model, self._process, starts, times, since, changes, self._outputs)
        )

    def run(self, scenario: Scenario) -> Paths:
        seen, ends, times = [], [], self._schedule.times
        for model, starts in self._starts:
            fixed, varying = changes_of(model, starts.values, times, scenario)
            held = {
                name: jnp.asarray(fixed.get(name, one)) for name, one in starts.state.held.items()
            }
            changed = starts._replace(state=starts.state._replace(held=held), fixed=fixed)
            outputs, end = self._onward(model, changed, times, varying)
            seen.append(outputs)
            ends.append((end, {**starts.values, **fixed}))
        return Paths(np.moveaxis(np.array(seen), 2, 0), ends)

    def earlier(self, outputs: tuple[Quantity, ...], opens: float, closes: float) -> np.ndarray:
        if opens < self._schedule.times[0]:
            raise InputError(
                f"A stochastic projection begins at {self._schedule.times[0]:g}, so a target "
                f"cannot look back to {opens:g}. Put the number itself in the target."
            )
        for key in carried_keys(outputs):
            raise InputError(_NO_PAST.format(key))

        def value(model: Model, values: Sets) -> Array:
            own = with_values(model, values)
            x = scope(own, closes, initial_vector(own))
            return jnp.array([value_at(x, one) for one in outputs])

        found = [jax.vmap(partial(value, model))(one.values) for model, one in self._starts]
        return np.moveaxis(np.array(found), 2, 0)

    def checked(self, runs: Mapping[str, Paths]) -> tuple[Bool[np.ndarray, " runs"], list[Notice]]:
        solved, notes, count = np.ones(self.drawn, bool), [], self.drawn * len(self._starts)
        for name, paths in runs.items():
            failures = FailureCounter(self._model, self._process, count, f"runs of '{name}'")
            for end, values in cast(list[tuple[RunState, Sets]], paths.failures):
                failures.add(end, values)
                solved &= np.asarray(end.failure) == 0
            notes += failures.notices
        return solved, notes

    def band(self, paths: np.ndarray, solved: np.ndarray, level: float) -> Band:
        return band_of(paths[solved], level)
