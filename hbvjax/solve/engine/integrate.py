"""One `diffeqsolve` for a whole tile, with derivatives in both modes."""

import functools
from typing import NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from hbvjax.common.arrays import select, zeros_shaped_as
from hbvjax.solve.status import Status

from .clock import last_clock, real_times
from .derivative import RecordedSolve, differentiable
from .field import SolverInputs, vector_field
from .layout import without_failures
from .linear import in_both_modes
from .reverse import ForwardPass, pull_back
from .step_control.controller import ControllerState, StepState, Tape, TileController
from .stepper import Integration, Stepper, Varied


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
    failure = jnp.where(control.stiff, Status.STIFF, failure)
    return Integration(
        states=progress.states.reshape(-1, *start.y0.shape),
        status=jnp.where(control.alive, Status.SOLVED, failure).astype(float),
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
        again = (overflowed(control) | wasted) & control.alive.any()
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


def _recording(stepper: Stepper, start: SolverInputs) -> tuple[Integration, ForwardPass]:
    result, tape = in_both_modes(functools.partial(_solve_on_tape, stepper), start)
    return result, ForwardPass(result.states, jax.lax.stop_gradient(tape))


def _reverse(stepper: Stepper, at: RecordedSolve, cotangents: Array) -> Varied:
    forward = at.record._replace(states=without_failures(at.record.states, at.alive))
    return pull_back(stepper, at.start_of, at.varied, forward, cotangents)


integrate = differentiable(integrate_forward, _recording, _reverse)
