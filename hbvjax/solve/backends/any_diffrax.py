"""The back end for any diffrax solver: a plain `diffeqsolve` for each member."""

import functools
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hbvjax.common.derivatives import once_differentiable
from hbvjax.common.errors import InputError
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.events import stated_max_step
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.solve.engine.clock import time_inside
from hbvjax.solve.engine.layout import over_members
from hbvjax.solve.members import Members
from hbvjax.solve.options import MAX_STEPS, DiffraxParts, Scheme, SolverOptions, diffrax_parts
from hbvjax.solve.status import Status, StepDiagnostics
from hbvjax.solve.tolerances import Tolerances, tolerances_of
from hbvjax.timing.timing import rates_of

from .base import Problem, Solution
from .stop_times import stop_times_of

_SMALLEST_SHARE = 1e-100  # of an initial value. diffrax squares errors, so less overflows


class AnyDiffraxSolver:
    """The user's solver, step-size controller and adjoint, restarted at each jump."""

    def handles(self, problem: Problem, options: SolverOptions) -> bool:
        return options.method is Scheme.DIFFRAX

    def solve(self, problem: Problem, options: SolverOptions, forward_only: bool) -> Solution:
        if problem.timing.has_unknown_jumps:
            raise InputError(
                "A diffrax solver cannot locate events, or jumps whose times are not known "
                'beforehand. Use solver="auto" for this model.'
            )
        parts, has_jumps = diffrax_parts(options), problem.timing.has_jumps
        if has_jumps and isinstance(parts.stepsize_controller, diffrax.StepTo):
            raise InputError("StepTo cannot step onto this model's jumps. Give a `dt0` instead.")
        model, size = problem.members.model, problem.members.size
        stops = stop_times_of(problem.members, problem.times, problem.integrands, has_jumps)
        tolerances = tolerances_of(options, problem.initial)
        y0 = jnp.concatenate([problem.initial, jnp.zeros((len(problem.integrands), size))])
        times = jnp.broadcast_to(stops.times, (len(stops.times), size))
        inputs = _Inputs(
            problem.members,
            times,
            y0,
            _absolute(tolerances, y0),
            options,
        )
        settings = _Settings(problem.integrands, has_jumps, forward_only, stated_max_step(model))
        found = (_solve_guarded if size > 1 else _solve_all)(settings, inputs)
        states = stops.at_outputs(found.states)
        if problem.counted:
            totals = states[:, -problem.counted :]
            states = states.at[:, -problem.counted :].set(jnp.diff(totals, axis=0, prepend=0.0))
        floor = getattr(parts.stepsize_controller, "atol", inputs.atol)
        diagnostics = _diagnostics(found.states, times, floor, tolerances, len(problem.initial))
        return Solution(states, found.status, found.reached, diagnostics=diagnostics)


class _Settings(NamedTuple):
    integrands: tuple[Quantity, ...]
    has_jumps: bool
    forward_only: bool
    max_step: float | None


class _Inputs(NamedTuple):
    members: Members
    times: Float[Array, "stops members"]
    y0: Float[Array, "rows members"]
    atol: Float[Array, "rows members"]
    options: SolverOptions


class _Result(NamedTuple):
    states: Float[Array, "stops rows *members"]
    status: Float[Array, " *members"]
    reached: Float[Array, " *members"]


def _absolute(tolerances: Tolerances, y0: Array) -> Float[Array, "rows members"]:
    """Choose each absolute tolerance: tiny for what starts above zero, unless one was given."""
    followed = jnp.maximum(tolerances.fine, _SMALLEST_SHARE * jnp.abs(y0))
    return jax.lax.stop_gradient(
        jnp.where(jnp.abs(y0) > tolerances.coarse, followed, tolerances.coarse)
    )


def _completed(
    settings: _Settings, options: SolverOptions, atol: Float[Array, " rows"]
) -> DiffraxParts:
    """Fill in a default for each part of the diffrax call that the user left out."""
    solver, controller, adjoint, dt0 = diffrax_parts(options)
    longest = settings.max_step if options.max_step is None else options.max_step
    if controller is None and isinstance(solver, diffrax.AbstractAdaptiveSolver):
        # The adjoint's own state has other rows, so there one tolerance must serve for all.
        is_shared = isinstance(adjoint, diffrax.BacksolveAdjoint)
        floor = atol.max() if is_shared else atol
        controller = diffrax.PIDController(options.rtol, floor, dtmax=longest)  # type: ignore[arg-type]
    elif isinstance(controller, diffrax.PIDController) and controller.dtmax is None:
        controller = eqx.tree_at(lambda one: one.dtmax, controller, longest, is_leaf=_is_none)
    controller = controller or diffrax.ConstantStepSize()
    if isinstance(controller, diffrax.ConstantStepSize) and dt0 is None:
        if longest is None:
            raise InputError(
                f"{type(solver).__name__} takes steps of one length here. Give that length, as in "
                "SolverOptions(solver, dt0=0.01)."
            )
        dt0 = longest
    # Of diffrax's adjoints, only the direct one offers both modes, and so every order of them.
    adjoint = diffrax.ForwardMode() if settings.forward_only else adjoint or diffrax.DirectAdjoint()
    return DiffraxParts(solver, controller, adjoint, dt0)


def _is_none(value: object) -> bool:
    return value is None


def _rates(
    integrands: tuple[Quantity, ...], t: Array, y: Array, args: tuple[Model, Array, Array]
) -> Array:
    """Evaluate the rates. At a jump, use the side that is being solved."""
    model, first, last = args
    inside = jnp.clip(t, time_inside(first, last, 0.0), time_inside(first, last, 1.0))
    t = t + jax.lax.stop_gradient(inside - t)
    return rates_of(model, integrands, scope(model, t, y[: len(model.compartments)]))


def _diffeqsolve(
    parts: DiffraxParts,
    steps: int,
    integrands: tuple[Quantity, ...],
    model: Model,
    y0: Array,
    times: Array,
) -> tuple[Float[Array, "times-1 rows"], diffrax.RESULTS]:
    try:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(functools.partial(_rates, integrands)),
            t0=times[0],
            t1=times[-1],
            y0=y0,
            args=(model, times[0], times[-1]),
            saveat=diffrax.SaveAt(ts=times[1:]),
            max_steps=steps,
            throw=False,
            **parts._asdict(),
        )
    except (ValueError, RuntimeError, NotImplementedError) as error:
        reason = str(error).strip().splitlines()[0].removesuffix(" Got:")
        raise InputError(f"diffrax cannot solve an ODE with these options: {reason}") from error
    return solution.ys, solution.result


def _backsolve(
    parts: DiffraxParts,
    steps: int,
    integrands: tuple[Quantity, ...],
    model: Model,
    y0: Array,
    times: Array,
) -> tuple[Float[Array, "times-1 rows"], diffrax.RESULTS]:
    """Solve with `BacksolveAdjoint`, adding the derivative in the times, which it lacks."""
    still = jax.lax.stop_gradient(times)
    shifts = once_differentiable(times - still, "BacksolveAdjoint has no second derivatives here.")

    def rates(t: Array, y: Array) -> Array:
        return jax.lax.stop_gradient(_rates(integrands, t, y, (model, still[0], still[-1])))

    y0 = y0 - shifts[0] * rates(still[0], y0)
    ys, result = _diffeqsolve(parts, steps, integrands, model, y0, still)
    return ys + shifts[1:, None] * jax.vmap(rates)(still[1:], ys), result


def _solve_one(
    settings: _Settings, options: SolverOptions, model: Model, times: Array, y0: Array, atol: Array
) -> _Result:
    parts, steps = _completed(settings, options, atol), options.max_steps or MAX_STEPS
    is_backsolve = isinstance(parts.adjoint, diffrax.BacksolveAdjoint)
    solve = functools.partial(
        _backsolve if is_backsolve else _diffeqsolve, parts, steps, settings.integrands, model
    )

    def through(y: Array, times: Array) -> _Result:
        # A member that is not wanted, or has already failed, takes no step.
        is_wanted = jnp.isfinite(y).all()
        times = jnp.where(is_wanted, times, times[0])
        ys, result = solve(jnp.where(is_wanted, y, 1.0), times)
        is_reached = jnp.isfinite(ys).all(1)
        is_out_of_steps = result == diffrax.RESULTS.max_steps_reached
        failure = jnp.where(is_out_of_steps, Status.OUT_OF_STEPS, Status.STEP_TOO_SMALL)
        is_solved = (result == diffrax.RESULTS.successful) & is_reached.all()
        return _Result(
            jnp.where((is_wanted & is_reached)[:, None], ys, jnp.nan),
            jnp.where(is_solved, Status.SOLVED, failure).astype(float),
            jax.lax.stop_gradient(jnp.where(is_wanted & is_reached, times[1:], -jnp.inf).max()),
        )

    def interval(y: Array, ends: Array) -> tuple[Array, _Result]:
        found = through(y, ends)
        return found.states[0], found._replace(states=found.states[0])

    if settings.has_jumps:
        found = jax.lax.scan(interval, y0, jnp.stack([times[:-1], times[1:]], axis=1))[1]
    else:
        found = through(y0, times)
    reached = jnp.maximum(found.reached.max(), jax.lax.stop_gradient(times[0]))
    return _Result(jnp.concatenate([y0[None], found.states]), found.status.max(), reached)


def _solve_all(
    settings: _Settings, inputs: _Inputs, moving: Bool[Array, " members"] | None = None
) -> _Result:
    """Solve every member. One that is not `moving` takes no part in any derivative."""
    members = inputs.members

    def one(
        values: dict[str, Array], times: Array, y0: Array, atol: Array, moves: Array | None
    ) -> _Result:
        own = (with_values(members.model, values), times, y0)
        if moves is not None:
            own = jax.tree.map(lambda a: jnp.where(moves, a, jax.lax.stop_gradient(a)), own)
        options, atol = jax.lax.stop_gradient((inputs.options, atol))
        return _solve_one(settings, options, *own, atol)

    return over_members(
        one, members.size, members.values, inputs.times, inputs.y0, inputs.atol, moving
    )


_solve_guarded = jax.custom_jvp(lambda *both: _solve_all(*both), nondiff_argnums=(0,))


@_solve_guarded.defjvp
def _(
    settings: _Settings, primals: tuple[_Inputs], tangents: tuple[_Inputs]
) -> tuple[_Result, _Result]:
    """Differentiate without the failed members, whose NaN would spoil reverse mode's sums."""
    values_only = settings._replace(forward_only=True)
    solved = _solve_all(values_only, jax.lax.stop_gradient(primals[0])).status == Status.SOLVED
    return jax.jvp(lambda inputs: _solve_all(settings, inputs, solved), primals, tangents)


def _diagnostics(
    states: Float[Array, "stops rows members"],
    times: Float[Array, "stops members"],
    floor: Array,
    tolerances: Tolerances,
    count: int,
) -> StepDiagnostics:
    """Make the diagnostics from the saved times alone, since diffrax hides the steps between."""
    floor = jnp.broadcast_to(floor, states.shape[1:])[:count]
    paths, times = jax.lax.stop_gradient((states[:, :count], times[:, None]))
    was_large = jax.lax.cummax((paths > 1e3 * floor).astype(int)) > 0
    negligible_since = jnp.where(was_large & (jnp.abs(paths) < floor), times, jnp.inf).min(0)
    regrew = ((times > negligible_since) & (jnp.abs(paths) > 1e3 * floor)).any((0, 1)).astype(float)
    lowest = jnp.nanmin(paths, axis=0)
    negative_at = jnp.where(paths < -tolerances.noise, times, jnp.inf).min(0)
    return StepDiagnostics(
        lowest.min(0), lowest, negative_at, negligible_since, regrew, jnp.zeros_like(regrew)
    )
