"""The back end for constant delays."""

import dataclasses
from typing import cast

from jaxtyping import Array

from hbvjax.common.errors import InputError
from hbvjax.solve.delays.breakpoints import with_breakpoints
from hbvjax.solve.delays.integrate import integrate_with_delays, integrate_with_delays_forward
from hbvjax.solve.delays.past import POWERS
from hbvjax.solve.options import MAX_STEPS, Scheme, SolverOptions
from hbvjax.structure.delays import history_varies
from hbvjax.structure.kind import Kind

from .base import Problem, Solution, require_known_jumps
from .ode import solver_inputs, stepper_for
from .stop_times import StopTimes

# The fewest steps, and the numbers that more may fill. Every solve has to clear that room.
_KEPT = {
    Scheme.TRIAL: (1000, 2**16),
    Scheme.EXPLICIT: (2000, 2**17),
    Scheme.IMPLICIT: (4000, 2**20),
}
_DRIFT = 30  # tolerances, of a compartment's peak
_MOST_KEPT = 200_000


class ConstantDelays:
    """Each member takes its own steps, lands on its breakpoints, and keeps its dense output."""

    def handles(self, problem: Problem, options: SolverOptions) -> bool:
        return problem.kind is Kind.DELAY

    def solve(self, problem: Problem, options: SolverOptions, forward_only: bool) -> Solution:
        require_known_jumps(problem)
        if options.method is Scheme.DIFFRAX:
            raise InputError('A diffrax solver keeps no past for delays. Use solver="auto".')
        merged = with_breakpoints(problem.members, problem.times, problem.delays)
        stops = StopTimes(merged.times, merged.outputs)
        start = solver_inputs(problem, options, stops, True)
        varies = history_varies(problem.members.first)
        tile = dataclasses.replace(
            start.tile, delays=problem.delays, lags=merged.lags, has_history=varies
        )
        kept = _kept_steps(problem, options)
        stepper = dataclasses.replace(stepper_for(options), recorded_steps=2 * kept)
        run = integrate_with_delays_forward if forward_only else integrate_with_delays
        found = run(stepper, start._replace(tile=tile))
        states = stops.at_outputs(found.states)
        # A class that a delay empties is a difference of two integrals, and keeps their errors.
        drift = _DRIFT * start.tolerances.rtol * cast(Array, found.peak)
        return Solution(
            states, found.status, found.reached, diagnostics=found.diagnostics, drift=drift
        )


def _kept_steps(problem: Problem, options: SolverOptions) -> int:
    """Choose how many steps of the past to keep: more where they are cheap, as in one solve."""
    fewest, numbers = _KEPT[options.method]
    usual = max(fewest, numbers // (POWERS * problem.initial.size))
    return min(options.max_steps or min(usual, MAX_STEPS), _MOST_KEPT)
