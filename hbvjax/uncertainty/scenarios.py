"""Solving draws onward from one time, with some of their parameters changed."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from hbvjax.common.arrays import AnyArray, as_only_item, item
from hbvjax.common.errors import InputError, require_known
from hbvjax.expressions.expression import Expression
from hbvjax.fitting.observations.schedule import Schedule
from hbvjax.model.base import held_still, with_values
from hbvjax.model.closures import traced_quantity, with_quantities
from hbvjax.model.dynamics import scope
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.parameters.series import Series, Switched, Varying
from hbvjax.model.quantities import Named, Quantity, quantity, value_at
from hbvjax.model.values import initial_vector
from hbvjax.runtime.parallel.hardware import CPU_TILE
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import Split, program
from hbvjax.solve.batches.eager import Shared, solve_eagerly
from hbvjax.solve.batches.sets import Sets, SolvedSets, as_sets
from hbvjax.solve.options import SolverOptions, solve_as_needed
from hbvjax.solve.tile import solve_tile
from hbvjax.solve.tiling import spread, spread_singly
from hbvjax.solve.tolerances import SMALLEST
from hbvjax.structure.delays import all_rates, find_delays
from hbvjax.structure.kind import Kind, kind_of

Scenario: TypeAlias = Mapping[str, float | str]

_SAMPLES = 64  # at a change, to see whether it varies and whether it keeps to its range


class VaryingChange(Varying):
    """A change such as "2*c" where c is a series, worked out at each time from the model as it was.

    Compartments keep the values that they had when the scenario began.
    """

    unchanged: Model
    change: Quantity = eqx.field(static=True)

    def __call__(self, t: ScalarLike) -> Float[Array, ""]:
        return value_at(scope(self.unchanged, t, initial_vector(self.unchanged)), self.change)


class _Changes(NamedTuple):
    fixed: dict[str, np.ndarray]
    varying: tuple[tuple[str, Quantity], ...]


@program(Effort.LOW, static=(3,))
def _evaluated(
    model: Model, sets: dict[str, Array], times: Array, change: Quantity
) -> Float[Array, "sets times"]:
    return jax.vmap(lambda own: jax.vmap(VaryingChange(with_values(model, own), change))(times))(
        sets
    )


def changes_of(model: Model, sets: Sets, times: np.ndarray, scenario: Scenario) -> _Changes:
    """Evaluate a scenario for each draw, and sort its changes into fixed and time-varying."""
    breakpoints = [one.times for one in model.parameters.values() if isinstance(one, Series)]
    samples = np.concatenate([np.linspace(times[0], times[-1], _SAMPLES), *breakpoints]).clip(
        times[0], times[-1]
    )
    fixed, varying = {}, []
    for name, given in scenario.items():
        require_known(name, model.parameters, "parameter")
        change = traced_quantity(model, quantity(model, given if callable(given) else str(given)))
        values = np.asarray(_evaluated(model, sets, np.unique(samples), change))
        low, high = model.parameter_info[name].range
        if ((values < low) | (values > high)).any():
            raise InputError(f"A scenario takes '{name}' outside its range of {low:g} to {high:g}.")
        reads_time = isinstance(change, Expression) and "t" in change.names
        if reads_time or (np.ptp(values, axis=1) > 0).any():
            varying.append((name, change))
        else:
            fixed[name] = values[:, 0]
    return _Changes(fixed, tuple(varying))


@program(Effort.FULL, static=(5, 6), split=Split((1, 2, 3, 4)))
def _solve_varying(
    run: Shared,
    sets: dict[str, Array],
    fixed: dict[str, Array],
    earlier: dict[str, Array],
    at_start: dict[str, Array],
    varying: tuple[tuple[str, Quantity], ...],
    outputs: tuple[Quantity, ...],
) -> SolvedSets:
    """Solve one draw at a time, since the members of a tile can differ only in numbers.

    Without an origin, each is solved from the values `at_start`, and changes at the first time.
    """

    def solve(draw: tuple[dict[str, Array], ...]) -> SolvedSets:
        own, changed, before, first = draw
        unchanged = with_values(run.model, own)
        varied = {name: VaryingChange(unchanged, change) for name, change in varying}
        model = with_values(unchanged, changed | varied)
        if run.origin is None:
            model = with_values(run.model, first)
            after = (changed | varied).items()
            model = with_values(
                model, {n: Switched(model.parameters[n], one, run.times[0]) for n, one in after}
            )
        solved = solve_tile(
            model,
            {},
            run.times,
            run.solver,
            outputs,
            origin=run.origin,
            earlier=as_only_item(before),
            since=run.since,
            forward_only=True,
        )
        return item(as_sets(solved), 0)

    return spread_singly(solve, (sets, fixed, earlier, at_start))


@program(Effort.FULL, static=(4,), split=Split((1,), CPU_TILE))
def _solve_to(
    model: Model, sets: dict[str, Array], t: Array, solver: SolverOptions, names: tuple[str, ...]
) -> SolvedSets:
    """Solve to time `t` for `names`: the compartments, and then the parameters that events set."""

    def one_tile(values: dict[str, Array]) -> SolvedSets:
        outputs = tuple(map(Named, names))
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


def with_states(
    model: Model, sets: Sets, t: float, solver: SolverOptions
) -> tuple[Sets, SolvedSets]:
    """Solve each set to time `t`, and make its state and what events have set its new start.

    An event at that very time is left for the scenarios to change. Also returns that solve.
    """
    events, start = Events(model), model.span[0]
    names = (*model.compartments, *events.parameters)
    if events.all:
        t = just_before(t, start)
        model, t = (model, t) if t > start else (held_still(model, start), start)

    def solve(one: SolverOptions) -> SolvedSets:
        return jax.device_get(_solve_to(model, sets, np.float64(t), one, names))

    solved, _ = solve_as_needed(solve, solver)
    return {**sets, **{n: y[:, 0] for n, y in zip(names, solved.outputs, strict=True)}}, solved


def _before(model: Model, sets: Sets, changed: Sets) -> dict[str, AnyArray]:
    """Return the old values of what a scenario changes, if any trigger could read them."""
    if not len(Events(model).triggered):
        return {}
    values = {**model.parameters, **sets}
    numbers = (name for name in changed if not isinstance(values[name], Series))
    return {name: np.broadcast_to(values[name], changed[name].shape) for name in numbers}


def run_scenario(
    model: Model,
    sets: Sets,
    scenario: Scenario,
    schedule: Schedule,
    solver: SolverOptions,
    outputs: tuple[Quantity, ...],
    at_start: Sets,
) -> SolvedSets:
    """Solve a scenario from the first of the schedule's times, at which `sets` hold the state.

    Where the past matters that state is not enough, and the solve begins with the sets `at_start`.
    """
    times, since = schedule.times, schedule.since
    fixed, varying = changes_of(model, sets, times, scenario)
    earlier = _before(model, sets, fixed)
    model, outputs = with_quantities(model, outputs)
    remembers = kind_of(model) is not Kind.ODE or find_delays(
        model, (all_rates, *outputs), [*scenario]
    )
    shared = Shared(model, times, solver, None if remembers else times[0], since)
    if remembers and not scenario:
        return solve_eagerly(shared, outputs, at_start)[0]
    if not (varying or remembers):
        return solve_eagerly(shared, outputs, {**sets, **fixed}, earlier)[0]
    earlier, at_start = ({}, at_start) if remembers else (earlier, {})

    def solve(one: SolverOptions) -> SolvedSets:  # a scenario may be stiff where the fit was not
        return _solve_varying(
            shared._replace(solver=one), sets, fixed, earlier, at_start, varying, outputs
        )

    return jax.device_get(solve_as_needed(solve, solver)[0])
