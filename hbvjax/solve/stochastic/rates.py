"""What a step of one run asks of its model: the rates of the jumps, and their bounds in time."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.model.dynamics import scope
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.solve.engine.layout import sum_of_rows
from hbvjax.timing.enclosures import enclosure, reads_the_time

from .jumps import Jumps
from .process import Failure, RunState

_MOST_UNROLLED = 48  # entries of a matrix that are not zero
_FEW = 16


def instant(model: Model, t: Array) -> Array:
    """Return a time so short that it is only rounding."""
    return 4e-13 * jnp.maximum(jnp.abs(t), 1e-3 * (model.span[1] - model.span[0]))


def inside(model: Model, t: Array, first: Array, last: Array) -> Array:
    """Move a time just inside a step, at whose very ends a rate may jump."""
    margin = jnp.minimum(instant(model, first), (last - first) / 2)
    return jnp.clip(t, first + margin, last - margin)


def product(matrix: np.ndarray, vector: Array) -> Array:
    """Multiply by a sparse matrix. On a CPU, a matrix product would slow the whole loop."""
    if np.count_nonzero(matrix) > _MOST_UNROLLED or not len(matrix):
        return jnp.asarray(matrix, float) @ vector.astype(float)
    entries = jnp.unstack(vector.astype(float))
    rows = ([row[place] * entries[place] for place in np.flatnonzero(row)] for row in matrix * 1.0)
    return jnp.stack([sum(row[1:], row[0]) if row else jnp.zeros(()) for row in rows])


class Bounds(NamedTuple):
    """The least and greatest of some values over a step, at the run's present state."""

    low: Array
    high: Array
    is_quiet: Bool[Array, ""]  # time alone sets off no trigger in it, or it is only an instant


def bounds_over(
    model: Model, function: Callable[[Array], Array], run: RunState, end: Array
) -> Bounds | None:
    """Bound a function of the time up to `end`. None if neither it nor any trigger reads that."""
    events = Events(model)

    def with_conditions(t: Array) -> tuple[Array, Array]:
        return function(t), events.conditions(scope(model, t, run.y))

    if not reads_the_time(with_conditions):
        return None
    first, last = (inside(model, one, run.t, end) for one in (run.t, end))
    (low, least), (high, most) = enclosure(with_conditions, first, last, across_jumps=True)
    return Bounds(low, high, (least == most).all() | (first >= last))


class JumpRates(NamedTuple):
    """The rates of the jumps that can happen, none of which is negative."""

    values: Float[Array, " jumps"]
    total: Float[Array, ""]
    are_valid: Bool[Array, ""]
    is_blocked: Bool[Array, ""]

    def recorded(self, run: RunState) -> RunState:
        failure = jnp.where(self.are_valid, run.failure, int(Failure.BAD_RATE))
        return run._replace(failure=failure, blocked=run.blocked | self.is_blocked)


def are_possible(jumps: Jumps, y: Array) -> Bool[Array, " jumps"]:
    """Mark the jumps whose sources have someone in them."""
    return product((jumps.changes < 0).T, y <= 0) == 0


def jump_rates(model: Model, jumps: Jumps, t: Array, y: Array) -> JumpRates:
    stated, possible = jumps.rates(model, t, jnp.where(y > 0, y, 0.0)), are_possible(jumps, y)
    rates = jnp.where(possible, stated, 0.0)
    values = jnp.where(rates > 0, rates, 0.0)
    total = sum_of_rows(values)
    is_blocked = (~possible & (stated > 0)).any() if jumps.outlasting else jnp.array(False)
    return JumpRates(values, total, total - sum_of_rows(rates) <= 1e-9 * total + 1e-12, is_blocked)


def chosen_change(effects: np.ndarray, rates: Array, level: Array) -> Float[Array, " rows"]:
    """Return the column of the jump whose share of the summed rates holds `level`, or zeros."""
    if len(rates) > _FEW:
        place = jnp.sum(jnp.cumsum(rates) <= level)
        has_rate = jnp.append(rates, 0.0)[place] > 0
        return jnp.where(has_rate, jnp.asarray(effects.T).take(place, 0, mode="clip"), 0.0)
    change, totals = jnp.zeros(len(effects)), itertools.accumulate(jnp.unstack(rates))
    for column, total in reversed(list(zip(effects.T, totals, strict=True))):
        change = jnp.where(level < total, column, change)
    return change


def moved(run: RunState, t: Array, change: Float[Array, " rows"]) -> RunState:
    """Add a change to the compartments, and the rest of it to the counts."""
    size = len(run.y)
    return run._replace(t=t, y=run.y + change[:size], counts=run.counts + change[size:])
