"""A solved control problem, and the verdict on it."""

from dataclasses import dataclass

import numpy as np

from hbvjax.common.errors import listing
from hbvjax.common.notices import Code, Notice, as_notice
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.vocabulary import vocabulary
from hbvjax.solve.failures import solve_error, solve_notices
from hbvjax.solve.status import Status

from .adjoint import ADJOINT_TOLERANCE
from .bounds import on_finite_bound
from .discretisation.grid import Grid
from .methods.base import ControlMethod
from .outcome import ControlOutcome
from .problem import ControlProblem

FEASIBLE = 1e-5  # of a limit's size
SWITCH_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Limit:
    """How a constraint came out. `violation` is the most by which it is broken, in its own unit.

    `multiplier` is the fall in the objective for each unit by which it is eased: at all times, for
    one that holds at all times. For an equality, that is for each unit added to its right side.
    `margin` is the least room that is left, and is negative if the constraint is broken.
    """

    text: str
    violation: float
    multiplier: float
    margin: float
    kept: bool


@dataclass(frozen=True)
class ControlSolution(Tabular):
    """The optimal controls, which are linear between the times `t`, and their trajectory.

    `residual` is the integral of H - min H, relative to the objective. `control_cost` is the part
    of the running cost that would vanish with the controls at zero. `infections` is the integral of
    the infection flows, discounted as the costs are. `multipliers` has, for each constraint at all
    times, its multiplier for each unit of time.
    """

    problem: ControlProblem
    use: tuple[str, ...]
    method: str
    objective: float
    converged: bool
    residual: float
    iterations: int
    adjoint_error: float
    t: np.ndarray
    controls: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    costates: dict[str, np.ndarray]
    control_cost: float
    infections: float
    warnings: tuple[Notice, ...]
    constraints: tuple[Limit, ...]
    multipliers: dict[str, np.ndarray]

    @property
    def feasible(self) -> bool:
        return all(limit.kept for limit in self.constraints)

    def to_frame(self) -> Frame:
        costates = {f"lambda_{name}": path for name, path in self.costates.items()}
        costates |= {f"multiplier of {text}": path for text, path in self.multipliers.items()}
        columns = [("t", self.t), *self.controls.items(), *self.values.items(), *costates.items()]
        return frame(
            np.column_stack([c for _, c in columns]), columns=[name for name, _ in columns]
        )


def violations(grid: Grid, found: ControlOutcome) -> tuple[np.ndarray, np.ndarray]:
    """Return each constraint's violation and size, with the path constraints first."""
    along, at_end, _ = found.optimum.next
    final = found.excess_at_end - at_end.slack
    excess = np.append(found.excess_along.max(0), np.where(grid.equalities, abs(final), final))
    return excess, np.append(along.size[0], at_end.size)


def is_converged(method: ControlMethod, found: ControlOutcome) -> bool:
    return bool(found.residual <= method.tolerance and found.optimum.multipliers_converged)


def _limits(grid: Grid, problem: ControlProblem, found: ControlOutcome) -> tuple[Limit, ...]:
    along, at_end, _ = found.optimum.next
    over_time = np.trapezoid(along.multiplier, grid.times, axis=0) / problem.horizon
    broken, sizes = violations(grid, found)
    values = np.append(over_time, at_end.multiplier) / sizes * float(found.needed_share)
    kept = broken <= FEASIBLE * sizes
    # Where the limits cannot be met, a multiplier is only the penalty that was reached.
    values = np.where(kept.all(), values, np.nan)
    texts = problem.constraints + problem.terminal_constraints
    columns = (np.maximum(broken, 0.0), values, -broken, kept)
    return tuple(map(Limit, texts, *(column.tolist() for column in columns)))


def _faults(
    grid: Grid,
    problem: ControlProblem,
    method: ControlMethod,
    found: ControlOutcome,
    limits: tuple[Limit, ...],
) -> list[Notice]:
    """List what keeps the result from being called converged."""
    notes, broken = [], [f"{one.text} by {one.violation:.3g}" for one in limits if not one.kept]
    if broken and found.optimum.is_stuck:
        text = (
            "The constraints are infeasible: no controls within their bounds were found that keep "
            f"them. The nearest, which are given, break {listing(broken)}. Ease a limit, or widen "
            "the bounds."
        )
        return [Notice(Code.INFEASIBLE, text)]
    if not is_converged(method, found):
        state = f"the residual is {found.residual:.1e}, above {method.tolerance:g}"
        if found.residual <= method.tolerance:
            state = "the multipliers of the constraints have not settled"
        text = (
            f"The {method.name} method did not converge: after {found.optimum.iterations} "
            f"iterations {state}. Allow more iterations, try the other method, or add a small "
            "quadratic cost if the cost is linear."
        )
        notes.append(Notice(Code.NOT_CONVERGED, text))
    elif broken:
        text = f"Between the grid's nodes, the result breaks {listing(broken)}. Use more intervals."
        notes.append(Notice(Code.GRID_TOO_COARSE, text))
    if not found.switch_error <= SWITCH_TOLERANCE:
        text = (
            "The path crosses a switch on the state, whose movement the costates leave out, so "
            "these controls are not the optimum. Smooth the switch, as with tanh."
        )
        notes.append(Notice(Code.SWITCH_NOT_DIFFERENTIATED, text))
    reaching = on_finite_bound(problem, grid.problem, found.optimum.controls)
    if names := [name for name, far in zip(problem.controls, reaching, strict=True) if far]:
        text = (
            f"The objective goes on falling as {listing(names)} grows, so there seems to be no "
            "optimum. Give a finite bound, or a cost that rises faster."
        )
        notes.append(Notice(Code.UNBOUNDED, text))
    return notes


def _accuracy_warnings(grid: Grid, found: ControlOutcome, is_accurate: bool) -> list[Notice]:
    notes, solved = [], found.solved
    if not (is_accurate and found.adjoint_error <= ADJOINT_TOLERANCE):
        text = (
            f"The grid is too coarse: the objective is off by {found.grid_error:.1e} and the "
            f"adjoint error is {found.adjoint_error:.1e}. Use more intervals."
        )
        notes.append(Notice(Code.GRID_TOO_COARSE, text))
    if solved.status <= Status.ACCURACY_LOST:
        return notes + solve_notices(grid.problem.model, solved)
    error = solve_error(grid.problem.model, solved, grid.problem.solver.method)
    notes.append(Notice(Code.INACCURATE_SOLVE, f"These controls could not be checked. {error}"))
    return notes


def solution_of(
    grid: Grid,
    problem: ControlProblem,
    use: tuple[str, ...],
    method: ControlMethod,
    found: ControlOutcome,
) -> ControlSolution:
    """Make the result. `problem` is the user's own, and the grid's has finite bounds."""
    model, solved, along = problem.model, found.solved, found.optimum.next.along
    limits = _limits(grid, problem, found)
    faults = _faults(grid, problem, method, found, limits)
    is_accurate = bool(solved.ok and found.grid_error <= ADJOINT_TOLERANCE)
    notes = [as_notice(problem.note)] if problem.note else []
    names = model.compartments + vocabulary(model).definitions
    per_time = along.multiplier / along.size / problem.horizon * float(found.needed_share)
    return ControlSolution(
        problem=problem,
        use=use,
        method=method.name,
        objective=float(found.objective) if solved.ok else np.nan,
        converged=is_accurate and not faults,
        residual=float(found.residual),
        iterations=int(found.optimum.iterations),
        adjoint_error=float(found.adjoint_error),
        t=np.asarray(grid.times),
        controls=dict(zip(problem.controls, np.asarray(found.optimum.controls).T, strict=True)),
        values=dict(zip(names, np.where(solved.ok, solved.outputs, np.nan), strict=True)),
        costates=dict(zip(model.compartments, np.asarray(found.costates).T, strict=False)),
        control_cost=float(found.integrals.control_cost),
        infections=float(found.integrals.infections),
        warnings=(*notes, *faults, *_accuracy_warnings(grid, found, is_accurate)),
        constraints=limits,
        multipliers=dict(zip(problem.constraints, np.asarray(per_time).T, strict=True)),
    )
