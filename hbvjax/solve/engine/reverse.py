"""Reverse-mode derivatives of a solve: the discrete adjoint of its accepted steps.

Let p be the inputs that vary. Once the controller has chosen the steps, the solve is a plain
composition,

    y_0 = initial(p),    y_(n+1) = step_n(y_n, p),

and its outputs are the states at the stop times. A function L of those outputs hands us dL/dy at
each stop time. Write a_n for the whole derivative of L in y_n, through everything that comes after
it. The chain rule gives

    a_n   = (d step_n / dy)^T a_(n+1)  +  dL/dy at that stop time, if y_n is at one,
    dL/dp = sum_n (d step_n / dp)^T a_(n+1)  +  (d initial / dp)^T a_0.

So one pass from the last step to the first, with one vector-Jacobian product each, gives the
whole gradient (Griewank and Walther, Evaluating Derivatives, 2008, chapter 3). It is the exact
derivative of the numbers that the solver gave, and so agrees with forward mode to rounding.
Rejected steps, which may hold NaN, play no part.

Each product needs its y_n, but the solve keeps only the states at the stop times and the clock at
each step. The states between are computed again from the stop time before them, into a ring that
holds the latest of them. An interval of more steps than that is replayed once for each ringful.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .field import restarted
from .layout import put, row
from .step_control.controller import Tape
from .stepper import Cotangents, StartOf, Stepper, Varied


class ForwardPass(NamedTuple):
    """What the forward solve leaves for the reverse pass."""

    states: Float[Array, "stops rows members"]
    tape: Tape


class _ReversePass(NamedTuple):
    cotangents: Cotangents
    ring: Float[Array, "ring rows members"]  # y_n stands at n modulo its length


def pull_back(
    stepper: Stepper,
    start_of: StartOf,
    varied: Varied,
    forward: ForwardPass,
    at_stops: Float[Array, "stops rows members"],
) -> Varied:
    """Compute dL/dp from `at_stops`, which is dL/dy at each stop time."""

    def interval_back(later: _ReversePass, k: Array) -> tuple[_ReversePass, None]:
        state = later.cotangents.state + row(at_stops, k + 1)
        at_end = _ReversePass(Cotangents(state, later.cotangents.varied), later.ring)
        return _through_interval(stepper, start_of, varied, forward, k, at_end), None

    nothing = Cotangents(jnp.zeros_like(forward.states[0]), jax.tree.map(jnp.zeros_like, varied))
    ring = jnp.zeros((stepper.ring_length, *forward.states.shape[1:]))
    intervals = jnp.arange(len(forward.states) - 1, dtype=jnp.int32)
    first, _ = jax.lax.scan(interval_back, _ReversePass(nothing, ring), intervals, reverse=True)

    _, transpose = jax.vjp(lambda own: start_of(own).y0, varied)
    (through_initial,) = transpose(first.cotangents.state + at_stops[0])
    return jax.tree.map(jnp.add, first.cotangents.varied, through_initial)


def _through_interval(
    stepper: Stepper,
    start_of: StartOf,
    varied: Varied,
    forward: ForwardPass,
    k: Array,
    at_end: _ReversePass,
) -> _ReversePass:
    """Carry the cotangents from stop time k + 1 back to stop time k."""
    clocks, size, tile = forward.tape.clocks, stepper.ring_length, start_of(varied).tile
    first = row(forward.tape.steps_before, k)
    last = row(forward.tape.steps_before, k + 1) - 1

    def ends(n: Array) -> tuple[Array, Array]:
        return row(clocks, n), jnp.where(n < last, row(clocks, n + 1), 2.0 * k + 1)

    def replay(n: Array, ring: Array) -> Array:
        y = stepper.advance(*ends(n), row(ring, n % size), start_of(varied))
        return put(ring, (n + 1) % size, y)

    def holding(n: Array, ring: Array) -> Array:
        """Make sure that the ring holds y_n, by replaying steps if it has run out."""
        run_out = (last - n) % size == 0
        y = jnp.where(
            run_out, restarted(tile, 2 * k, row(forward.states, k)), row(ring, first % size)
        )
        ring = put(ring, first % size, y)
        return jax.lax.fori_loop(first, jnp.where(run_out, n, first), replay, ring)

    def step_back(carry: tuple[Array, _ReversePass]) -> tuple[Array, _ReversePass]:
        n, later = carry
        ring = holding(n, later.ring)
        y = row(ring, n % size)
        before = stepper.pull_back(*ends(n), y, start_of, varied, later.cotangents)
        return n - 1, _ReversePass(before, ring)

    def steps_remain(carry: tuple[Array, _ReversePass]) -> Array:
        n, _ = carry
        return n >= first

    _, ((state, total), ring) = jax.lax.while_loop(steps_remain, step_back, (last, at_end))
    return _ReversePass(Cotangents(restarted(tile, 2 * k, state), total), ring)
