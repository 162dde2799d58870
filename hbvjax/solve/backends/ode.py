"""The back ends for ordinary differential equations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hbvjax.common.derivatives import is_differentiated
from hbvjax.model.events import stated_max_step
from hbvjax.solve.engine.fast_path import integrate_unmonitored
from hbvjax.solve.engine.field import SolverInputs, Tile
from hbvjax.solve.engine.integrate import integrate, integrate_forward
from hbvjax.solve.engine.rodas import Rodas5P
from hbvjax.solve.engine.stepper import Stepper
from hbvjax.solve.engine.tsit5 import Tsit5
from hbvjax.solve.events.integrate import integrate_with_events, integrate_with_events_forward
from hbvjax.solve.options import (
    MAX_STEPS,
    MOST_RECORDED_STEPS,
    RECORDED_STEPS,
    Scheme,
    SolverOptions,
)
from hbvjax.solve.status import Status, uneventful
from hbvjax.solve.tolerances import tolerances_of

from .base import Problem, Solution
from .stop_times import StopTimes, stop_times_of


class SharedSteps:
    """One `diffeqsolve` for the tile, for a model whose jumps all have known times."""

    def handles(self, problem: Problem, options: SolverOptions) -> bool:
        return not problem.timing.needs_event_location

    def solve(self, problem: Problem, options: SolverOptions, forward_only: bool) -> Solution:
        has_jumps = problem.timing.has_jumps
        stops = stop_times_of(problem.members, problem.times, problem.integrands, has_jumps)
        run = integrate_forward if forward_only else integrate
        found = run(stepper_for(options), solver_inputs(problem, options, stops, has_jumps))
        states = stops.at_outputs(found.states)
        return Solution(states, found.status, found.reached, diagnostics=found.diagnostics)


class FastPath:
    """The steps of `SharedSteps` without its monitor, for a caller that can solve a tile again."""

    def handles(self, problem: Problem, options: SolverOptions) -> bool:
        is_plain = not (problem.timing.needs_event_location or problem.timing.has_pulses)
        return problem.may_give_up and is_plain and options.method is not Scheme.IMPLICIT

    def solve(self, problem: Problem, options: SolverOptions, forward_only: bool) -> Solution:
        has_jumps = problem.timing.has_jumps
        stops = stop_times_of(problem.members, problem.times, problem.integrands, has_jumps)
        start = solver_inputs(problem, options, stops, has_jumps)
        states, least, gave_up = integrate_unmonitored(Tsit5(*_limits(options)), start)
        solved = jnp.full(states.shape[-1], float(Status.SOLVED))
        return Solution(
            stops.at_outputs(states),
            solved,
            jnp.broadcast_to(stops.times[-1], solved.shape),
            diagnostics=uneventful(problem.initial)._replace(least=least),
            unfinished=jnp.broadcast_to(gave_up, solved.shape),
        )


class LocatedEvents:
    """The back end in which each member takes its own steps, and stops at each event."""

    def handles(self, problem: Problem, options: SolverOptions) -> bool:
        return problem.timing.needs_event_location

    def solve(self, problem: Problem, options: SolverOptions, forward_only: bool) -> Solution:
        run = integrate_with_events_forward if forward_only else integrate_with_events
        found = run(
            stepper_for(options),
            solver_inputs(problem, options, StopTimes(problem.times, None), False),
        )
        states, rows = found.states[1:], problem.timing.rows
        names = sorted(problem.timing.events.parameters)
        held = {name: states[:, rows + place] for place, name in enumerate(names)}
        return Solution(
            states[:, :rows], found.status, found.reached, held, found.diagnostics, found.switching
        )


def _limits(options: SolverOptions) -> tuple[int, int]:
    given = options.max_steps
    return (given, min(2 * given, MOST_RECORDED_STEPS)) if given else (MAX_STEPS, RECORDED_STEPS)


def stepper_for(options: SolverOptions) -> Stepper:
    if options.method is Scheme.IMPLICIT:
        return Rodas5P(*_limits(options))
    return Tsit5(*_limits(options), gives_up_if_stiff=options.method is Scheme.TRIAL)


def _earliest(stops: StopTimes) -> Float[Array, ""]:
    """Return the start, before which a rate such as sqrt(t) is undefined.

    Only the derivative in the time of a jump that is right at the start needs the rates before it.
    """
    times = jax.lax.stop_gradient(stops.times)
    jumps_at_start = ((times == times[0]) & (stops.are_outputs == 0))[1:].any()
    return jnp.where(is_differentiated(stops.times) & jumps_at_start, -jnp.inf, times[0].min())


def solver_inputs(
    problem: Problem, options: SolverOptions, stops: StopTimes, has_jumps: bool
) -> SolverInputs:
    model, initial = problem.members.model, problem.initial
    longest = stated_max_step(model) if options.max_step is None else options.max_step
    tile = Tile(
        model=model,
        values=problem.members.values,
        stops=stops.times,
        integrands=problem.integrands,
        has_jumps=has_jumps,
        has_pulses=problem.timing.has_pulses,
        has_waves=problem.timing.has_waves,
        max_step=None if longest is None else jnp.asarray(longest, float),
        earliest=_earliest(stops),
        earlier=problem.earlier,
        counted=problem.counted,
        restarts=stops.are_outputs if problem.counted else None,
        jumps=1 - stops.are_outputs if has_jumps else None,
        is_differentiated=problem.is_differentiated,
    )
    y0 = jnp.concatenate([initial, jnp.zeros((len(problem.integrands), initial.shape[1]))])
    return SolverInputs(tile, y0, tolerances_of(options, initial))
