"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993), with systematic resampling.

Each particle has parameters of its own. A plain filter gives all the same ones. Iterated filtering
moves them at random before each row, so that resampling selects among them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtri
from jaxtyping import Array, Bool, Float, Int, UInt32

from hbvjax.common.arrays import AnyArray, item
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.settings.censoring import sides
from hbvjax.fitting.settings.losses import FLOOR
from hbvjax.model.base import with_values
from hbvjax.runtime.parallel.hardware import hardware
from hbvjax.runtime.parallel.threads import shares_of
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.stochastic.loop import Runs, advanced, outputs_of, started
from hbvjax.solve.stochastic.process import RunState
from hbvjax.solve.stochastic.sampling import Stream, keys_from
from hbvjax.solve.tiling import spread, spread_singly

from .plan import Plan, Slots

KEPT = 128  # particles of which the values are returned


class Task(NamedTuple):
    """One pass through the data.

    A particle's `values` are the free parameters, and then each level of noise that is estimated.
    Over the pass they move by `steps` times a normal vector, within their bounds: in the logarithm
    where the lower one is above zero.
    """

    key: UInt32[AnyArray, " 2"]
    values: Float[AnyArray, "#particles estimates"]
    steps: Float[AnyArray, "estimates estimates"]
    bounds: Float[AnyArray, "2 estimates"]


class Weighed(NamedTuple):
    """What a filter saw at each time. `predicted` has the means before the data were weighed."""

    log_likelihood: Float[AnyArray, "*slots"]
    effective_size: Float[AnyArray, "*slots"]
    is_impossible: Bool[AnyArray, "*slots"]
    predicted: Float[AnyArray, "*slots 2 series width"]  # the values, and their sigmas
    filtered: Float[AnyArray, "*slots kept series width"]
    failed: Int[AnyArray, "*slots"]
    worst: RunState  # a particle that failed, if any did, with the flags of all


class Pass(NamedTuple):
    """A finished pass: each time's record, some final states, and all the particles' values."""

    weighed: Weighed
    ends: RunState  # conditions, and then particles, on the first axes
    values: Float[AnyArray, "particles estimates"]


class _Particles(NamedTuple):
    values: Float[Array, "particles estimates"]
    state: RunState
    counts: Float[Array, "particles depth counted"]
    outputs: Float[Array, "particles depth series"]


def _moved(task: Task, values: Array, keys: Array, scales: Array) -> Array:
    shares = jax.vmap(lambda key: Stream(key, 0).uniform(values.shape[1]))(keys)
    moves = scales * (ndtri(shares)[:, None] * task.steps).sum(-1)
    new = jnp.where(task.bounds[0] > 0, values * jnp.exp(moves), values + moves)
    return jnp.where(moves == 0, values, jnp.clip(new, *task.bounds))


def log_prior(objective: FitObjective, values: AnyArray) -> Float[Array, ""]:
    groups = objective.settings.prior_groups()
    return sum(
        (one.log_density(jnp.asarray(values[own])).sum() for one, own in groups), jnp.zeros(())
    )


def _weight(
    objective: FitObjective, slot: Slots, values: Array, outputs: Array, earlier: Array
) -> tuple[Array, Array, Array]:
    """Return one particle's log weight, whether it could give the data, and its values for them."""
    series = objective.settings.series
    data = jax.tree.map(lambda grid: jnp.asarray(grid)[:, slot.rows], objective.observed)
    before = jnp.take_along_axis(earlier.T, jnp.maximum(slot.total_lags, 0), 1)
    mean = outputs[: len(series), None] - jnp.where(slot.total_lags >= 0, before, 0.0)
    mean, formulae = mean * data.trials, iter(outputs[len(series) :])
    sigmas = data.sigmas * jnp.array([[next(formulae) if s.noise_formula else 1.0] for s in series])
    noise = objective.noise_with(values[len(objective.free) :])
    terms = objective.family.terms(mean, data._replace(sigmas=sigmas), noise)
    is_normal = np.array([[one.distribution.is_normal] for one in series])
    needs_trials = np.array([[one.distribution.needs_trials] for one in series])
    lacks = (mean <= FLOOR) & (data.values > 0) & (sides(data) >= 0) & ~is_normal
    exceeds = (
        (mean >= data.trials) & (data.values < data.trials) & (sides(data) <= 0) & needs_trials
    )
    return (
        -jnp.where(slot.is_due, data.weights * terms, 0.0).sum(),
        ~(slot.is_due & (lacks | exceeds)).any(),
        jnp.stack([mean, sigmas]),
    )


def _ancestors(log_weights: Array, share: Array) -> Int[Array, " particles"]:
    """Resample systematically. If no particle has any weight, all stay."""
    weights = jnp.where(jnp.isfinite(log_weights.max()), jax.nn.softmax(log_weights), 1.0)
    totals, count = jnp.cumsum(weights), len(weights)
    places = (jnp.arange(count) + share) / count * totals[-1]
    return jnp.searchsorted(totals, places).clip(max=count - 1)


def _in_condition(
    objective: FitObjective, plan: Plan, task: Task, values: Array, condition: Array
) -> tuple[Array, tuple[Weighed, RunState]]:
    """Filter one condition's data, from the model's start."""
    count, free, slots = plan.particles, len(objective.free), jax.tree.map(jnp.asarray, plan.slots)
    doses = {key: jnp.asarray(table)[condition] for key, table in objective.doses.items()}
    model, tile = with_values(objective.model, doses), hardware().run_tile(count)
    kept = ((np.arange(KEPT) + 0.5) * count / KEPT).astype(int)

    # An initial value moves once, and any other parameter a little before each row that it reaches.
    levels = np.zeros(values.shape[1] - free, bool)
    is_initial = np.append(np.isin(objective.settings.stems, model.compartments), levels)
    of_free = objective.conditions.reach if objective.conditions else np.ones((free, 1), bool)
    reach = jnp.vstack([of_free, np.ones((len(levels), len(slots.times)), bool)])
    has_data = slots.is_due.any((2, 3))
    rows = (reach * has_data.sum(1)).sum(1)
    at_first = reach[:, condition] * is_initial / jnp.sqrt(jnp.maximum(reach.sum(1), 1))
    at_rows = reach[:, condition] * ~is_initial / jnp.sqrt(jnp.maximum(rows, 1))
    prior_share = jnp.any(task.steps) / has_data.sum()

    def keys(number: Array | int, purpose: int) -> UInt32[Array, "particles 2"]:
        return keys_from(keys_from(task.key, condition, number), np.arange(count), purpose).T

    def runs_of(values: Array, keys: Array) -> Runs:
        own = objective.model_values(values[:, :free])
        return Runs(model, plan.process, {n: one[:, condition] for n, one in own.items()}, keys.T)

    def start(own: tuple[Array, Array]) -> RunState:
        return jax.tree.map(jnp.transpose, started(runs_of(*own), objective.origin))

    def to_next(now: _Particles, entry: tuple[Slots, Array]) -> tuple[_Particles, Weighed]:
        slot, number = entry

        def advance(own: tuple[_Particles, Array]) -> tuple[RunState, Array]:
            runs, before = runs_of(own[0].values, own[1]), own[0].counts[:, slot.count_lags].T
            state = advanced(runs, jax.tree.map(jnp.transpose, own[0].state), slot.times)
            counts = jnp.where(slot.count_lags >= 0, state.counts - before, 0.0)
            outputs = outputs_of(runs, objective.settings.outputs, state, counts)
            return jax.tree.map(jnp.transpose, (state, outputs))

        values = _moved(task, now.values, keys(number, 0), at_rows * slot.is_due.any())
        state, outputs = spread(advance, (now._replace(values=values), keys(number, 1)), tile)
        weights, is_possible, grids = jax.vmap(_weight, (None, None, 0, 0, 0))(
            objective, slot, values, outputs, now.outputs
        )
        is_alive = (state.failure == 0) & ~jnp.isnan(weights)
        weights = jnp.where(is_alive, weights, -jnp.inf)
        priors = jax.vmap(log_prior, (None, 0))(objective, values) * prior_share * slot.is_due.any()
        chosen = _ancestors(weights + priors, Stream(keys(number, 2)[0], 0).uniform(1)[0])
        worst = item(state, jnp.argmax(state.failure > 0))._replace(
            blocked=state.blocked.any(), negative=state.negative.any(0)
        )
        seen = Weighed(
            log_likelihood=logsumexp(weights) - np.log(count),
            effective_size=jnp.nan_to_num(jnp.exp(2 * logsumexp(weights) - logsumexp(2 * weights))),
            is_impossible=~(is_alive & is_possible).any(),
            predicted=jnp.mean(grids, 0, where=is_alive[:, None, None, None]),
            filtered=grids[chosen[kept], 0],
            failed=((state.failure > 0) & (now.state.failure == 0)).sum(),
            worst=worst,
        )
        counts, totals = (
            jnp.concatenate([new[:, None, : old.shape[2]], old[:, :-1]], 1)
            for new, old in ((state.counts, now.counts), (outputs, now.outputs))
        )
        return item(_Particles(values, state, counts, totals), chosen), seen

    values = _moved(task, values, keys(0, 0), at_first)
    state = spread(start, (values, keys(0, 1)), tile)
    rings = (
        jnp.zeros((count, plan.depth, len(one)))
        for one in (plan.process.counted, objective.settings.series)
    )
    entries = (item(slots, condition), 1 + jnp.arange(slots.times.shape[1]))
    last, weighed = jax.lax.scan(to_next, _Particles(values, state, *rings), entries)
    return last.values, (weighed, item(last.state, kept))


@program(Effort.FULL)
def passes_of(objective: FitObjective, plan: Plan, tasks: Task) -> Pass:
    """Make a pass for each task, which lie on the first axis. The conditions go one by one."""

    def one(task: Task) -> Pass:
        values, each = jax.lax.scan(
            lambda values, condition: _in_condition(objective, plan, task, values, condition),
            jnp.broadcast_to(task.values, (plan.particles, len(task.steps))),
            jnp.arange(len(plan.slots.times)),
        )
        return Pass(*each, values)

    return spread_singly(one, tasks)


def each_pass(objective: FitObjective, plan: Plan, tasks: Sequence[Task]) -> Iterator[Pass]:
    """Yield the pass of each task in order, from every core. All calls share one program."""
    size = hardware().filters(plan.particles)

    def block(own: Sequence[Task]) -> Task:
        shape = (plan.particles, len(own[0].steps))
        whole = (one._replace(values=np.broadcast_to(one.values, shape)) for one in own)
        return next(shares_of(jax.tree.map(lambda *parts: np.array(parts), *whole), size))

    firsts = range(0, len(tasks), size)
    calls = ((objective, plan, block(tasks[first : first + size])) for first in firsts)
    for first, found in zip(firsts, passes_of.each(calls), strict=True):
        yield from (item(found, place) for place in range(min(size, len(tasks) - first)))
