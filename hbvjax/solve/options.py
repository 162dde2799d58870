"""The solver's policy: the method, the tolerances and the limits, with their defaults."""

import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias, TypeVar, Union

import equinox as eqx
import numpy as np
from jaxtyping import ScalarLike

from hbvjax.common.arrays import AnyArray, Partitioned, is_traced
from hbvjax.common.errors import InputError, require_count, require_known
from hbvjax.common.notices import Verdict
from hbvjax.runtime.closures import with_fields

if TYPE_CHECKING:
    import diffrax

RTOL = 1e-8
RTOL_FOR_MANY = 1e-6  # of a batch or a fit that is given only the name of its method
MAX_STEPS = 100_000
STEPS_TO_STEADY_STATE = 10_000  # a cycle would use up any number, in every solve of a fit
RECORDED_STEPS = 30_000  # for reverse mode, which sets aside room for them in every solve
MOST_RECORDED_STEPS = 10_000_000  # so that a limit meant as "none" does not use up the memory

_COARSE_RTOL, _COARSE_DEPTH = 1e-3, 1e-20
_PLAIN = ("method", "rtol", "atol", "max_steps", "max_step")


class Scheme(Verdict):
    EXPLICIT = "explicit"
    IMPLICIT = "implicit"
    AUTO = "auto"  # a trial, and then the implicit method for the members that it gave up on
    TRIAL = "trial"  # the explicit method, giving up on a stiff tile. Users do not choose this
    DIFFRAX = "diffrax"  # a solver of diffrax's, which the user gave as the method


class DiffraxParts(NamedTuple):
    """Arguments of `diffeqsolve`. diffrax is slow to import, so their types are not named here."""

    solver: Any
    stepsize_controller: Any
    adjoint: Any
    dt0: ScalarLike | None


class SolverOptions(eqx.Module):
    """How to solve a model. Give it as `solver=`, wherever the name of a method is taken.

    Args:
        method: "explicit", "implicit" for a stiff model, or "auto", which finds out. Under `jit`
            or `grad`, "auto" compiles both, so naming one saves time there. Or any diffrax solver,
            such as `diffrax.Dopri8()`.
        rtol: The error that one step may make, relative to each compartment's own size.
        atol: An error that is always acceptable. By default there is none, and a compartment is
            followed however far it falls. Give one to save steps where small values do not matter.
        max_steps: Give up after this many steps, besides those that end on an output time. By
            default 100,000, of which `grad` can keep 30,000; else it can keep twice this number,
            up to ten million.
        max_step: The longest step, in the model's unit of time. By default, the model's own.
        stepsize_controller: For a diffrax solver, any of diffrax's controllers, whose tolerances
            then hold. By default, a `PIDController` with the tolerances above, if the solver is
            adaptive.
        adjoint: For a diffrax solver, any of diffrax's adjoints. By default `DirectAdjoint`, which
            offers both forward and reverse mode.
        dt0: For a diffrax solver, the length of the first step, and of all if they are constant.
    """

    method: Scheme = eqx.field(static=True)
    rtol: ScalarLike
    atol: ScalarLike | None
    max_steps: int | None = eqx.field(static=True)
    max_step: ScalarLike | None
    _diffrax: Partitioned[DiffraxParts] | None = eqx.field(repr=False)
    _depth: ScalarLike = eqx.field(repr=False)  # see `depth_of`

    def __init__(
        self,
        method: "str | diffrax.AbstractSolver" = "auto",
        rtol: ScalarLike = RTOL,
        atol: ScalarLike | None = None,
        max_steps: int | None = None,
        max_step: ScalarLike | None = None,
        *,
        stepsize_controller: "diffrax.AbstractStepSizeController | None" = None,
        adjoint: "diffrax.AbstractAdjoint | None" = None,
        dt0: ScalarLike | None = None,
    ):
        parts, self._diffrax = DiffraxParts(method, stepsize_controller, adjoint, dt0), None
        if not isinstance(method, str):
            method, self._diffrax = Scheme.DIFFRAX, Partitioned.of(_checked_parts(parts))
        elif any(one is not None for one in parts[1:]):
            raise InputError(
                "stepsize_controller, adjoint and dt0 go with a diffrax solver. Give one as the "
                "method, such as diffrax.Tsit5()."
            )
        elif method is not Scheme.TRIAL:
            require_known(method, (Scheme.AUTO, Scheme.EXPLICIT, Scheme.IMPLICIT), "solver")
        if max_steps is not None:
            require_count("max_steps", max_steps, is_a_cap=True)
        self.method, self.max_steps = Scheme(method), max_steps and int(max_steps)
        self.rtol = _number("rtol", rtol, lambda x: 1e-14 <= x < 1, "lie between 1e-14 and 1")
        self.atol = None if atol is None else _number("atol", atol, lambda x: x > 0, "be positive")
        self.max_step, self._depth = None, np.float64(0)
        if max_step is not None:
            rule = "be a positive length of time"
            self.max_step = _number("max_step", max_step, lambda x: x > 0, rule)


Solver: TypeAlias = Union[str, SolverOptions, "diffrax.AbstractSolver"]


def _checked_parts(parts: DiffraxParts) -> DiffraxParts:
    import diffrax  # slow to import

    kinds = {
        "solver": diffrax.AbstractSolver,
        "stepsize_controller": diffrax.AbstractStepSizeController | None,
        "adjoint": diffrax.AbstractAdjoint | None,
    }
    for name, kind in kinds.items():
        given = getattr(parts, name)
        if isinstance(given, type) and issubclass(given, kind):
            raise InputError(f"Give the {name} as an object: {given.__name__}(), with brackets.")
        if not isinstance(given, kind):
            others = "a method's name, a SolverOptions or " if name == "solver" else ""
            raise InputError(
                f"The {name} must be {others}one of diffrax's, not {type(given).__name__}."
            )
    if parts.dt0 is None:
        return parts
    return parts._replace(dt0=_number("dt0", parts.dt0, lambda x: x > 0, "be positive"))


def diffrax_parts(options: SolverOptions) -> DiffraxParts:
    """Unpack the diffrax objects from options whose method is `Scheme.DIFFRAX`."""
    assert options._diffrax is not None
    return options._diffrax.value


def replaced(options: SolverOptions, **changes: Any) -> SolverOptions:
    """Copy options with some changed. A diffrax solver stays, unless another method is named."""
    given = {name: getattr(options, name) for name in _PLAIN} | changes
    if given["method"] is Scheme.DIFFRAX:
        parts = diffrax_parts(options)._asdict()
        given |= {"method": parts.pop("solver"), **parts}
    return SolverOptions(**given)


def _number(
    name: str, value: ScalarLike, is_valid: Callable[[float], bool], rule: str
) -> ScalarLike:
    """Validate an option, and make it a float64 leaf so that a new value compiles nothing."""
    if is_traced(value):
        return np.float64(1) * value
    if not isinstance(value, numbers.Real) and getattr(value, "shape", None) != ():
        raise InputError(f"{name} must be one number, not {value!r}.")
    if not is_valid(number := float(np.asarray(value))):
        raise InputError(f"{name} must {rule}, not {number:g}.")
    return np.float64(number)


def solver_options(solver: Solver, usual_rtol: float = RTOL, **given: object) -> SolverOptions:
    """Convert `solver=` to options, overridden by any of `given` that are not None."""
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if not isinstance(solver, SolverOptions):
        return SolverOptions(solver, changes.pop("rtol", usual_rtol), **changes)
    return replaced(solver, **changes) if changes else solver


def with_method(options: SolverOptions, method: Scheme) -> SolverOptions:
    if method is options.method:
        return options
    return with_fields(options, method=Scheme(method), _diffrax=None)


def with_tolerances_scaled(options: SolverOptions, factor: float) -> SolverOptions:
    """Multiply both tolerances by a factor, to check a result by."""
    rtol = np.clip(factor * np.asarray(options.rtol), 1e-14, 0.1)
    atol = None if options.atol is None else factor * options.atol
    return replaced(options, rtol=rtol, atol=atol)


def coarsened(options: SolverOptions) -> SolverOptions:
    """Loosen the options for exploring, in a way that compiles nothing new."""
    rtol = np.maximum(options.rtol, _COARSE_RTOL)
    return with_fields(options, rtol=rtol, _depth=np.float64(_COARSE_DEPTH))


def depth_of(options: SolverOptions) -> ScalarLike:
    """Return the share of the smallest initial value below which nothing is followed."""
    return options._depth


def as_arguments(options: SolverOptions) -> dict[str, object]:
    """Return the options as plain keyword arguments, without those that are not set."""
    if options.method is Scheme.DIFFRAX:
        return {"solver": options}
    values = {name: getattr(options, name) for name in _PLAIN}
    return {"solver": values.pop("method").value} | {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in values.items()
        if value is not None
    }


def as_record(solver: Solver) -> dict[str, object]:
    """Describe `solver=` in plain values, for a reader. diffrax's objects appear as they print."""
    if isinstance(solver, str):
        return {"solver": solver}
    options = solver_options(solver)
    if options.method is not Scheme.DIFFRAX:
        return as_arguments(options)
    parts = diffrax_parts(options)._asdict()
    named = {name: " ".join(str(one).split()) for name, one in parts.items() if one is not None}
    return as_arguments(with_method(options, Scheme.AUTO)) | named


class _MayBeStiff(Protocol):
    @property
    def stiff(self) -> AnyArray: ...


Result = TypeVar("Result", bound=_MayBeStiff)


def solve_as_needed(
    solve: Callable[[SolverOptions], Result], options: SolverOptions
) -> tuple[Result, Scheme]:
    """Solve concrete values, compiling the implicit method only if the explicit one gives up.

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
