"""The back end for constant delays."""

import dataclasses

from hbvjax.common.errors import InputError
from hbvjax.solve.delays.breakpoints import with_breakpoints
from hbvjax.solve.delays.integrate import integrate_with_delays, integrate_with_delays_forward
from hbvjax.solve.options import Scheme, SolverOptions
from hbvjax.structure.delays import history_varies
from hbvjax.structure.kind import Kind

from .base import Problem, Solution, require_known_jumps
from .ode import solver_inputs, stepper_for
from .stop_times import StopTimes

# Steps, besides those that end on a stop time. Every solve sets aside room for them.
_KEPT = {Scheme.TRIAL: 1000, Scheme.EXPLICIT: 2000, Scheme.IMPLICIT: 4000}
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
        kept = min(options.max_steps or _KEPT[options.method], _MOST_KEPT)
        stepper = dataclasses.replace(stepper_for(options), recorded_steps=2 * kept)
        run = integrate_with_delays_forward if forward_only else integrate_with_delays
        found = run(stepper, start._replace(tile=tile))
        states = stops.at_outputs(found.states)
        return Solution(states, found.status, found.reached, diagnostics=found.diagnostics)
