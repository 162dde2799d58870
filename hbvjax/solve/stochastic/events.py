"""A model's events, in one stochastic run."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.model.dynamics import scope
from hbvjax.model.events import Events
from hbvjax.model.model import Model

from .process import Failure, Process, RunState
from .rates import instant
from .sampling import Stream, rounded


def next_times(model: Model, run: RunState) -> Float[Array, " entries"]:
    """Return when each timed event is next due, which may be now."""
    first, every, until = map(jnp.asarray, Events(model).timetable())
    now = instant(model, run.t)
    earliest = jnp.maximum(run.t - now, run.fired + 2 * now)
    repeats = jnp.ceil((earliest - first) / jnp.where(every > 0, every, 1.0))
    times = first + every * jnp.maximum(repeats, 0.0)
    return jnp.where((times >= earliest) & (times <= until + now), times, jnp.inf)


def conditions(model: Model, t: Array, y: Array) -> Bool[Array, " triggers"]:
    """Evaluate the triggers an instant later, so that t > 10 holds at 10."""
    return Events(model).conditions(scope(model, t + instant(model, t), y)) != 0


def pending(model: Model, run: RunState) -> tuple[Array, Array]:
    """Mark the triggers that have turned true, and the timed events that are due."""
    is_due = next_times(model, run) <= run.t + instant(model, run.t)
    return conditions(model, run.t, run.y) & ~run.were_true, is_due


def _next_to_fire(marks: Array, together: np.ndarray) -> Array:
    first = marks & (jnp.cumsum(marks) == 1)
    return first | (marks & together & (first & together).any())


def fire(model: Model, process: Process, run: RunState, stream: Stream) -> RunState:
    """Fire the next event: a trigger, or else a timed one. Counts that it sets are rounded."""
    events, (turned, due) = Events(model), pending(model, run)
    turned = _next_to_fire(turned, events.together[events.triggered])
    due = _next_to_fire(due, events.together[events.timed]) & ~turned.any()
    owners = np.concatenate([events.triggered, events.timed])
    marks = jnp.concatenate([turned, due]) & (owners == np.arange(len(events.all))[:, None])
    y, held = events.after(run.t, run.y, marks.any(1))
    is_valid = jnp.isfinite(y).all() & (events.timetable().every > 0)[events.repeats].all()
    if process.simulator.has_whole_counts:
        is_valid &= (y > -1e-9).all()
        y = rounded(y, stream.uniform(1)[0])
    return run._replace(
        y=y,
        held=held,
        fired=jnp.where(due, run.t, run.fired),
        were_true=run.were_true | turned,
        failure=jnp.where(is_valid, run.failure, int(Failure.BAD_EVENT)),
    )
