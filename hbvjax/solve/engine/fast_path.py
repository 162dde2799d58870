"""The explicit solver without its monitor, for a tile that turns out not to need it.

Much of the cost of a small model's step is in watching for what seldom happens: a compartment that
underflows, a member that fails, stiffness. This loop takes the same steps with the error control
alone, and gives the tile up at the first sign of any of those. The caller then solves it in full,
so the values and the statuses are those of the full solver.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .clock import interval, last_clock
from .field import SolverInputs, restarted, width
from .layout import (
    Flat,
    flat,
    least_and_greatest,
    least_of_rows,
    put,
    row,
    sum_of_rows,
    unflattened,
)
from .step_control.controller import first_step, next_length, span_of, step_end, widest
from .step_control.error_control import LEAST_RISEN, SHORT, first_tolerances, square_errors
from .step_control.stability import count_stiffness, is_stiff, remaining
from .stepper import ORDER
from .tsit5 import Slopes, Tsit5, flat_step, no_slopes


class Unmonitored(NamedTuple):
    states: Float[Array, "stops rows members"]
    least: Float[Array, " members"]  # the lowest that any compartment has been, or zero
    gave_up: Bool[Array, ""]


class _State(NamedTuple):
    start: Float[Array, ""]  # of the next step, on the solver's clock
    wanted: Float[Array, ""]  # its length, in real time
    y: Flat
    slopes: Slopes
    steps: Int[Array, ""]
    stiffness: Int[Array, ""]
    states: Float[Array, "stops rows*members"]
    least: Float[Array, " members"]
    gave_up: Bool[Array, ""]


def integrate_unmonitored(stepper: Tsit5, inputs: SolverInputs) -> Unmonitored:
    tile, (rows, members) = inputs.tile, inputs.y0.shape
    size, span, last = len(tile.model.compartments), span_of(tile), last_clock(tile.stops)
    atol, rtol = first_tolerances(inputs).ravel(), inputs.tolerances.rtol[0]
    alive, affordable = jnp.isfinite(inputs.y0).all(0), stepper.worth_in_steps(rows)
    # The first output is usually at the start, and needs no step.
    begin = jnp.where((width(tile, jnp.int32(0)) == 0).all(), 2.0, 0.0)

    def advance(old: _State) -> _State:
        t0, k = old.start, interval(old.start)
        t1, y0 = step_end(tile, t0, old.wanted), old.y
        if tile.counted:
            y0 = flat(restarted(tile, t0, unflattened(rows, y0)))
        stale = (t0 == begin) | (tile.has_jumps & (t0 == 2 * k))
        y1, error, _, slopes = flat_step(t0, t1, y0, tile, old.slopes, stale)
        # Underflow counts as an infinite error. A compartment that stays empty needs no watching.
        is_tiny = (jnp.abs(y1) < LEAST_RISEN) & (y1 != y0)
        squares = jnp.where(is_tiny, np.inf, square_errors(error, old.y, y1, atol, rtol))
        errors = sum_of_rows(unflattened(rows, squares)) / rows
        errors = jnp.where(errors < np.inf, errors, np.inf)
        _, worst = least_and_greatest(jnp.where(alive, errors, 0.0))
        keep, length = worst <= 1, (t1 - t0) * widest(tile, k)
        arrived = keep & (t1 == 2 * k + 1)

        is_slow = ~arrived & (remaining(tile, t0).max() > affordable * length)
        stiffness = count_stiffness(old.stiffness, is_slow, keep)
        is_stuck = (worst == np.inf) | (~arrived & (length <= SHORT * span))
        least = least_of_rows(unflattened(rows, y1)[:size])
        return _State(
            start=jnp.where(arrived, t1 + 1, jnp.where(keep, t1, t0)),
            wanted=next_length(length, worst, old.wanted, ORDER),
            y=jnp.where(keep, y1, old.y),
            slopes=put(slopes, jnp.int32(0), row(slopes, keep * jnp.int32(len(slopes) - 1))),
            steps=old.steps + ~arrived,
            stiffness=stiffness,
            states=put(old.states, k + 1, y1),
            least=jnp.where(keep & (least < old.least), least, old.least),
            gave_up=is_stuck | is_stiff(stiffness) | (old.steps >= stepper.max_steps // 2),
        )

    zero, y0 = jnp.zeros((), jnp.int32), inputs.y0.ravel()
    first = _State(
        start=begin,
        wanted=first_step(tile),
        y=y0,
        slopes=no_slopes(y0),
        steps=zero,
        stiffness=zero,
        states=jnp.broadcast_to(y0, (len(tile.stops), len(y0))),
        least=jnp.zeros(members),
        gave_up=jnp.array(False),
    )
    end = jax.lax.while_loop(lambda state: (state.start < last) & ~state.gave_up, advance, first)
    return Unmonitored(end.states.reshape(-1, rows, members), end.least, end.gave_up)
