"""The period of a model whose rates and events repeat."""

import jax
import jax.numpy as jnp

from hbvjax.common.arrays import library_for
from hbvjax.common.errors import InputError
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.stated import stated_period


def period_of(model: Model) -> Number:
    """The stated period, or else the longest `every` if all the events repeat, or else None."""
    period, events = stated_period(model), Events(model)
    if period is None and events.all and all(one.every is not None for one in events.all):
        return events.timetable().every.max()
    return period


def cycle_start(model: Model) -> Number:
    """Return the model's start, or as many periods later as all its events need to begin."""
    first, start = jax.lax.stop_gradient(Events(model).timetable().first), model.span[0]
    if not len(first):
        return start
    period, library = period_of(model), library_for((first, model))
    return start + period * library.maximum(library.ceil((first.max() - start) / period), 0)


def events_repeat(model: Model) -> jax.Array:
    """Whether each event repeats a whole number of times in the period."""
    counts = period_of(model) / Events(model).timetable().every
    return jnp.all((counts > 0.5) & (jnp.abs(counts - jnp.round(counts)) < 1e-9 * counts))


def require_repeating_pulses(model: Model) -> None:
    events = Events(model)
    for index, event in enumerate(events.all):
        if event.every is None or event.until is not None:
            fault = "does not repeat for ever. Leave it out"
        elif not event.set.keys() <= set(model.compartments):
            fault = "sets a parameter. Write that as a comparison in t, as in mod(t, 1) < 0.5"
        else:
            continue
        raise InputError(
            f"The model has no periodic R0, because {events.label(index)} {fault}. Or use "
            "model.at(time), or --at TIME, for the R0 after the events up to then."
        )
