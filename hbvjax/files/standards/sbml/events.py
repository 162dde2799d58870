"""SBML's events, which differ from ours at the start and where several coincide."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, cast

from hbvjax.common.errors import InputError
from hbvjax.expressions.tree import Call, Constant, Tree, names_in

from .contents import Trigger
from .mathematics import TIME, named, over, times
from .roles import Roles, Store


class Change(NamedTuple):
    """An event as a model file has it."""

    name: str
    at: float | None
    when: Tree | None
    values: dict[str, Tree]
    together: bool


def _in_order(events: list[Trigger]) -> list[Trigger]:
    """Priorities are taken only where they do no more than fix an order, as in our own files."""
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
    found = names_in(*trees)
    for name in found:
        variable, formula = roles.contents.variables.get(name), roles.formula(name)
        further = names_in(formula) if formula else [variable.volume] if variable else []
        found += [one for one in further if one and one not in found]
    return set(found)


def _fires_with_others(roles: Roles, event: Trigger) -> bool:
    """Firing at once keeps the values of the trigger's time, and no event can call another off."""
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


def _stored(roles: Roles, stores: Mapping[str, Store], event: Trigger) -> dict[str, Tree]:
    """A concentration is set in the old volume. A new volume then keeps its amount."""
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


def _at_the_start(changes: list[Change]) -> list[Change]:
    """Our conditions never fire at the start, so each gets a twin that may do nothing."""
    twins: list[Change] = []
    for change in (one for one in changes if one.when is not None):
        # Among twins that fire at once, an idle one must not undo what an earlier one sets.
        earlier = {
            n: v for one in twins if one.together and change.together for n, v in one.values.items()
        }
        values: dict[str, Tree] = {
            name: Call("where", (cast(Tree, change.when), value, earlier.get(name, named(name))))
            for name, value in change.values.items()
        }
        twins.append(change._replace(at=0.0, when=None, values=values))
    return twins


def changes_of(roles: Roles, stores: Mapping[str, Store]) -> list[Change]:
    events = _in_order(roles.contents.events)
    # Only events of one kind fire together, so `at` serves for all or for none.
    are_timed = all(_time_of(one.condition) for one in events)
    found = []
    for event in events:
        values, together = _stored(roles, stores, event), _fires_with_others(roles, event)
        at, when = (_time_of(event.condition), None) if are_timed else (None, event.condition)
        found.append(Change(event.name, at, when, values, together))
    pairs = zip(events, found, strict=True)
    return found + _at_the_start([one for event, one in pairs if event.may_fire_at_start])
