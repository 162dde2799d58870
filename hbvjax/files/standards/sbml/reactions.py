"""Translating reactions and rate rules to flows."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from hbvjax.expressions.printing.text import signed_terms
from hbvjax.expressions.tree import Constant, Tree, negated

from .contents import Reaction
from .mathematics import ONE, ZERO, times
from .roles import Roles, StoredVariable


class SbmlFlow(NamedTuple):
    """A flow whose ends are variables of the SBML model. An end of None is outside."""

    source: str | None
    target: str | None
    rate: Tree
    stoichiometry: Tree = ONE  # how many one reaction moves. The rate is of them all


def _net(roles: Roles, reaction: Reaction) -> tuple[dict[str, float], list[tuple[str, Tree]]]:
    """Return the net stoichiometry of each species: the numbers, and the formulae."""
    numbers: dict[str, float] = {}
    formulae: list[tuple[str, Tree]] = []
    for name in dict.fromkeys(name for name, _ in (*reaction.reactants, *reaction.products)):
        counts = roles.flows_into(name, reaction) if roles.contents.variables[name].reacts else []
        numbers[name] = sum(one.value for one in counts if isinstance(one, Constant))
        formulae += [(name, one) for one in counts if not isinstance(one, Constant)]
    return numbers, formulae


def flows_of_reaction(
    roles: Roles,
    stores: Mapping[str, StoredVariable],
    reaction: Reaction,
    infected: Collection[str],
) -> Iterator[SbmlFlow]:
    """Split a reaction into flows from reactants to products. What is left enters or leaves alone.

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
                yield SbmlFlow(
                    source, target, times(Constant(moved), rates[source]), Constant(moved)
                )
    for name, count in [*((n, Constant(c)) for n, c in left.items() if c), *formulae]:
        for is_added, size in signed_terms(negated(count) if stores[name].is_negated else count):
            yield _alone(name, is_added, times(size, rates[name]))._replace(stoichiometry=size)


def flows_of_rule(name: str, rate: Tree) -> Iterator[SbmlFlow]:
    """Split a rate rule into one inflow or outflow for each term."""
    return (_alone(name, *term) for term in signed_terms(rate) if term[1] != ZERO)


def _alone(name: str, is_added: bool, rate: Tree) -> SbmlFlow:
    return SbmlFlow(None, name, rate) if is_added else SbmlFlow(name, None, rate)
