"""Translating SBML's events, which differ from ours where several coincide.

Ours fire as soon as their turn comes, if their condition still holds, and read the state then. With
`together` they all read it first. Those are the two usual kinds in SBML. Any other mixture keeps
SBML's own queue in parameters: one event notes that a trigger has turned true, with the values at
that time, and a second carries it out when no waiting event has a higher priority.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations

from hbvjax.common.errors import InputError
from hbvjax.common.graphs import dependencies
from hbvjax.common.notices import Code, Notice
from hbvjax.expressions.tree import Call, Chain, Constant, Link, Tree, names_in

from .contents import SbmlEvent, SbmlModel, Variable
from .mathematics import ONE, TIME, ZERO, logical_not, named, over, times
from .roles import Roles, StoredVariable

_HALF = Constant(0.5)


def _reads(roles: Roles, trees: Iterable[Tree]) -> set[str]:
    """Return every name on which the formulae depend, through rules and volumes too."""

    def needs(name: str) -> list[str]:
        if formula := roles.formula(name):
            return names_in(formula)
        variable = roles.contents.variables.get(name)
        return [variable.volume] if variable and variable.volume else []

    return set(dependencies(names_in(*trees), needs))


def _interact(roles: Roles, first: SbmlEvent, second: SbmlEvent) -> bool:
    """Whether it may matter which of two events fires first."""

    def affects(one: SbmlEvent, other: SbmlEvent) -> bool:
        trees = [other.condition, *other.assignments.values(), other.priority or ZERO]
        used = _reads(roles, [*trees, *map(named, other.assignments)])
        return not used.isdisjoint(one.assignments)

    return affects(first, second) or affects(second, first)


def _new_parameter(contents: SbmlModel, name: str, meaning: str) -> str:
    contents.variables[name := contents.namer(name)] = Variable(0.0, meaning)
    return name


def _is_set(flag: str) -> Tree:
    return Call(">", (named(flag), _HALF))


def _auxiliary_event(
    condition: Tree,
    assignments: dict[str, Tree],
    may_fire_at_start: bool = False,
    reads_at_trigger: bool = True,
) -> SbmlEvent:
    """Make an event that sets only flags and saved values. By default it fires before the rest."""
    event = SbmlEvent("", "", condition, assignments, False, True, True, None)
    return event._replace(may_fire_at_start=may_fire_at_start, reads_at_trigger=reads_at_trigger)


def _instant(tree: Tree) -> Tree | None:
    match tree:
        case Call("==", (left, right)) if TIME in (left, right):
            return right if left == TIME else left
    return None


def _with_instants(contents: SbmlModel) -> tuple[list[SbmlEvent], list[SbmlEvent]]:
    """Rewrite `time == T`, which no solver can land on, and return events to go first and last.

    They raise a flag when the time reaches T, and lower it once all else has fired.
    """
    first: list[SbmlEvent] = []
    last: list[SbmlEvent] = []

    def flagged(tree: Tree, event: SbmlEvent) -> Tree:
        if (time := _instant(tree)) is not None:
            flag = _new_parameter(contents, "is_now", "whether the time is that of a trigger")
            reached = times(Call(">=", (TIME, time)), Call(">=", (time, ZERO)))
            first.append(
                _auxiliary_event(reached, {flag: ONE}, may_fire_at_start=event.may_fire_at_start)
            )
            last.append(_auxiliary_event(_is_set(flag), {flag: ZERO}, reads_at_trigger=False))
            return _is_set(flag)
        if isinstance(tree, Call):
            return Call(tree.function, tuple(flagged(one, event) for one in tree.arguments))
        if isinstance(tree, Chain):
            links = (Link(sign, flagged(one, event)) for sign, one in tree.links)
            return Chain(flagged(tree.first, event), tuple(links))
        return tree

    for place, event in enumerate(contents.events):
        time = _instant(event.condition)
        is_plain = isinstance(time, Constant) and time.value >= 0
        plain = Call(">=", (TIME, time)) if time and is_plain else flagged(event.condition, event)
        contents.events[place] = event._replace(condition=plain)
    return first, last


def _level(event: SbmlEvent) -> float:
    return event.priority.value if isinstance(event.priority, Constant) else float("-inf")


def _queued(contents: SbmlModel, events: list[SbmlEvent]) -> list[SbmlEvent]:
    """Split each event into those that put it in the queue, or drop it, and one that fires it."""
    names = [one.name or f"event_{place}" for place, one in enumerate(events, start=1)]
    flags = [_new_parameter(contents, f"{n}_waits", f"whether {n} waits to fire") for n in names]
    entering, firing = [], []
    for event, name, flag in zip(events, names, flags, strict=True):
        values, saved = dict(event.assignments), {}
        for target in values if event.reads_at_trigger else ():
            own = _new_parameter(contents, f"{name}_{target}", f"the {target} that {name} will set")
            saved[own], values[target] = values[target], named(own)
        at_start = event.may_fire_at_start
        entering.append(
            _auxiliary_event(event.condition, {flag: ONE, **saved}, may_fire_at_start=at_start)
        )
        if not event.is_persistent:
            entering.append(
                _auxiliary_event(times(_is_set(flag), logical_not(event.condition)), {flag: ZERO})
            )
        outranked = (
            times(_is_set(own), Call(">", (other.priority, event.priority)))
            for other, own in zip(events, flags, strict=True)
            if other is not event and other.priority and event.priority
            if not (isinstance(other.priority, Constant) and isinstance(event.priority, Constant))
        )
        condition = times(_is_set(flag), *map(logical_not, outranked))
        firing.append(
            event._replace(
                condition=condition,
                assignments=values | {flag: ZERO},
                may_fire_at_start=False,
                reads_at_trigger=False,
            )
        )
    return entering + firing


def arrange_events(contents: SbmlModel) -> None:
    """Rewrite a model's events as ours fire: in order, or together if they read at the trigger."""
    roles = Roles(contents)
    pairs = [pair for pair in combinations(contents.events, 2) if _interact(roles, *pair)]
    for one, other in pairs:
        if isinstance(one.priority, Constant) and one.priority == other.priority:
            raise InputError(
                f"This is not supported: the priority of {one.label} equals that of {other.label}, "
                "so their order is left to chance. Give them different ones."
            )
    first, last = _with_instants(contents)
    events = sorted(contents.events, key=lambda one: (one.priority is None, -_level(one)))
    priorities = [one.priority for one in events if one.priority] if pairs else []
    is_fixed = all(isinstance(one, Constant) for one in priorities)
    kinds = {(one.is_persistent, one.reads_at_trigger) for one in events}
    if not is_fixed:
        text = "Events whose priorities happen to be equal fire in order, and not by chance."
        contents.notes.append(Notice(Code.NOT_CONVERTED, text))
    if not pairs or (kinds == {(False, False)} and is_fixed):
        events = [one._replace(reads_at_trigger=False) for one in events]
    elif kinds != {(True, True)} or priorities or first:
        events = _queued(contents, events)
    contents.events = [*first, *events, *last]


def stored_values(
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


def event_times(events: list[SbmlEvent]) -> Iterator[float | None]:
    """Yield each event's fixed time: all or none, since only events of a kind fire together."""
    are_timed = all(_time_of(one.condition) for one in events)
    return (_time_of(one.condition) if are_timed else None for one in events)
