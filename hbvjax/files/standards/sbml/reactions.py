"""Reactions and rate rules as flows."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from hbvjax.expressions.printing.text import signed_terms
from hbvjax.expressions.tree import Constant, Tree, negated

from .contents import Reaction
from .mathematics import ZERO, times
from .roles import Roles, Store


class Arrow(NamedTuple):
    """Its ends are variables of the SBML model."""

    source: str | None
    target: str | None
    rate: Tree


def _net(roles: Roles, reaction: Reaction) -> tuple[dict[str, float], list[tuple[str, Tree]]]:
    """What one turn of the reaction does to each species: as numbers, and as formulae."""
    numbers: dict[str, float] = {}
    formulae: list[tuple[str, Tree]] = []
    for name in dict.fromkeys(name for name, _ in (*reaction.reactants, *reaction.products)):
        counts = roles.flows_into(name, reaction) if roles.contents.variables[name].reacts else []
        numbers[name] = sum(one.value for one in counts if isinstance(one, Constant))
        formulae += [(name, one) for one in counts if not isinstance(one, Constant)]
    return numbers, formulae


def arrows_of_reaction(
    roles: Roles, stores: Mapping[str, Store], reaction: Reaction, infected: Collection[str]
) -> Iterator[Arrow]:
    """What is used up passes into what is made, as far as it goes. The rest comes or goes alone.

    In T + V -> I it is the cell that becomes infected, so uninfected species are paired first.
    """
    left, formulae = _net(roles, reaction)
    rates = {name: roles.scaled(name, reaction.law) for name in left}
    for name in (name for name in left if left[name] and stores[name].is_negated):
        formulae.append((name, Constant(left[name])))
        left[name] = 0.0
    for source in sorted(left, key=lambda name: name in infected):
        for target in sorted(left, key=lambda name: name not in infected):
            moved = min(-left[source], left[target])
            if moved > 0 and rates[source] == rates[target]:
                left[source], left[target] = left[source] + moved, left[target] - moved
                yield Arrow(source, target, times(Constant(moved), rates[source]))
    for name, count in [*((n, Constant(c)) for n, c in left.items() if c), *formulae]:
        for is_added, size in signed_terms(negated(count) if stores[name].is_negated else count):
            yield _alone(name, is_added, times(size, rates[name]))


def arrows_of_rule(name: str, rate: Tree) -> Iterator[Arrow]:
    return (_alone(name, *term) for term in signed_terms(rate) if term[1] != ZERO)


def _alone(name: str, is_added: bool, rate: Tree) -> Arrow:
    return Arrow(None, name, rate) if is_added else Arrow(name, None, rate)
