"""Integrals and peaks along a stochastic run, which is known only at the ends of its steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import OverTime, Quantity, value_at
from hbvjax.timing.program import FlatProgram
from hbvjax.timing.timing import Timing

from .running import Peak, higher, peaks_by_key

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# For a quantity that changes between the jumps: the steps in the model's span, and in one radian.
_IN_THE_SPAN, _IN_A_RADIAN = 1024, 4


class RunTotals(NamedTuple):
    integrals: Float[Array, " integrals"]
    peaks: Peak

    def by_key(self, running: OverTime) -> dict[str, Array]:
        peaks = (Peak(*one) for one in zip(*self.peaks, strict=True))
        known = dict(zip(running.integrals, self.integrals, strict=True))
        return known | peaks_by_key(running, dict(zip(running.peaked, peaks, strict=True)))


def _values(model: Model, quantities: tuple[Quantity, ...], t: Array, y: Array) -> Array:
    x = scope(model, t, y)
    return jnp.array([value_at(x, one) for one in quantities], float)


def first_totals(model: Model, running: OverTime, t: Array, y: Array) -> RunTotals:
    values = _values(model, running.peaked, t, y)
    return RunTotals(jnp.zeros(len(running.integrals)), Peak(values, jnp.full(len(values), t)))


def with_state(model: Model, running: OverTime, totals: RunTotals, t: Array, y: Array) -> RunTotals:
    return totals._replace(
        peaks=higher(totals.peaks, Peak(_values(model, running.peaked, t, y), t))
    )


def with_step(
    model: Model,
    running: OverTime,
    totals: RunTotals,
    ends: tuple[tuple[Array, Array], tuple[Array, Array]],
    is_one_jump: bool,
) -> RunTotals:
    """Add a step between two points (t, y). Before one jump the state stands still."""
    (t0, y0), (t1, y1) = ends
    shares, quantities = (1 + _NODES) / 2, running.quantities
    times, count = t0 + (t1 - t0) * shares, len(running.integrals)
    values = jax.vmap(lambda t: _values(model, quantities, t, y0))(times)
    if is_one_jump:
        for t, own in zip(times, values[:, count:], strict=True):
            totals = totals._replace(peaks=higher(totals.peaks, Peak(own, t)))
    else:
        later = jax.vmap(lambda t: _values(model, quantities, t, y1))(times)
        values += shares[:, None] * (later - values)
    added = (t1 - t0) * (_WEIGHTS[:, None] / 2 * values[:, :count]).sum(0)
    return with_state(model, running, totals._replace(integrals=totals.integrals + added), t1, y1)


def next_stops(model: Model, running: OverTime, t: Array, y: Array) -> Float[Array, " stops"]:
    """List the times past which a step would not resolve how the quantities change in time."""
    quantities = running.quantities
    program = FlatProgram(lambda t, y: (_values(model, quantities, t, y),), len(y))
    timing = Timing(model, quantities)
    if not program.origins[program.results[0]].time:
        return timing.jumps()
    frequency = (
        timing.angular_frequency(t, jnp.pad(y, (0, len(quantities))), None)
        if timing.has_waves
        else 0.0
    )
    longest = 1 / jnp.maximum(
        _IN_THE_SPAN / (model.span[1] - model.span[0]), _IN_A_RADIAN * frequency
    )
    return jnp.append(timing.jumps(), t + jax.lax.stop_gradient(longest))
