"""What the events up to one time have done to a model that is held at that time."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import is_traced, on_host
from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, ModelWarning, Notice, warn
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.base import held_still, held_time, with_values
from hbvjax.model.closures import traced_model
from hbvjax.model.events import Events, stated_events
from hbvjax.model.model import Model
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.simulate import simulate

from .system import system_of
from .threshold.disease_free import infection_free_start

_MOST_FIRINGS = 100_000


def _firings(events: Events, start: float, time: float) -> tuple[np.ndarray, np.ndarray]:
    """List the timed events up to a time, in order: when each fires, and a mask of which."""
    timetable = events.timetable()
    if is_traced((timetable, time)):
        raise InputError(
            "Under a JAX transformation, model.at cannot count events whose times are traced. "
            "Call it outside, or give those times as numbers."
        )
    fired: list[tuple[float, int]] = []
    entries = np.array(timetable, float).T.tolist()
    for index, (first, every, until) in zip(events.timed.tolist(), entries, strict=True):
        last = min(until, time) + 1e-12 * abs(time)
        count = np.floor((last - first) / every) + 1 if every > 0 else float(first <= last)
        if count > _MOST_FIRINGS:
            raise InputError(
                f"By t = {time:g}, {events.label(index)} fires over {_MOST_FIRINGS:,} times. "
                "Hold the model at an earlier time."
            )
        fired += [(t, index) for t in first + every * np.arange(max(count, 0)) if t >= start]
    masks: dict[tuple[float, int], np.ndarray] = {}
    for t, index in sorted(fired):
        leader = int(events.together.argmax()) if events.together[index] else index
        masks.setdefault((t, leader), np.zeros(len(events.all), bool))[index] = True
    return np.array([t for t, _ in masks]), np.array(list(masks.values()))


@program(Effort.LOW)
def _after_pulses(
    model: Model, times: Float[Array, " firings"], fired: Bool[Array, "firings events"]
) -> tuple[Float[Array, " state"], Bool[Array, ""]]:
    """Apply events to the initial population without its infection, and then infect it again.

    Also returns whether that left no compartment negative. If not, the state is the initial one.
    """
    system = system_of(held_still(model, model.span[0]))
    healthy = infection_free_start(system)

    def fire(before: tuple[Array, dict[str, Array]], firing: tuple[Array, Array]) -> tuple:
        y, values = before
        return Events(with_values(model, values)).after(firing[0], y, firing[1]), None

    values = {name: jnp.asarray(model.parameters[name], float) for name in Events(model).parameters}
    (y, _), _ = jax.lax.scan(fire, (jnp.asarray(healthy), values), (times, fired))
    seed = system.initial - healthy
    share = jnp.where(seed < 0, y / jnp.where(seed < 0, -seed, 1.0), 1.0).min(initial=1.0)
    is_possible = (jnp.isfinite(y) & (y >= 0)).all()
    return jnp.where(is_possible, jnp.maximum(y + share * seed, 0), system.initial), is_possible


def _initial_values(model: Model, events: Events, time: float) -> dict[str, Number]:
    """Carry what pulses did into the initial state, which sets a closed population's R0."""
    moves = np.array([not set(one.set).isdisjoint(model.compartments) for one in events.all])
    left_out, values = list(events.triggered[moves[events.triggered]]), {}
    if moves[events.timed].any():
        times, fired = _firings(events, model.span[0], time)
        if len(times) and (pulses := fired.any(0) & moves).any():
            y, is_possible = on_host(_after_pulses(traced_model(model), times, fired))
            values = dict(zip(model.compartments, y, strict=True))
            left_out += [] if is_traced(y) or is_possible else list(np.flatnonzero(pulses))
    if left_out:
        text = (
            f"Held at t = {time:g}, the model leaves out what "
            f"{listing(map(events.label, left_out))} did to the compartments. In a closed "
            "population that changes R0: set the initial values, or use simulate --rt."
        )
        warn([Notice(Code.HELD_IN_TIME, text)])
    return values


def after_events(model: Model, time: float) -> Model:
    """Give a model the parameters and the population that its events have left by a time."""
    events = Events(model)
    if not events.all or (not is_traced(time) and time < model.span[0]):
        return model
    values = _initial_values(model, events, time) if model.infected else {}
    if events.parameters:  # an event may read the state, so only a solve can tell
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            solved = simulate(model, [time], outputs=events.parameters)
        values |= {name: on_host(one)[0] for name, one in solved.values.items()}
    return with_values(model, values)


def held_notice(model: Model) -> Notice:
    text = f"The analysis holds the model at t = {held_time(model):g} for ever."
    names = dict.fromkeys(name for event in stated_events(model) for name in event.set)
    if names:
        set_now = [
            f"{n} = {float(model.parameters[n]):.6g}" for n in names if n in model.parameters
        ]
        values = f", which leave {listing(set_now)}" if set_now else ""
        text += f" It follows the events up to then{values}, and has none after."
    return Notice(Code.HELD_IN_TIME, text)
