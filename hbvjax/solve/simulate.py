"""One trajectory."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from hbvjax.common.arrays import AnyArray, is_traced, is_tracing, item
from hbvjax.common.derivatives import undefined_unless
from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.closures import with_quantities
from hbvjax.model.groups import Groups, groups_of
from hbvjax.model.model import Model
from hbvjax.model.quantities import Named, Quantity, quantity
from hbvjax.model.vocabulary import vocabulary
from hbvjax.runtime.eager import eager
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

from .failures import solve_error, solve_notices, trigger_warnings
from .fractional.cautions import fractional_notices
from .options import Scheme, Solver, SolverOptions, solve_as_needed, solver_options, with_method
from .outputs import integrands_of
from .status import Status
from .tile import Solved, solve_tile

MAX_TIMES = 2_000_000

Outputs: TypeAlias = str | Iterable[str] | Mapping[str, str | Quantity]


class Trajectory(eqx.Module, Tabular):
    """One solution: `values` of compartments and definitions by name, and a `Status`.

    Under `jit` or `grad` nothing can be raised, so where `ok` is False the values are NaN.
    """

    t: Float[AnyArray, " times"]
    names: tuple[str, ...] = eqx.field(static=True)
    _rows: Float[Array, "names times"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    time_unit: str = eqx.field(static=True)
    warnings: tuple[Notice, ...] = eqx.field(static=True)
    solver: Scheme = eqx.field(static=True)
    _groups: Groups = eqx.field(static=True, default=Groups())

    @property
    def values(self) -> dict[str, Float[Array, " times"]]:
        return {name: self._rows[..., i, :] for i, name in enumerate(self.names)}

    @eager()
    def to_frame(self) -> Frame:
        return frame(np.column_stack([self.t, self._rows.T]), columns=["t", *self.names])


def groups_in(path: Trajectory) -> Groups:
    return path._groups


def checked_times(model: Model, times: ArrayLike | None) -> Float[AnyArray, " times"]:
    if times is None:
        return np.linspace(*model.span, 201)
    if is_traced(times):
        return jnp.atleast_1d(jnp.asarray(times, float))
    try:
        given = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        raise InputError(f"The times must be numbers, not {times!r}.") from None
    if given.ndim != 1 or not 0 < given.size <= MAX_TIMES or not np.isfinite(given).all():
        raise InputError(f"The times must be a list of 1 to {MAX_TIMES:,} finite numbers.")
    if (np.diff(given) < 0).any():
        raise InputError("The times must not decrease. Sort them.")
    if given[0] < model.span[0]:
        raise InputError(
            f"The time {given[0]:g} is before the model starts, at {model.span[0]:g}. "
            "Times are on the model's own clock."
        )
    return given


def checked_outputs(model: Model, outputs: Outputs | None) -> dict[str, Quantity]:
    if outputs is None:
        return {name: Named(name) for name in model.compartments + vocabulary(model).definitions}
    if isinstance(outputs, str):
        outputs = [outputs]
    named = (
        outputs
        if isinstance(outputs, Mapping)
        else {text: text for text in groups_of(model).expanded(outputs)}
    )
    return {name: quantity(model, given, incidence=True) for name, given in named.items()}


@program(Effort.LOW_IN_A_COMMAND, static=(3,))
def _solve_one(
    model: Model, times: Array, solver: SolverOptions, outputs: tuple[Quantity, ...]
) -> Solved:
    return item(solve_tile(model, {}, times, solver, outputs), 0)


def simulate(
    model: Model,
    times: ArrayLike | None = None,
    *,
    outputs: Outputs | None = None,
    solver: Solver = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    max_step: float | None = None,
) -> Trajectory:
    """Solve the model from its start, and return its values at `times`.

    A failed solve raises `ComputationError`. A compartment that turns negative, or that is lost
    near zero, gives a `ModelWarning`.

    Args:
        model: The model.
        times: Times on the model's clock, in order. By default, 201 across its span.
        outputs: Names or expressions, or a dictionary that gives names to expressions or to
            functions of (t, x). By default, every compartment and definition.
        solver: A `SolverOptions`, or just its method: "auto", "explicit", "implicit" or any
            diffrax solver.
        rtol: As for `SolverOptions`, whose own it replaces. By default, 1e-8.
        atol: Likewise.
        max_steps: Likewise.
        max_step: Likewise.

    Returns:
        The times `t`, `values` by name, the `status`, and the `solver` that ran.
    """
    times = checked_times(model, times)
    wanted = checked_outputs(model, outputs)
    traced, quantities = with_quantities(model, tuple(wanted.values()))
    options = solver_options(solver, rtol=rtol, atol=atol, max_steps=max_steps, max_step=max_step)
    if is_traced((traced, times, options)) or is_tracing():
        solved = _solve_one(traced, times, options, quantities)
        ok, status, unit = solved.ok, solved.status, model.time_unit
        rows = jnp.where(ok, solved.outputs, jnp.nan) + undefined_unless(ok, traced)
        return Trajectory(times, tuple(wanted), rows, ok, status, unit, (), options.method)

    solved, scheme = solve_as_needed(
        lambda one: jax.device_get(_solve_one(traced, times, one, quantities)), options
    )
    if solved.status > Status.ACCURACY_LOST:
        raise solve_error(model, solved, scheme, integrands_of(quantities, True))
    notes = solve_notices(model, solved) + trigger_warnings(model) + fractional_notices(model)
    is_reached = solved.ok | (times <= solved.reached + 1e-12 * np.abs(times).max())
    solved = solved._replace(outputs=np.where(is_reached, solved.outputs, np.nan))
    undefined = [
        n for n, row in zip(wanted, solved.outputs, strict=True) if np.isnan(row[is_reached]).any()
    ]
    if undefined:
        notes.append(
            Notice(Code.NOT_A_NUMBER, f"Not a number at some times: {listing(undefined)}.")
        )
    warn(notes)
    return Trajectory(
        times,
        tuple(wanted),
        solved.outputs,
        solved.ok,
        solved.status,
        model.time_unit,
        tuple(notes),
        scheme,
        groups_of(model),
    )


def _trial(model: Model, times: np.ndarray, outputs: Outputs, solver: SolverOptions) -> tuple:
    model, quantities = with_quantities(model, tuple(checked_outputs(model, outputs).values()))
    return model, times, with_method(solver, Scheme.TRIAL), quantities


def proves_stiff(model: Model, times: np.ndarray, outputs: Outputs, solver: SolverOptions) -> bool:
    """Whether "auto" would turn to the implicit solver, found without compiling that."""
    return bool(_solve_one(*_trial(model, times, outputs, solver)).stiff)


def prepare_stiffness_test(
    model: Model, times: np.ndarray, outputs: Outputs, solver: SolverOptions
) -> None:
    _solve_one.prepare(*_trial(model, times, outputs, solver))
