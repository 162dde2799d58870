"""One trajectory."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from hbvjax.common.arrays import AnyArray, is_traced, is_tracing, item
from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import initial_numbers
from hbvjax.model.groups import Groups, groups_of
from hbvjax.model.model import Model
from hbvjax.model.quantities import Named, Quantity, counted_flows, quantity
from hbvjax.model.vocabulary import vocabulary
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

from .course import Course, course_of, has_sunk, lost_in_noise, negatives
from .failures import failure, idle_triggers
from .observing import Flux
from .solver import (
    MAX_STEPS,
    RELATIVE_ONLY,
    Scheme,
    Solver,
    checked_solver,
    solve_as_needed,
    usual_atol,
)
from .tile import Solved, solve_tile, undefined_unless

MAX_TIMES = 2_000_000

Outputs: TypeAlias = str | Iterable[str] | Mapping[str, str | Quantity]


class Trajectory(eqx.Module, Tabular):
    """Compartments and definitions by name. Under `jit`, a failure is NaN with `ok` False."""

    t: Float[AnyArray, " times"]
    names: tuple[str, ...] = eqx.field(static=True)
    _rows: Float[Array, "names times"]
    ok: Bool[Array, ""]
    time_unit: str = eqx.field(static=True)
    warnings: tuple[Notice, ...] = eqx.field(static=True)
    solver: Scheme = eqx.field(static=True)
    _groups: Groups = eqx.field(static=True, default=Groups())

    @property
    def values(self) -> dict[str, Float[Array, " times"]]:
        return {name: self._rows[..., i, :] for i, name in enumerate(self.names)}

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
def _solve_one(model: Model, times: Array, solver: Solver, outputs: tuple[Quantity, ...]) -> Solved:
    return item(solve_tile(model, {}, times, solver, outputs), 0)


def _followed(
    model: Model, times: AnyArray, solver: Solver, outputs: tuple[Quantity, ...]
) -> tuple[Course, Scheme]:
    """Solved again to a relative tolerance alone, if a compartment sinks to the usual `atol`.

    Between epidemics the infected can fall far below it. Noise would then decide when they return,
    or turn them negative and make the solve fail.
    """

    def solve(times: AnyArray, solver: Solver) -> Solved:
        return jax.device_get(_solve_one(model, times, solver, outputs))

    is_usual = solver.atol is None
    if is_usual:  # as a number, so that both solves share their program
        solver = replace(solver, atol=usual_atol(solver.rtol, initial_numbers(model)))
    solved, scheme = solve_as_needed(lambda method: solve(times, method), solver)
    if solver.scheme is Scheme.AUTO:  # whichever has just been compiled
        solver = solver.using(Scheme.TRIAL if scheme is Scheme.EXPLICIT else scheme)
    course = course_of(model, solved, times, solve, solver)
    if is_usual and (not course.is_whole or has_sunk(course)):
        finer = replace(solver, atol=np.float64(RELATIVE_ONLY))
        if (again := solve(times, finer)).ok:
            again = again._replace(noise=solved.noise)  # rounding in the totals remains
            course = course_of(model, again, times, solve, finer)
    return course, scheme


def simulate(
    model: Model,
    times: ArrayLike | None = None,
    *,
    outputs: Outputs | None = None,
    solver: str = "auto",
    rtol: float = 1e-8,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    max_step: float | None = None,
) -> Trajectory:
    """Solve the model from its start, and return its values at `times`.

    A failed solve raises `ComputationError`, and a compartment that turns negative gives a
    `ModelWarning`.

    Args:
        model: The model.
        times: Times on the model's clock, in order. By default, 201 across its span.
        outputs: Names or expressions, or a dictionary that gives names to expressions or to
            functions of (t, x). By default, every compartment and definition.
        solver: "explicit", "implicit" for a stiff model, or "auto", which finds out. Under `jit`
            or `grad`, "auto" compiles both, so naming one saves time there.
        rtol: The relative tolerance of each step.
        atol: The absolute tolerance. By default it follows the smallest initial compartment,
            and outside `jit` a compartment that sinks to it is solved to `rtol` alone.
        max_steps: Give up after this many steps, besides those that end on an output time.
        max_step: The longest step, in the model's unit of time. By default, the model's own.

    Returns:
        The times `t`, `values` by name, and the `solver` that ran.
    """
    times = checked_times(model, times)
    wanted = checked_outputs(model, outputs)
    quantities = tuple(wanted.values())
    method = checked_solver(solver, rtol, atol, max_steps, max_step)
    if is_traced((model, times, method)) or is_tracing():
        solved = _solve_one(model, times, method, quantities)
        rows = jnp.where(solved.ok, solved.outputs, jnp.nan) + undefined_unless(solved.ok, model)
        return Trajectory(times, tuple(wanted), rows, solved.ok, model.time_unit, (), method.scheme)

    course, scheme = _followed(model, times, method, quantities)
    solved = course.solved
    if not solved.ok:
        fluxes = tuple(map(Flux, counted_flows(quantities)))
        raise failure(
            model, float(solved.reached), scheme, bool(solved.stiff), solved.trouble, fluxes
        )
    notes = negatives(model, course) + idle_triggers(model)
    if atol is None:
        notes += lost_in_noise(model, course)
    undefined = [n for n, row in zip(wanted, solved.outputs, strict=True) if np.isnan(row).any()]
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
        model.time_unit,
        tuple(notes),
        scheme,
        groups_of(model),
    )


def proves_stiff(model: Model, times: np.ndarray, outputs: Outputs, solver: Solver) -> bool:
    """Whether "auto" would turn to the implicit solver, found without compiling that."""
    quantities = tuple(checked_outputs(model, outputs).values())
    return bool(_solve_one(model, times, solver.using(Scheme.TRIAL), quantities).stiff)
