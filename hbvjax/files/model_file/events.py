"""The [[events]] of a model file."""

import math
from collections.abc import Collection

from hbvjax.expressions.expression import Expression, InGroup
from hbvjax.model.events import Event, Events, require_settable
from hbvjax.model.groups import groups_of
from hbvjax.model.parameters.series import Series

from .document import Entry, Mistakes
from .dynamics import DynamicsReader
from .file_model import FileModel, statement_of
from .statement import StatedEvent

_MOST_TIMES = 2000


def _new_values(section: Entry, read: DynamicsReader) -> dict[str, Expression]:
    values = {}
    for name, entry in section.named().items():
        value = read.value_of(name, entry)
        for place, member in enumerate(read.groups.members(name)):
            values[member] = InGroup(value.text, place) if read.rank(value) else value
    return values


def read_event(entry: Entry, read: DynamicsReader, fixed: Collection[str]) -> StatedEvent:
    """Read one event. `fixed` are the parameters, and the definitions that use nothing else."""

    def time(given: Entry) -> Expression:
        expression = read.constant(given, fixed)
        if "t" in expression.meanings(fixed) and "t" not in fixed:
            raise given.error("This is a time, so it cannot use t. For a condition, use `when`.")
        return expression

    entry.only(("name", "at", "every", "until", "when", "set", "together", "from_start"))
    times = entry["at"].items() if isinstance(entry["at"].value, list) else [entry["at"]]
    if len(times) > _MOST_TIMES:
        raise entry["at"].error(f"The limit is {_MOST_TIMES:,} times. To repeat, use `every`.")
    stated = StatedEvent(
        set=_new_values(entry["set"], read),
        at=[time(one) for one in times] if entry["at"] else None,
        every=time(entry["every"]) if entry["every"] else None,
        until=time(entry["until"]) if entry["until"] else None,
        when=read.expression(entry["when"]) if entry["when"] else None,
        name=entry["name"].text(""),
        together=entry["together"].flag(False),
        from_start=entry["from_start"].flag(False),
    )
    with entry.blamed():
        Event(**stated._asdict())
    return stated


def check_events(model: FileModel, section: Entry, mistakes: Mistakes) -> None:
    """Check what can only be checked against the finished model."""
    entries = section.items()
    for entry in entries:
        for name, value in entry["set"].named().items():
            with value.blamed():
                require_settable(model, groups_of(model).members(name)[0])
    for event, entry in zip(statement_of(model).events, entries, strict=True):
        times = [one for one in (*(event.at or ()), event.every, event.until) if one]
        for name in (name for one in times for name in one.names):
            if isinstance(model.parameters.get(name), Series):
                raise entry.error(f"A time cannot use '{name}', which is a series.")
    events = Events(model)
    for index, every in zip(events.timed, events.timetable().every, strict=True):
        with mistakes.noted():
            if entries[index]["every"] and not 0 < every < math.inf:
                raise entries[index]["every"].error("This must be a positive length of time.")
