"""Solving a control problem: the choice of method, and the rounds that refine the answer."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from hbvjax.common.arrays import item
from hbvjax.common.errors import choose
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.model.dynamics import noise_left_out
from hbvjax.model.model import Model
from hbvjax.runtime.closures import closure_converted
from hbvjax.runtime.eager import TracedResult, holds_tracers
from hbvjax.runtime.progress import with_bar

from .adjoint import ADJOINT_TOLERANCE
from .bounds import next_bounds, with_finite_bounds
from .discretisation.grid import Grid
from .discretisation.nodes import MOST_INTERVALS, make_grid
from .envelope import objective_change, untraced_problem
from .methods.base import ControlMethod
from .methods.direct import Direct
from .methods.sweep import Sweep
from .outcome import Case, ControlOutcome, first_case, outcomes
from .problem import ControlProblem, as_problem, box, checked_use
from .result import (
    FEASIBLE,
    SWITCH_TOLERANCE,
    ControlSolution,
    is_converged,
    solution_of,
    violations,
)

Methods = ControlMethod | str | Sequence[ControlMethod]

METHODS: dict[str, tuple[type[Sweep | Direct], ...]] = {
    "auto": (Sweep, Direct),
    "sweep": (Sweep,),
    "direct": (Direct,),
}
_REFINEMENTS = 2
_WIDENINGS = 9
_TIGHTENINGS = 3


class Task(NamedTuple):
    """One problem of a batch: the batch's own, with its terminal limits eased by `slack`."""

    problem: ControlProblem
    use: tuple[str, ...]
    slack: np.ndarray | float = 0.0


class _MethodOutcome(NamedTuple):
    method: ControlMethod
    found: ControlOutcome
    notes: tuple[Notice, ...] = ()


def _methods(given: Methods, problem: ControlProblem) -> Sequence[ControlMethod]:
    if isinstance(given, ControlMethod):
        return [given]
    methods = (
        [kind() for kind in choose(given, METHODS, "method")] if isinstance(given, str) else given
    )
    # A sweep sees one time at once, and a limit on the state ties all the earlier ones together.
    return methods[-1:] if problem.constraints else methods


def _run(method: ControlMethod, grid: Grid, cases: Sequence[Case]) -> list[ControlOutcome]:
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *cases)
    found = outcomes(method, grid, stacked)
    return [item(found, index) for index in range(len(cases))]


def _tightened(case: Case, found: ControlOutcome) -> Case:
    """Carry on from an outcome, with each node's limit lowered by what is broken beside it."""
    multipliers, broken = found.optimum.next, np.maximum(found.excess_along, 0.0)
    beside = np.maximum(np.pad(broken, ((1, 0), (0, 0))), np.pad(broken, ((0, 1), (0, 0))))
    beside[0] = 0.0  # no control can move the first state
    along = multipliers.along._replace(
        slack=multipliers.along.slack - beside * found.optimum.multipliers_converged
    )
    return Case(case.box, found.optimum.controls, multipliers._replace(along=along))


def _run_within_limits(
    method: ControlMethod, grid: Grid, cases: Sequence[Case]
) -> list[ControlOutcome]:
    """Optimise, tightening the limits at the nodes wherever the path exceeds them between."""

    def bulges(found: ControlOutcome) -> bool:
        broken, sizes = violations(grid, found)
        return bool(found.optimum.multipliers_converged and (broken > FEASIBLE / 3 * sizes).any())

    found = _run(method, grid, cases)
    for _ in range(_TIGHTENINGS if grid.problem.constraints else 0):
        if not any(map(bulges, found)):
            break
        again = _run(method, grid, list(map(_tightened, cases, found)))
        found = [
            _adding(new, old) if bulges(old) else old for new, old in zip(again, found, strict=True)
        ]
    return found


def _adding(new: ControlOutcome, old: ControlOutcome) -> ControlOutcome:
    iterations = new.optimum.iterations + old.optimum.iterations
    return new._replace(optimum=new.optimum._replace(iterations=iterations))


def _attempts(
    methods: Sequence[ControlMethod], grid: Grid, tasks: Sequence[Task]
) -> list[_MethodOutcome]:
    """Run the methods in turn, each on the tasks on which those before it failed."""
    cases = [first_case(grid, box(grid.problem, task.use), task.slack) for task in tasks]
    attempts = [
        _MethodOutcome(methods[0], found) for found in _run_within_limits(methods[0], grid, cases)
    ]
    for method in methods[1:]:
        failed = [i for i, one in enumerate(attempts) if tasks[i].use and _may_improve(one)]
        retried = _run_within_limits(method, grid, [cases[i] for i in failed]) if failed else []
        for index, found in zip(failed, retried, strict=True):
            old = attempts[index]
            text = f"The {old.method.name} did not converge, so the {method.name} method was used."
            if is_converged(method, found) or not old.found.residual < found.residual:
                attempts[index] = _MethodOutcome(
                    method, found, (Notice(Code.METHOD_CHANGED, text),)
                )
    return attempts


def _may_improve(attempt: _MethodOutcome) -> bool:
    found = attempt.found
    return not (is_converged(attempt.method, found) or _is_hopeless(found))


def _is_hopeless(found: ControlOutcome) -> bool:
    """Whether neither another method nor a finer grid would help."""
    return bool(found.optimum.is_stuck or found.switch_error > SWITCH_TOLERANCE)


def _is_fine(grid: Grid, found: ControlOutcome) -> bool:
    if _is_hopeless(found):
        return True
    broken, sizes = violations(grid, found)
    errors = [10 * found.grid_error, found.adjoint_error]
    is_kept = not found.optimum.multipliers_converged or (broken <= FEASIBLE * sizes).all()
    return bool(np.max(errors) <= ADJOINT_TOLERANCE and is_kept)


def _refined(
    problem: ControlProblem, tasks: Sequence[Task], method: Methods, intervals: int | None
) -> tuple[Grid, list[_MethodOutcome]]:
    """Solve, widening the substitutes for infinite bounds and refining a default grid as needed."""
    methods, bounded = _methods(method, problem), with_finite_bounds(problem)
    widenings = refinements = 0
    while True:
        grid = make_grid(bounded, intervals, 3**refinements)
        attempts = _attempts(methods, grid, tasks)
        other = next_bounds(problem, bounded, [one.found.optimum.controls for one in attempts])
        can_refine = not intervals and 3 * (len(grid.times) - 1) <= MOST_INTERVALS
        if other is not None and widenings < _WIDENINGS:
            bounded, widenings = other, widenings + 1
        elif (
            can_refine
            and refinements < _REFINEMENTS
            and not all(_is_fine(grid, one.found) for one in attempts)
        ):
            refinements += 1
        else:
            return grid, attempts


def _solution(grid: Grid, task: Task, attempt: _MethodOutcome) -> ControlSolution:
    solution = solution_of(grid, task.problem, task.use, attempt.method, attempt.found)
    of_noise = noise_left_out(task.problem.model, "This control", "")
    return dataclasses.replace(solution, warnings=(*solution.warnings, *attempt.notes, *of_noise))


def solve_tasks(
    problem: ControlProblem, tasks: Sequence[Task], method: Methods, intervals: int | None
) -> list[ControlSolution]:
    grid, attempts = _refined(problem, tasks, method, intervals)
    return [_solution(grid, task, one) for task, one in zip(tasks, attempts, strict=True)]


def _differentiated(
    problem: ControlProblem, use: tuple[str, ...], method: Methods, intervals: int | None
) -> TracedResult:
    task = Task(untraced_problem(problem), use)
    with jax.core.eval_context():
        grid, (attempt,) = _refined(task.problem, [task], method, intervals)
        solution = _solution(grid, task, attempt)
    warn(solution.warnings)
    change = objective_change(problem, use, grid, attempt.found)
    objective = solution.objective + change * (np.nan if _is_hopeless(attempt.found) else 1.0)
    parts = {name: getattr(solution, name) for name in ("converged", "feasible", "residual")}
    return TracedResult({"objective": objective, **parts}, "optimal_control")


@with_bar("Optimising")
def optimal_control(
    problem: ControlProblem | Model,
    method: Methods = "auto",
    *,
    use: Iterable[str] | None = None,
    intervals: int | None = None,
) -> ControlSolution:
    """Return the optimal controls.

    Under `grad` or `jacfwd`, the `objective` has its derivative by the envelope theorem.

    Args:
        problem: A `ControlProblem`, or a model, which stands for its own default problem.
        method: `Sweep` or `Direct`, or for its default settings "sweep" or "direct". "auto" tries
            the sweep and then, if that fails, the direct method, as a list of the two does. With
            constraints at all times it takes the direct method at once.
        use: The controls to optimise; by default, all. The rest stay at their parameters' values.
        intervals: The size of the grid in time. By default it suits the model's fastest rate,
            and is refined while it proves too coarse.

    Returns:
        The `controls`, `values` and `costates` at the times `t`, the `objective`, whether it
        `converged`, and for each of the `constraints` its `violation` and `multiplier`.
    """
    problem = as_problem(problem)
    used = checked_use(problem, use)
    if holds_tracers(problem):
        traced = _differentiated(closure_converted(problem), used, method, intervals)
        return cast(ControlSolution, traced)
    with jax.core.eval_context():
        (solution,) = solve_tasks(problem, [Task(problem, used)], method, intervals)
    warn(solution.warnings)
    return solution
