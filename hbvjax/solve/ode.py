"""The two back ends for ordinary differential equations."""

import jax.numpy as jnp

from hbvjax.model.events import stated_max_step

from .backend import Problem, Solution
from .engine.field import Start, Tile
from .engine.integrate import integrate, integrate_forward
from .engine.rodas import Rodas5P
from .engine.stepper import Stepper
from .engine.tsit5 import Tsit5
from .knots import Knots, knots_of
from .options import MAX_STEPS, MOST_RECORDED_STEPS, RECORDED_STEPS, Scheme, SolverOptions
from .search.integrate import search, search_forward
from .tolerances import tolerances_of


class SharedSteps:
    """One `diffeqsolve` for the tile, for a model whose jumps all have known times."""

    def handles(self, problem: Problem, options: SolverOptions) -> bool:
        return not problem.timing.needs_search

    def solve(self, problem: Problem, options: SolverOptions, forward_only: bool) -> Solution:
        has_jumps = problem.timing.has_jumps
        knots = knots_of(problem.members, problem.times, problem.integrands, has_jumps)
        run = integrate_forward if forward_only else integrate
        found = run(_stepper(options), _start(problem, options, knots, has_jumps))
        states = knots.at_outputs(found.states)
        return Solution(states, found.status, found.reached, findings=found.findings)


class LocatedEvents:
    """Each member takes its own steps, and stops at each switch or event as it finds it."""

    def handles(self, problem: Problem, options: SolverOptions) -> bool:
        return problem.timing.needs_search

    def solve(self, problem: Problem, options: SolverOptions, forward_only: bool) -> Solution:
        run = search_forward if forward_only else search
        found = run(_stepper(options), _start(problem, options, Knots(problem.times, None), False))
        states, rows = found.states[1:], problem.timing.rows
        names = sorted(problem.timing.events.parameters)
        held = {name: states[:, rows + place] for place, name in enumerate(names)}
        return Solution(
            states[:, :rows], found.status, found.reached, held, found.findings, found.switching
        )


def _stepper(options: SolverOptions) -> Stepper:
    given = options.max_steps
    limits = (given, min(2 * given, MOST_RECORDED_STEPS)) if given else (MAX_STEPS, RECORDED_STEPS)
    if options.method is Scheme.IMPLICIT:
        return Rodas5P(*limits)
    return Tsit5(*limits, gives_up_if_stiff=options.method is Scheme.TRIAL)


def _start(problem: Problem, options: SolverOptions, knots: Knots, has_jumps: bool) -> Start:
    model, initial = problem.members.model, problem.initial
    longest = stated_max_step(model) if options.max_step is None else options.max_step
    tile = Tile(
        model=model,
        values=problem.members.values,
        knots=knots.times,
        integrands=problem.integrands,
        has_jumps=has_jumps,
        has_pulses=problem.timing.has_pulses,
        has_waves=problem.timing.has_waves,
        max_step=None if longest is None else jnp.asarray(longest, float),
        earlier=problem.earlier,
        counted=problem.counted,
        restarts=knots.are_outputs if problem.counted else None,
        jumps=1 - knots.are_outputs if has_jumps else None,
        is_differentiated=problem.is_differentiated,
    )
    y0 = jnp.concatenate([initial, jnp.zeros((len(problem.integrands), initial.shape[1]))])
    return Start(tile, y0, tolerances_of(options, initial))
