"""The times at which the solution of a delay equation is not smooth.

The start, and each jump in the rates or the history, returns one delay later as a jump in a higher
derivative, and so on (Bellen and Zennaro, Numerical Methods for Delay Differential Equations, 2003,
section 2.1). The solver lands on these times, and they move with the delays, which is what makes
the derivative in a delay exact. Error control deals with the later ones, which are weak.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hbvjax.common.errors import InputError
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.memory.history import history_at
from hbvjax.model.model import Model
from hbvjax.model.state import State, model_of
from hbvjax.solve.members import Members
from hbvjax.structure.delays import Delays
from hbvjax.timing.timing import Timing

_GENERATIONS = 5  # the order of the methods
_MOST = 64  # later generations are followed only while they add no more than this
_SEPARATION = 1e-12  # of the size of the times


class Breakpoints(NamedTuple):
    times: Float[Array, "stops members"]
    outputs: Int[Array, "outputs members"]  # where each output time stands among them
    lags: Float[Array, "delays members"]


def generations(delays: int, sources: int = 1) -> Int[np.ndarray, "sums delays"]:
    """List the sums of delays to follow from each source, as how often each delay is taken."""
    depths = range(2, _GENERATIONS + 1)
    depth = max([1, *(d for d in depths if sources * (math.comb(delays + d, d) - 1) <= _MOST)])
    sums = (
        itertools.combinations_with_replacement(range(delays), count + 1) for count in range(depth)
    )
    return np.array([np.bincount(one, minlength=delays) for own in sums for one in own])


def _history(t: Number, x: State) -> Number:
    return history_at(model_of(x), t).sum()


def jumps_with_history(model: Model, quantities: tuple) -> Float[Array, " jumps"]:
    """Return the times at which the rates, the quantities or the history jump."""
    timing = Timing(model, (*quantities, _history))
    if timing.needs_event_location:
        raise InputError("Write each jump in the history as a comparison with t, as in (t > -2).")
    return timing.jumps()


def with_breakpoints(
    members: Members, times: Float[Array, "outputs+1 #members"], delays: Delays
) -> Breakpoints:
    """Merge each member's breakpoints into `times`, which are the start and then the outputs."""

    def merged(model: Model, own: Array) -> Breakpoints:
        first, last = own[0], own[-1]
        # Where two breakpoints coincide, each delay must still see its own side of each. So the
        # delays are lengthened by amounts that are near rounding, and that have no common measure.
        size = jax.lax.stop_gradient(jnp.abs(first) + jnp.abs(last) + 1e-3)
        lags = delays.lengths(model) + _SEPARATION * size * np.sqrt(
            2 + np.arange(len(delays)) * np.pi
        )
        jumps = jumps_with_history(model, delays.quantities[1:])
        later = (generations(len(delays), max(len(jumps), 1)) * lags).sum(1)
        from_start = first + (generations(len(delays)) * lags).sum(1)
        found = jnp.concatenate([from_start, jumps, jnp.ravel(jumps[:, None] + later)])
        found = jnp.where((first <= found) & (found <= last), found, last)
        every = jnp.concatenate([own, found])
        order = jnp.argsort(every, stable=True)
        return Breakpoints(every[order], jnp.argsort(order)[1 : len(own)], lags)

    return members.map(merged, jnp.broadcast_to(times, (len(times), members.size)))
