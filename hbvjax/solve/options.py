"""The solver's policy: the method, the tolerances and the limits, with their defaults."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Protocol, TypeAlias, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import ScalarLike

from hbvjax.common.arrays import AnyArray, is_traced
from hbvjax.common.errors import InputError, require_count, require_known
from hbvjax.common.notices import Verdict

RTOL = 1e-8
RTOL_FOR_MANY = 1e-6  # of a batch or a fit that is given only the name of its method
MAX_STEPS = 100_000
STEPS_TO_STEADY_STATE = 10_000  # a cycle would use up any number, in every solve of a fit
RECORDED_STEPS = 30_000  # for reverse mode, which sets aside room for them in every solve
MOST_RECORDED_STEPS = 10_000_000  # so that a limit meant as "none" does not use up the memory


class Scheme(Verdict):
    EXPLICIT = "explicit"
    IMPLICIT = "implicit"
    AUTO = "auto"  # a trial, and then the implicit method for the members that it gave up on
    TRIAL = "trial"  # the explicit method, giving up on a stiff tile. Users do not choose this


class SolverOptions(eqx.Module):
    """How to solve a model. Give it as `solver=`, wherever the name of a method is taken.

    Args:
        method: "explicit", "implicit" for a stiff model, or "auto", which finds out. Under `jit`
            or `grad`, "auto" compiles both, so naming one saves time there.
        rtol: The error that one step may make, relative to each compartment's own size.
        atol: An error that is always acceptable. By default there is none, and a compartment is
            followed however far it falls. Give one to save steps where small values do not matter.
        max_steps: Give up after this many steps, besides those that end on an output time. By
            default 100,000, of which `grad` can keep 30,000; else it can keep twice this number,
            up to ten million.
        max_step: The longest step, in the model's unit of time. By default, the model's own.
    """

    method: Scheme = eqx.field(static=True)
    rtol: ScalarLike
    atol: ScalarLike | None
    max_steps: int | None = eqx.field(static=True)
    max_step: ScalarLike | None

    def __init__(
        self,
        method: str = "auto",
        rtol: ScalarLike = RTOL,
        atol: ScalarLike | None = None,
        max_steps: int | None = None,
        max_step: ScalarLike | None = None,
    ):
        if not isinstance(method, str):
            kind = type(method).__name__
            raise InputError(f"The solver must be a method's name or a SolverOptions, not {kind}.")
        if method is not Scheme.TRIAL:
            require_known(method, (Scheme.AUTO, Scheme.EXPLICIT, Scheme.IMPLICIT), "solver")
        if max_steps is not None:
            require_count("max_steps", max_steps)
        self.method, self.max_steps = Scheme(method), max_steps and int(max_steps)
        self.rtol = _number("rtol", rtol, lambda x: 1e-14 <= x < 1, "lie between 1e-14 and 1")
        self.atol = None if atol is None else _number("atol", atol, lambda x: x > 0, "be positive")
        self.max_step = None
        if max_step is not None:
            rule = "be a positive length of time"
            self.max_step = _number("max_step", max_step, lambda x: x > 0, rule)


Solver: TypeAlias = str | SolverOptions


def _number(
    name: str, value: ScalarLike, is_valid: Callable[[float], bool], rule: str
) -> ScalarLike:
    """As a float64 leaf, so that another value never means another compilation."""
    if is_traced(value):
        return np.float64(1) * value
    if not isinstance(value, numbers.Real) and getattr(value, "shape", None) != ():
        raise InputError(f"{name} must be one number, not {value!r}.")
    if not is_valid(number := float(np.asarray(value))):
        raise InputError(f"{name} must {rule}, not {number:g}.")
    return np.float64(number)


def solver_options(solver: Solver, usual_rtol: float = RTOL, **given: object) -> SolverOptions:
    """The options that `solver=` stands for, with any of the `given` that are not None."""
    options = solver if isinstance(solver, SolverOptions) else SolverOptions(solver, usual_rtol)
    changes = {name: value for name, value in given.items() if value is not None}
    return dataclasses.replace(options, **changes) if changes else options  # type: ignore[arg-type]


def with_method(options: SolverOptions, method: Scheme) -> SolverOptions:
    return dataclasses.replace(options, method=method)


def with_error_times(options: SolverOptions, factor: float) -> SolverOptions:
    """The options with both tolerances scaled, by which to check a result."""
    rtol = np.clip(factor * np.asarray(options.rtol), 1e-14, 0.1)
    atol = None if options.atol is None else factor * options.atol
    return dataclasses.replace(options, rtol=rtol, atol=atol)


def as_arguments(options: SolverOptions) -> dict[str, object]:
    """The options as plain keyword arguments, without those that are not set."""
    values = {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}
    return {"solver": values.pop("method").value} | {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in values.items()
        if value is not None
    }


class _MayBeStiff(Protocol):
    @property
    def stiff(self) -> AnyArray: ...


Solution = TypeVar("Solution", bound=_MayBeStiff)


def solve_as_needed(
    solve: Callable[[SolverOptions], Solution], options: SolverOptions
) -> tuple[Solution, Scheme]:
    """The solution and the method that gave it, for values that are not being traced.

    Under `jit`, "auto" has to compile both methods. Here a model that is not stiff is spared that.
    """
    if options.method is not Scheme.AUTO:
        return solve(options), options.method
    tried = solve(with_method(options, Scheme.TRIAL))
    stiff = np.asarray(tried.stiff)
    if not stiff.any():
        return tried, Scheme.EXPLICIT
    method = Scheme.IMPLICIT if stiff.all() else Scheme.AUTO
    return solve(with_method(options, method)), method
