"""Translating SBML's events, which differ from ours at the start and where several coincide."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, cast

from hbvjax.common.errors import InputError
from hbvjax.common.graphs import dependencies
from hbvjax.expressions.tree import Call, Constant, Tree, names_in

from .contents import SbmlEvent
from .mathematics import TIME, named, over, times
from .roles import Roles, StoredVariable


class FileEvent(NamedTuple):
    """An event as a model file states it."""

    name: str
    at: float | None
    when: Tree | None
    values: dict[str, Tree]
    together: bool


def _in_order(events: list[SbmlEvent]) -> list[SbmlEvent]:
    """Sort the events by priority. Priorities that do more than fix an order are refused."""
    ranked = [one for one in events if one.priority is not None]
    if not ranked or len(events) == 1:
        return events
    levels = {one.priority.value: one for one in events if isinstance(one.priority, Constant)}
    if len(levels) < len(events) or any(
        one.is_persistent or one.reads_at_trigger for one in events
    ):
        raise InputError(f"This is not supported: the priority of {ranked[0].label}.")
    return [levels[level] for level in sorted(levels, reverse=True)]


def _reads(roles: Roles, trees: Iterable[Tree]) -> set[str]:
    """Return every name on which the formulae depend, through rules and volumes too."""

    def needs(name: str) -> list[str]:
        if formula := roles.formula(name):
            return names_in(formula)
        variable = roles.contents.variables.get(name)
        return [variable.volume] if variable and variable.volume else []

    return set(dependencies(names_in(*trees), needs))


def _fires_with_others(roles: Roles, event: SbmlEvent) -> bool:
    """Whether the event needs `together = true`.

    Events that fire together use the values at the trigger's time, and none can cancel another.
    """
    others = (one for one in roles.contents.events if one is not event)
    changed = {name for one in others for name in one.assignments}
    if not changed or event.reads_at_trigger or not event.is_persistent:
        return bool(changed) and event.reads_at_trigger
    if changed.isdisjoint(_reads(roles, event.assignments.values())):
        return True
    if changed.isdisjoint(_reads(roles, [event.condition])):
        return False
    raise InputError(
        f"This is not supported: {event.label} is persistent but takes its values when it fires, "
        "and other events change both. Set useValuesFromTriggerTime."
    )


def _stored(
    roles: Roles, stores: Mapping[str, StoredVariable], event: SbmlEvent
) -> dict[str, Tree]:
    """Return the event's assignments in terms of the state variables.

    A concentration is set in the old volume. A new volume then keeps its amount.
    """
    values, contents = dict(event.assignments), roles.contents
    for name in contents.rates:
        volume = contents.variables[name].volume
        if volume in event.assignments:
            amount = times(values.get(name, named(name)), named(volume))
            values[name] = over(amount, event.assignments[volume])
        elif volume in contents.rules and _reads(roles, [named(volume)]) & {*event.assignments}:
            raise InputError(
                f"This is not supported: {event.label} changes the size of '{volume}' through a "
                f"rule, while the concentration '{name}' has a rate rule."
            )
    return {stores[name].name: stores[name].holding(value) for name, value in values.items()}


def _time_of(condition: Tree) -> float | None:
    match condition:
        case Call(">=", (left, Constant(time))) | Call("<=", (Constant(time), left)):
            return time if left == TIME and time > 0 else None
    return None


def _at_the_start(events: list[FileEvent]) -> list[FileEvent]:
    """Return a conditional event at time 0 for each event that may fire at the start.

    Our own conditions fire only when they become true, and so never at the start.
    """
    copies: list[FileEvent] = []
    for event in (one for one in events if one.when is not None):
        # Among copies that fire at once, an idle one must not undo what an earlier one sets.
        earlier = {
            n: v for one in copies if one.together and event.together for n, v in one.values.items()
        }
        values: dict[str, Tree] = {
            name: Call("where", (cast(Tree, event.when), value, earlier.get(name, named(name))))
            for name, value in event.values.items()
        }
        copies.append(event._replace(at=0.0, when=None, values=values))
    return copies


def file_events(roles: Roles, stores: Mapping[str, StoredVariable]) -> list[FileEvent]:
    """Translate all the events of a model."""
    events = _in_order(roles.contents.events)
    # Only events of one kind fire together, so `at` serves for all or for none.
    are_timed = all(_time_of(one.condition) for one in events)
    found = []
    for event in events:
        values, together = _stored(roles, stores, event), _fires_with_others(roles, event)
        at, when = (_time_of(event.condition), None) if are_timed else (None, event.condition)
        found.append(FileEvent(event.name, at, when, values, together))
    pairs = zip(events, found, strict=True)
    return found + _at_the_start([one for event, one in pairs if event.may_fire_at_start])
