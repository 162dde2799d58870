"""One trajectory."""

from collections.abc import Iterable, Mapping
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
from hbvjax.model.groups import Groups, groups_of
from hbvjax.model.model import Model
from hbvjax.model.quantities import Named, Quantity, counted_flows, quantity
from hbvjax.model.vocabulary import vocabulary
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

from .failures import failure, idle_triggers
from .observing import Flux
from .solver import MAX_STEPS, Scheme, Solver, checked_solver, solve_as_needed
from .tile import Solved, solve_tile, undefined_unless

_PROBES = 128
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
        atol: The absolute tolerance. By default it follows the smallest initial compartment.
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

    solved, scheme = solve_as_needed(
        lambda method: jax.device_get(_solve_one(model, times, method, quantities)), method
    )
    if not solved.ok:
        fluxes = tuple(map(Flux, counted_flows(quantities)))
        raise failure(
            model, float(solved.reached), scheme, bool(solved.stiff), solved.trouble, fluxes
        )
    notes = _negatives(model, times, solved, method, scheme, quantities) + idle_triggers(model)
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


def _negatives(
    model: Model,
    times: AnyArray,
    solved: Solved,
    solver: Solver,
    scheme: Scheme,
    outputs: tuple[Quantity, ...],
) -> list[Notice]:
    """Look for negative compartments, between the outputs too when those are far apart."""
    start = model.span[0]
    if np.diff(times, prepend=start).max() > (times[-1] - start) / (_PROBES / 2):
        times = np.linspace(start, times[-1], _PROBES)
        if solver.scheme is Scheme.AUTO:  # whichever has just been compiled
            solver = solver.using(Scheme.TRIAL if scheme is Scheme.EXPLICIT else scheme)
        finer = jax.device_get(_solve_one(model, times, solver, outputs))
        solved = finer._replace(states=np.where(finer.ok, finer.states, 0.0))
    notes = []
    for name, path in zip(model.compartments, solved.states, strict=False):
        below = np.flatnonzero(path < -solved.noise)
        if below.size:
            after, before = below[0], max(below[0] - 1, 0)
            when = np.interp(0.0, path[[after, before]], times[[after, before]])
            text = (
                f"{name} turns negative at t = {when:.6g} and falls to {path.min():.6g}: "
                "more flows out of it than it holds."
            )
            notes.append(Notice(Code.NEGATIVE_COMPARTMENT, text))
    return notes
