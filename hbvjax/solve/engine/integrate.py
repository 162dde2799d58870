"""One `diffeqsolve` for a whole tile, with derivatives in both modes."""

import functools
from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import select, zeros_shaped_as
from hbvjax.solve.status import Status, StepDiagnostics, Switching

from .clock import last_clock, real_times
from .field import SolverInputs, vector_field
from .layout import without_failures
from .linear import in_both_modes, linear_map
from .reverse import ForwardPass, pull_back
from .step_control.controller import ControllerState, StepState, Tape, TileController
from .stepper import Stepper, Varied


class Integration(NamedTuple):
    """The result of integrating a tile. It is all floats, as a custom derivative needs."""

    states: Float[Array, "stops rows members"]
    status: Float[Array, " members"]
    reached: Float[Array, " members"]  # the time up to which each member was solved
    diagnostics: StepDiagnostics
    switching: Switching | None = None

    @property
    def alive(self) -> Bool[Array, " members"]:
        return self.status == Status.SOLVED


@functools.partial(jax.jit, static_argnums=(0, 2))
def _solve(stepper: Stepper, start: SolverInputs, taped: bool) -> ControllerState:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(vector_field),
        stepper.solver(),
        t0=0.0,
        t1=last_clock(start.tile.stops),
        dt0=None,
        y0=start.y0,
        args=start.tile,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=TileController(start.tolerances, stepper, taped),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,  # the controller's budget for each member bounds the loop
        throw=False,
    )
    return solution.controller_state


def _outcome(stepper: Stepper, start: SolverInputs, progress: ControllerState) -> Integration:
    control = progress.control
    failure = jnp.where(
        control.steps_used > stepper.max_steps, Status.OUT_OF_STEPS, Status.STEP_TOO_SMALL
    )
    unless_failed = jnp.where(control.is_stiff, Status.STIFF, Status.SOLVED)
    return Integration(
        states=progress.states.reshape(-1, *start.y0.shape),
        status=jnp.where(control.alive, unless_failed, failure).astype(float),
        reached=jax.lax.stop_gradient(real_times(start.tile.stops, control.reached)),
        diagnostics=control.monitor.diagnostics,
    )


class _Attempt(NamedTuple):
    found: Integration
    tape: Tape
    wanted: Bool[Array, " members"]  # in the next attempt
    again: Bool[Array, ""]


@functools.partial(jax.jit, static_argnums=0)
def _solve_on_tape(stepper: Stepper, start: SolverInputs) -> tuple[Integration, Tape]:
    """Solve while recording the steps, repeating the solve until they fit on the tape.

    Members that fail can take many steps before they do. Those would slow the reverse pass, and
    could fill the tape before the others' steps are on it, so the solve is repeated without them.
    If it overflows though none failed, the costliest member is left out, as a failure.
    """

    def overflowed(control: StepState) -> Array:
        return control.taken > len(cast(Tape, control.tape).clocks)

    def attempt(last: _Attempt) -> _Attempt:
        progress = _solve(stepper, start.only(last.wanted), True)
        found, control = _outcome(stepper, start, progress), progress.control
        none_failed = (control.alive == last.wanted).all()
        costliest = jnp.arange(len(last.wanted)) == jnp.argmax(control.steps_used)
        dropped = overflowed(control) & none_failed & costliest
        found = found._replace(status=jnp.where(dropped, float(Status.OUT_OF_STEPS), found.status))
        found = select(last.wanted, found, last.found)._replace(states=found.states)
        tape = cast(Tape, control.tape)
        wasted = (
            jnp.where(last.wanted & ~control.alive, control.steps_used, 0.0).sum()
            > control.taken / 3
        )
        again = (overflowed(control) | wasted) & control.alive.any() & ~control.is_stiff
        return _Attempt(found, tape, control.alive & ~dropped, again)

    blank = zeros_shaped_as(lambda: _solve(stepper, start, True))
    first = _Attempt(
        found=_outcome(stepper, start, blank),
        tape=cast(Tape, blank.control.tape),
        wanted=jnp.isfinite(start.y0).all(0),
        again=jnp.array(True),
    )
    last = jax.lax.while_loop(lambda attempt: attempt.again, attempt, first)
    return last.found, last.tape


def integrate_forward(stepper: Stepper, start: SolverInputs) -> Integration:
    """Integrate without a tape, for values and forward-mode derivatives."""
    return _outcome(stepper, start, _solve(stepper, start, False))


integrate = jax.custom_jvp(integrate_forward, nondiff_argnums=(0,))


class _Linearised(NamedTuple):
    """The point at which a solve is differentiated."""

    varied: Varied
    fixed: SolverInputs  # the other leaves
    forward: ForwardPass
    alive: Bool[Array, " members"]

    def start_of(self, varied: Varied) -> SolverInputs:
        return eqx.combine(varied, self.fixed)


def _push_forward(stepper: Stepper, at: _Linearised, tangents: Varied) -> Array:
    def states(varied: Varied) -> Array:
        return integrate_forward(stepper, at.start_of(varied).only(at.alive)).states

    return jnp.where(at.alive, jax.jvp(states, (at.varied,), (tangents,))[1], 0.0)


def _pull_back(stepper: Stepper, at: _Linearised, cotangents: Array) -> Varied:
    healthy = functools.partial(without_failures, healthy=at.alive)
    safe = at._replace(varied=at.varied.map_members(healthy), fixed=at.fixed.map_members(healthy))
    forward = at.forward._replace(states=healthy(at.forward.states))
    gradient = pull_back(
        stepper, safe.start_of, safe.varied, forward, jnp.where(at.alive, cotangents, 0.0)
    )
    return jax.tree.map(lambda part: jnp.where(at.alive.any(), part, 0.0), gradient)


def _integrate_jvp(
    stepper: Stepper, primals: tuple[SolverInputs], tangents: tuple[SolverInputs]
) -> tuple[Integration, Integration]:
    """The derivative as a linear map, which JAX applies or, in reverse mode, transposes."""
    (start,), (change,) = primals, tangents
    result, tape = in_both_modes(functools.partial(_solve_on_tape, stepper), start)
    tape = jax.lax.stop_gradient(tape)
    moves = jax.tree.map(lambda leaf: not isinstance(leaf, SymbolicZero), change)
    varied, fixed = eqx.partition(start, moves)
    in_states = linear_map(
        functools.partial(_push_forward, stepper),
        functools.partial(_pull_back, stepper),
        _Linearised(varied, fixed, ForwardPass(result.states, tape), result.alive),
        eqx.filter(change, moves),
        result.states.shape,
    )
    return result, jax.tree.map(jnp.zeros_like, result)._replace(states=in_states)


integrate.defjvp(_integrate_jvp, symbolic_zeros=True)
