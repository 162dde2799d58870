"""Choosing how a tile's peaks are found, and reading them from its solution."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Integral, OverTime, Quantity, value_at
from hbvjax.solve.delays.breakpoints import with_breakpoints
from hbvjax.solve.events.peaks import recorded
from hbvjax.solve.options import Scheme, SolverOptions
from hbvjax.solve.peaks.interpolated import interpolated_peaks
from hbvjax.solve.peaks.running import Peak, higher
from hbvjax.solve.tolerances import tolerances_of
from hbvjax.structure.delays import all_rates, find_delays
from hbvjax.structure.kind import Kind, kind_of

from .base import Problem
from .stop_times import stop_times_of

# From outputs, times and whether derivatives are wanted, to the values and the members solved.
SolveAgain: TypeAlias = Callable[[tuple[Quantity, ...], Array, bool], tuple[Array, Array]]


def locates_peaks(model: Model, solver: SolverOptions, running: OverTime) -> bool:
    """Whether the solver can stop at each peak, as it does at an event."""
    if not running.peaked:
        return True
    is_ordinary = kind_of(model) is Kind.ODE and solver.method is not Scheme.DIFFRAX
    return is_ordinary and not find_delays(model, running.quantities)


def located_peaks(problem: Problem, states: Float[Array, "times rows members"]) -> list[Peak]:
    """Read the peaks that `LocatedEvents` has recorded. The start is a candidate too."""
    start, count = problem.times[0], len(problem.initial)

    def peak(row: int) -> Peak:
        def at_start(model: Model, y: Array) -> Array:
            return value_at(scope(model, start[0], y), problem.integrands[row - count])

        first = problem.members.map(at_start, problem.initial)
        return higher(Peak(first, start), recorded(states[:, row + 1], states[:, row + 2], start))

    return list(map(peak, problem.timing.peaked.tolist()))


def _breakpoints(
    problem: Problem, quantities: tuple[Quantity, ...]
) -> Float[Array, "times members"]:
    """List the ends of a solve without events, and the times between at which it is not smooth."""
    members, ends = problem.members, problem.times[jnp.array([0, -1])]
    if delays := find_delays(members.first, (all_rates, *quantities)):
        return with_breakpoints(members, ends, delays).times
    return stop_times_of(members, ends, quantities, True).times


def peaks_by_interpolation(
    problem: Problem,
    solver: SolverOptions,
    times: Float[Array, "times #members"],
    peaked: tuple[Quantity, ...],
    solve_again: SolveAgain,
) -> tuple[list[Peak], Bool[Array, " members"]]:
    """Find the peaks by further solves, and mark the members in which all are resolved."""
    outputs = peaked + tuple(Integral(one, f"integral {i}") for i, one in enumerate(peaked))

    def solve(has_derivatives: bool, at: Array) -> tuple[Array, Array]:
        values, ok = solve_again(outputs, at, has_derivatives)
        return values.reshape(len(ok), 2, len(peaked), -1), ok

    return interpolated_peaks(
        _breakpoints(problem, peaked),
        jnp.broadcast_to(times, (len(times), problem.members.size)),
        tolerances_of(solver, problem.initial).rtol,
        partial(solve, True),
        partial(solve, False),
    )
