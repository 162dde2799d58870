"""Solving sets of values up to one time, and onward from it under a scenario."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.common.arrays import AnyArray
from hbvjax.expressions.expression import Expression
from hbvjax.fitting.observations.schedule import Schedule
from hbvjax.model.base import held_still, input_key, is_doses_key, with_values
from hbvjax.model.closures import with_quantities
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.parameters.series import Series
from hbvjax.model.quantities import Named, Quantity, over_time
from hbvjax.runtime.parallel.hardware import CPU_TILE
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import Split, program
from hbvjax.solve.batches.eager import Shared, solve_eagerly
from hbvjax.solve.batches.sets import Sets, SolvedSets, as_sets
from hbvjax.solve.options import SolverOptions, solve_as_needed
from hbvjax.solve.peaks.running import carried_keys
from hbvjax.solve.tile import solve_tile
from hbvjax.solve.tiling import spread
from hbvjax.solve.tolerances import SMALLEST
from hbvjax.structure.delays import all_rates, find_delays
from hbvjax.structure.kind import Kind, kind_of

from .scenarios import Scenario, changes_of


class LeadIn(NamedTuple):
    """Sets of values at the model's start, and `now`, with the state as their initial values."""

    at_start: Sets
    now: Sets
    carried: Sets  # the outputs' integrals and peaks so far
    solved: SolvedSets


@program(Effort.FULL, static=(4,), split=Split((1,), CPU_TILE))
def _solve_to(
    model: Model,
    sets: dict[str, Array],
    t: Array,
    solver: SolverOptions,
    outputs: tuple[Quantity, ...],
) -> SolvedSets:
    """Solve to time `t` for outputs that begin with the compartments."""

    def one_tile(values: dict[str, Array]) -> SolvedSets:
        solved = solve_tile(model, values, t[None], solver, outputs, forward_only=True)
        # An exact zero would tell the next solve that what has underflowed can never return.
        is_negligible = solved.diagnostics.negligible_since[..., None] < np.inf
        states = solved.outputs[:, : is_negligible.shape[1]]
        states = jnp.where(is_negligible & (jnp.abs(states) < SMALLEST), SMALLEST, states)
        return as_sets(solved._replace(outputs=solved.outputs.at[:, : states.shape[1]].set(states)))

    return spread(one_tile, sets)


def just_before(t: float, start: float) -> float:
    """Return a time at which no event of the time `t` has happened yet."""
    return t - 1e-11 * (abs(t) + t - start)


def lead_in(
    model: Model, sets: Sets, t: float, solver: SolverOptions, outputs: tuple[Quantity, ...]
) -> LeadIn:
    """Solve each set to time `t`. An event at that very time is left for the scenarios."""
    events, start = Events(model), model.span[0]
    names, keys = (*model.compartments, *events.parameters), carried_keys(outputs)
    if events.all:
        t = just_before(t, start)
        model, t = (model, t) if t > start else (held_still(model, start), start)
    wanted = (*map(Named, names), *map(Expression, keys))

    def solve(one: SolverOptions) -> SolvedSets:
        return jax.device_get(_solve_to(model, sets, np.float64(t), one, wanted))

    solved, _ = solve_as_needed(solve, solver)
    found = {name: y[:, 0] for name, y in zip((*names, *keys), solved.outputs, strict=True)}
    carried = {key: found.pop(key) for key in keys}
    return LeadIn(sets, {**sets, **found}, carried, solved)


def _before(model: Model, sets: Sets, changed: Sets) -> dict[str, AnyArray]:
    """Return the old values of what a scenario changes, if any trigger could read them."""
    if not len(Events(model).triggered):
        return {}
    values = {**model.parameters, **sets}
    numbers = (name for name in changed if not isinstance(values[name], Series))
    return {name: np.broadcast_to(values[name], changed[name].shape) for name in numbers}


def run_scenario(
    model: Model,
    before: LeadIn,
    scenario: Scenario,
    schedule: Schedule,
    solver: SolverOptions,
    outputs: tuple[Quantity, ...],
) -> SolvedSets:
    """Solve a scenario from the first of the schedule's times, at which the lead-in ends.

    Where the past matters its state is not enough, and the solve begins at the model's start.
    """
    times, running = schedule.times, over_time(outputs)
    traced, outputs = with_quantities(model, outputs)
    read = (all_rates, *running.quantities, *outputs)
    remembers = kind_of(traced) is not Kind.ODE or bool(find_delays(traced, read, [*scenario]))
    fixed, varying = changes_of(model, before.now, times, scenario, remembers)
    own = before.at_start if remembers else {**before.now, **fixed}
    sets = {name: values for name, values in own.items() if name not in varying}
    if varying:
        sets |= {input_key(n): one for n, one in before.now.items() if not is_doses_key(n)}
    earlier = {} if remembers else _before(model, before.now, fixed) | dict(before.carried)
    changed = with_values(traced, varying)
    shared = Shared(changed, times, solver, None if remembers else times[0], schedule.since)
    return solve_eagerly(shared, outputs, sets, earlier)[0]
