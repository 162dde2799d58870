"""Counters, populations and totals, from the equations and the transfers."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hbvjax.common.errors import InputError, listing
from hbvjax.common.graphs import reachable
from hbvjax.model.stated import Structure

from .terms import Terms, names_in_product, substituted_terms, symbol, total
from .transfers import Transfer


@dataclass(frozen=True)
class Population:
    """Compartments that exchange individuals, and so have one unit.

    `total` is a compartment with its own equation for their number, which may include people who
    have no compartment.
    """

    name: str
    compartments: tuple[str, ...]
    total: str | None = None

    @property
    def with_total(self) -> tuple[str, ...]:
        return (*self.compartments, self.total) if self.total else self.compartments


def counters_among(
    equations: Mapping[str, Terms], infected: Collection[str], stated: Structure
) -> tuple[str, ...]:
    """Find the counters: uninfected compartments that no rate reads but another counter's."""
    reads = {name: terms.reads for name, terms in equations.items()}
    counters: set[str] = set()
    while True:
        read = frozenset().union(*(reads[name] for name in reads if name not in counters))
        unread = {name for name in equations if name not in read and name not in infected}
        if unread == counters:
            break
        counters = unread
    if stated.counters is not None:
        for name in stated.counters:
            readers = [other for other in reads if name in reads[other]]
            readers = [other for other in readers if other not in stated.counters]
            if readers or name in infected:
                fault = (
                    f"the equation of {listing(readers)} reads it" if readers else "it is infected"
                )
                raise InputError(
                    f"{name} cannot be a counter, because {fault}. If that is through `total`, "
                    "define the number of the living and use it there."
                )
        counters = set(stated.counters)
    return tuple(name for name in equations if name in counters)


def linked(names: Sequence[str], links: Iterable[tuple[str, str]]) -> list[tuple[str, ...]]:
    """Group names into the connected components of these links, in the order of the names."""
    place = {name: index for index, name in enumerate(names)}
    joined = np.zeros((len(names), len(names)), bool)
    for first, second in links:
        joined[place[first], place[second]] = joined[place[second], place[first]] = True
    rows = reachable(joined)
    return list(dict.fromkeys(tuple(itertools.compress(names, row)) for row in rows))


def _is_total(name: str, members: Sequence[str], equations: Mapping[str, Terms]) -> bool:
    """Whether a compartment is the members' total, plus at most people who have left them."""
    own, theirs = equations[name], total(equations[member] for member in members)
    if name not in theirs.reads.union(*(equations[member].reads for member in members)):
        return not substituted_terms(own - theirs, {name: total(map(symbol, members))})
    as_members = {name: total(map(symbol, members))}
    beyond = substituted_terms(own - theirs, as_members)
    lost = substituted_terms(theirs, as_members).coefficients
    families = [product for product, number in beyond.items() if number > 0]
    return all(
        (product in lost and bool(names_in_product(product) & set(members)))
        and (number > 0 or any(set(other) < set(product) for other in families))
        for product, number in beyond.items()
    )


def populations_of(
    equations: Mapping[str, Terms],
    transfers: Sequence[Transfer],
    infected: Collection[str],
    counters: Collection[str],
    stated: Structure,
) -> tuple[Population, ...]:
    names = list(equations)
    named = {member: name for name, group in stated.populations.items() for member in group}
    totals = dict(stated.totals or {})
    links = [
        (one.source, one.target)
        for one in transfers
        if one.source and one.target and not {one.source, one.target} & {*named, *totals}
    ]
    for group in [*stated.populations.values(), *totals.values()]:
        links += [(group[0], member) for member in group]
    groups = linked(names, links)

    if stated.totals is None:
        alone = [g[0] for g in groups if len(g) == 1 and g[0] not in (*infected, *counters, *named)]
        for group in (group for group in groups if len(group) > 1):
            living = [member for member in group if member not in counters]
            matches = (name for name in alone if _is_total(name, living, equations))
            if found := next((name for name in matches if name not in totals), None):
                totals[found] = group
    total_of = {members[0]: name for name, members in totals.items()}
    return tuple(
        Population(
            name=next((named[member] for member in group if member in named), listing(group, 6)),
            compartments=group,
            total=next((total_of[member] for member in group if member in total_of), None),
        )
        for group in groups
        if group[0] not in totals and not set(group) <= set(counters)
    )
