"""An optimal control problem: a cost, bounds, constraints and a horizon."""

import math
from collections.abc import Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hbvjax.common.arrays import AnyArray, is_traced, known_value
from hbvjax.common.errors import InputError, require_known
from hbvjax.common.limits import MOST_LENGTHS
from hbvjax.model.base import with_named
from hbvjax.model.closures import with_quantities
from hbvjax.model.model import Model
from hbvjax.model.parameters.info import checked_bounds
from hbvjax.model.parameters.series import Series
from hbvjax.model.quantities import Quantity, quantity
from hbvjax.runtime.closures import closure_converted, with_fields
from hbvjax.solve.options import Solver, SolverOptions, solver_options

from .constraints import Constraint, checked_constraints


class ControlProblem(eqx.Module):
    """Minimise the integral of `cost` over the horizon, plus `terminal_cost` at its end.

    Args:
        model: The model. A control is one of its parameters, allowed to vary in time.
        cost: The running cost, as an expression or a function of (t, x).
        bounds: The least and the greatest value of each control. Either may be infinite.
        horizon: The length of the period of control.
        terminal_cost: The cost of the final state, in either form.
        start: When control begins. By default, at the model's own start.
        discount: The rate at which costs are discounted to `start`.
        note: A caution that is repeated with every result.
        constraints: Limits that hold at all times, such as "I <= 0.05" or "u*S <= 1000".
        terminal_constraints: Limits at the horizon, such as "V <= 0.2", or on an integral over
            it, such as "integral(u*S) <= 0.2". An integral is not discounted.
        solver: As for `simulate`, for the solves that lay out the grid and check the result.
    """

    model: Model
    cost: Quantity = eqx.field(static=True)
    terminal_cost: Quantity = eqx.field(static=True)
    controls: tuple[str, ...] = eqx.field(static=True)
    lower: Float[AnyArray, " controls"]
    upper: Float[AnyArray, " controls"]
    horizon: float
    start: float
    discount: float
    solver: SolverOptions
    note: str = eqx.field(static=True)
    _along: tuple[Constraint, ...] = eqx.field(static=True)
    _at_end: tuple[Constraint, ...] = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        cost: str | Quantity,
        bounds: Mapping[str, tuple[float, float]],
        horizon: float,
        terminal_cost: str | Quantity = "0",
        start: float | None = None,
        discount: float = 0.0,
        note: str = "",
        constraints: Iterable[str] = (),
        terminal_constraints: Iterable[str] = (),
        solver: Solver = "auto",
    ):
        if not bounds:
            raise InputError("A control problem needs bounds for at least one control.")
        model = with_named(model, bounds)
        for name in bounds:
            require_known(name, model.parameters, "control (a control is a parameter)")
            if isinstance(model.parameters[name], Series):
                raise InputError(f"The control '{name}' is a series. Give it a single value.")
        start = model.span[0] if start is None else start
        scalars = (horizon, start, discount)
        known = jax.tree.map(lambda one: known_value(one, "ControlProblem"), (scalars, {**bounds}))
        _check_times(model, *known[0])
        self.model, self.controls, self.note = model, tuple(bounds), note
        self.solver = solver_options(solver)
        self.cost, self.terminal_cost = quantity(model, cost), quantity(model, terminal_cost)
        info = model.parameter_info
        ends = [checked_bounds(name, known[1][name], info[name], finite=False) for name in bounds]
        limits = list(bounds.values())
        self.lower, self.upper = (
            jnp.array(limits, float) if is_traced(limits) else np.array(ends)
        ).T
        self._along = checked_constraints(model, constraints, bounds, at_horizon=False)
        self._at_end = checked_constraints(model, terminal_constraints, bounds, at_horizon=True)
        self.horizon, self.start, self.discount = (
            one if is_traced(one) else np.float64(one) for one in scalars
        )

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of each control."""
        ends: list = [one if is_traced(one) else one.tolist() for one in (self.lower, self.upper)]
        return dict(zip(self.controls, zip(*ends, strict=True), strict=True))

    @property
    def constraints(self) -> tuple[str, ...]:
        """The limits that hold at all times."""
        return tuple(one.text for one in self._along)

    @property
    def terminal_constraints(self) -> tuple[str, ...]:
        """The limits at the horizon, and those on integrals."""
        return tuple(one.text for one in self._at_end)

    def replace(self, **changes: object) -> "ControlProblem":
        """Return the problem with other arguments.

        Args:
            changes: Any arguments of `ControlProblem`, such as `model`, `cost` or `horizon`.
        """
        names = ("model", "cost", "bounds", "horizon", "terminal_cost", "start", "discount", "note")
        others = ("constraints", "terminal_constraints", "solver")
        arguments = {name: getattr(self, name) for name in names + others}
        arguments.update(changes)
        return ControlProblem(**arguments)


def _check_times(model: Model, horizon: float, start: float, discount: float) -> None:
    if not 0 < horizon < math.inf:
        raise InputError(f"The horizon must be a positive length of time, not {horizon:g}.")
    if (end := start + horizon) - model.span[0] > MOST_LENGTHS * (model.span[1] - model.span[0]):
        raise InputError(
            f"Control ends at {end:g}, and the limit is {MOST_LENGTHS:,} times the model's own "
            "span. Shorten the horizon, or give the model a later `end`."
        )
    if not model.span[0] <= start < math.inf:
        raise InputError(f"Control cannot start at {start:g}, before the model does.")
    if not 0 <= discount < math.inf:
        raise InputError(f"The discount rate must be 0 or more, not {discount:g}.")


@closure_converted.register
def _(problem: ControlProblem) -> ControlProblem:
    model, (cost, final) = with_quantities(problem.model, (problem.cost, problem.terminal_cost))
    return with_fields(problem, model=model, cost=cost, terminal_cost=final)


def limits_along(problem: ControlProblem) -> tuple[Constraint, ...]:
    return problem._along


def limits_at_end(problem: ControlProblem) -> tuple[Constraint, ...]:
    return problem._at_end


def integrals_of(problem: ControlProblem) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text for one in problem._at_end for text in one.integrals))


def unconstrained(problem: ControlProblem) -> ControlProblem:
    return problem.replace(constraints=(), terminal_constraints=())


def as_problem(problem: ControlProblem | Model) -> ControlProblem:
    found = problem.control_problem() if isinstance(problem, Model) else problem
    if not isinstance(found, ControlProblem):
        raise InputError("There is nothing to control. Pass a ControlProblem, or a model with one.")
    return found


def checked_use(problem: ControlProblem, use: Iterable[str] | None) -> tuple[str, ...]:
    names = problem.controls if use is None else [use] if isinstance(use, str) else list(use)
    for name in names:
        require_known(name, problem.controls, "control")
    return tuple(name for name in problem.controls if name in names)


def box(problem: ControlProblem, use: tuple[str, ...]) -> np.ndarray:
    """Return each control's two bounds. One that is not used is held at its parameter's value."""
    held = [problem.model.parameters[name] for name in problem.controls]
    return np.where(np.isin(problem.controls, use), [problem.lower, problem.upper], held)
