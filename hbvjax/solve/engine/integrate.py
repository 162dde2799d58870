"""One `diffeqsolve` for a whole tile, with derivatives in both modes."""

import functools
from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import zeros_shaped_as

from .clock import last_clock, real_times
from .controller import Progress, Tape, TileController
from .field import Start, vector_field
from .layout import with_stand_ins
from .linear import linear_map
from .reverse import ForwardPass, pull_back
from .stepper import Stepper, Varied
from .trouble import Trouble


class Integration(NamedTuple):
    """Flags are 1 or 0, since a custom derivative wants floats."""

    states: Float[Array, "knots rows members"]
    alive: Float[Array, " members"]
    needs_more_steps: Float[Array, " members"]  # it proved stiff, or spent its budget
    reached: Float[Array, " members"]  # the time up to which each member was solved
    trouble: Trouble | None = None


@functools.partial(jax.jit, static_argnums=(0, 2))
def _solve(stepper: Stepper, start: Start, taped: bool) -> Progress:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(vector_field),
        stepper.solver(start),
        t0=0.0,
        t1=last_clock(start.tile.knots),
        dt0=None,
        y0=start.y0,
        args=start.tile,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=TileController(start.rtol, start.atol, stepper.max_steps, taped),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,  # the controller's budget for each member bounds the loop
        throw=False,
    )
    return solution.controller_state


def _outcome(stepper: Stepper, start: Start, progress: Progress) -> Integration:
    unfinished = (progress.alive & progress.is_stiff) | (progress.charged > stepper.max_steps)
    return Integration(
        states=progress.states.reshape(-1, *start.y0.shape),
        alive=(progress.alive & ~progress.is_stiff).astype(float),
        needs_more_steps=unfinished.astype(float),
        reached=jax.lax.stop_gradient(real_times(start.tile.knots, progress.reached)),
    )


class _Attempt(NamedTuple):
    found: Integration
    tape: Tape
    wanted: Bool[Array, " members"]  # in the next attempt
    again: Bool[Array, ""]


@functools.partial(jax.jit, static_argnums=0)
def _solve_on_tape(stepper: Stepper, start: Start) -> tuple[Integration, Tape]:
    """A solve whose steps all fit on the tape.

    Members that fail can take many steps before they do. Those would slow the reverse pass, and
    could fill the tape before the others' steps are on it, so the solve is repeated without them.
    If it overflows though none failed, the costliest member is left out, as a failure.
    """

    def overflowed(progress: Progress) -> Array:
        return progress.taken > len(cast(Tape, progress.tape).clocks)

    def attempt(last: _Attempt) -> _Attempt:
        progress = _solve(stepper, start.only(last.wanted), True)
        found = _outcome(stepper, start, progress)
        none_failed = (progress.alive == last.wanted).all()
        costliest = jnp.arange(len(last.wanted)) == jnp.argmax(progress.charged)
        dropped = overflowed(progress) & none_failed & costliest
        unfinished = jnp.where(dropped, 1.0, found.needs_more_steps)
        found = found._replace(
            needs_more_steps=jnp.maximum(unfinished, last.found.needs_more_steps),
            reached=jnp.where(last.wanted, found.reached, last.found.reached),
        )
        tape = cast(Tape, progress.tape)
        wasted = (
            jnp.where(last.wanted & ~progress.alive, progress.charged, 0.0).sum()
            > progress.taken / 3
        )
        again = (overflowed(progress) | wasted) & progress.alive.any() & ~progress.is_stiff
        return _Attempt(found, tape, progress.alive & ~dropped, again)

    blank = zeros_shaped_as(lambda: _solve(stepper, start, True))
    first = _Attempt(
        found=_outcome(stepper, start, blank),
        tape=cast(Tape, blank.tape),
        wanted=jnp.isfinite(start.y0).all(0),
        again=jnp.array(True),
    )
    last = jax.lax.while_loop(lambda attempt: attempt.again, attempt, first)
    return last.found, last.tape


def integrate_forward(stepper: Stepper, start: Start) -> Integration:
    """For values and forward-mode derivatives, which then cost no tape."""
    return _outcome(stepper, start, _solve(stepper, start, False))


integrate = jax.custom_jvp(integrate_forward, nondiff_argnums=(0,))


class _Linearised(NamedTuple):
    """The point at which a solve is differentiated."""

    varied: Varied
    fixed: Start  # the other leaves
    forward: ForwardPass
    alive: Bool[Array, " members"]

    def start_of(self, varied: Varied) -> Start:
        return eqx.combine(varied, self.fixed)


def _push_forward(stepper: Stepper, at: _Linearised, tangents: Varied) -> Array:
    def states(varied: Varied) -> Array:
        return integrate_forward(stepper, at.start_of(varied).only(at.alive)).states

    return jnp.where(at.alive, jax.jvp(states, (at.varied,), (tangents,))[1], 0.0)


def _pull_back(stepper: Stepper, at: _Linearised, cotangents: Array) -> Varied:
    healthy = functools.partial(with_stand_ins, healthy=at.alive)
    safe = at._replace(varied=at.varied.map_members(healthy), fixed=at.fixed.map_members(healthy))
    forward = at.forward._replace(states=healthy(at.forward.states))
    gradient = pull_back(
        stepper, safe.start_of, safe.varied, forward, jnp.where(at.alive, cotangents, 0.0)
    )
    return jax.tree.map(lambda part: jnp.where(at.alive.any(), part, 0.0), gradient)


def _integrate_jvp(
    stepper: Stepper, primals: tuple[Start], tangents: tuple[Start]
) -> tuple[Integration, Integration]:
    """The derivative as a linear map, which JAX applies or, in reverse mode, transposes."""
    (start,), (change,) = primals, tangents
    result, tape = _solve_on_tape(stepper, start)
    moves = jax.tree.map(lambda leaf: not isinstance(leaf, SymbolicZero), change)
    varied, fixed = eqx.partition(start, moves)
    in_states = linear_map(
        functools.partial(_push_forward, stepper),
        functools.partial(_pull_back, stepper),
        _Linearised(varied, fixed, ForwardPass(result.states, tape), result.alive > 0),
        eqx.filter(change, moves),
        result.states.shape,
    )
    zeros = jnp.zeros_like(result.reached)
    return result, Integration(in_states, zeros, zeros, zeros)


integrate.defjvp(_integrate_jvp, symbolic_zeros=True)
