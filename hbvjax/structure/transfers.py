"""Transfers: what leaves one compartment and enters another.

A flow with two ends is one. In equations, a transfer is a term that one compartment loses and
another gains. Terms are matched in families, such as g*A and q*g*A, so that (1 - q)*g*A is one
transfer and not two.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hbvjax.model.flows import Balance, Flow, Infection

from .table import Evaluator
from .terms import BRACKETS, Product, Terms, names_in_product, split, total, vanishing_names


@dataclass(frozen=True)
class Transfer:
    """A movement between compartments. `rate` is what the target gains, and None is outside.

    One that is not `certain` has no term in common with its source's loss. It is only no larger, as
    both a share who move on and a slow production of something else would be.
    """

    source: str | None
    target: str | None
    rate: Terms
    infection: bool = False
    certain: bool = True


class _Family(NamedTuple):
    """The terms that share one driver and the parameters of one loss, by compartment."""

    driver: Product
    has_parameters: bool
    terms: dict[str, Terms]


def _families(rows: dict[str, Terms]) -> Iterator[list[_Family]]:
    """Yield the families of each driver together."""
    state = frozenset(rows)
    by_driver: dict[Product, list[tuple[str, frozenset, Product, float]]] = {}
    for name, row in rows.items():
        for product, number in row.items():
            driver, fixed = split(product, state)
            by_driver.setdefault(driver, []).append((name, frozenset(fixed), product, number))
    for driver, terms in by_driver.items():
        lost = list(dict.fromkeys(fixed for _, fixed, _, number in terms if number < 0 and fixed))
        roots = [one for one in lost if not any(other < one for other in lost)]
        grouped: dict[frozenset, dict[str, Terms]] = {}
        for name, factors, product, number in terms:
            own = grouped.setdefault(next((r for r in roots if r <= factors), frozenset()), {})
            own[name] = own.get(name, Terms()) + Terms([(product, number)])
        yield [_Family(driver, bool(root), own) for root, own in grouped.items()]


def _shares_a_term(name: str, family: _Family) -> bool:
    """Whether a term of this gain is lost in full elsewhere, alone or with other gains."""
    others = [terms.coefficients for other, terms in family.terms.items() if other != name]
    balance = total(family.terms.values()).coefficients
    return any(
        product not in balance
        or any(abs(number + other.get(product, 0)) < 1e-14 * abs(number) for other in others)
        for product, number in family.terms[name].items()
    )


def _denominators(flows: Sequence[Flow], state: frozenset[str]) -> list[frozenset[str]]:
    """Return the compartments of each sum such as S + I + R that a rate is divided by."""
    pairs = {pair for flow in flows for product, _ in flow.rate.items() for pair in product}
    sums = (
        factor.arguments[0] for factor, power in pairs if factor.function == BRACKETS and power < 0
    )
    return [one.reads for one in sums if one.reads <= state and () not in one.coefficients]


class _Matching:
    """Finds the transfers among terms that are each given to one compartment."""

    def __init__(
        self,
        flows: Sequence[Flow],
        compartments: Sequence[str],
        infected: Collection[str],
        counters: Collection[str],
        size: Evaluator,
    ):
        self._state = frozenset(compartments)
        self._infected = infected
        self._counters = counters
        self._size = size
        self._denominators = _denominators(flows, self._state)
        loose: dict[str, list[Terms]] = {name: [] for name in compartments}
        self._new: dict[str, Terms] = dict.fromkeys(compartments, Terms())
        for flow in flows:
            if isinstance(flow.source, str) and flow.target is None:
                loose[flow.source].append(-flow.rate)
            elif isinstance(flow.target, str) and flow.source is None:
                loose[flow.target].append(flow.rate)
                self._new[flow.target] += flow.rate if isinstance(flow, Infection) else Terms()
        self._rows = {name: total(parts) for name, parts in loose.items()}

    def __iter__(self) -> Iterator[Transfer]:
        for relatives in _families(self._rows):
            for family in relatives:
                yield from self._match(family, relatives)

    def _amounts(self, family: _Family) -> dict[str, float]:
        """Return each compartment's gain for each unit of the driver."""

        def amount(terms: Terms) -> float:
            fixed = Terms((split(product, self._state)[1], n) for product, n in terms.items())
            return float(self._size(fixed))

        return {name: amount(terms) for name, terms in family.terms.items()}

    def _source(self, family: _Family) -> str | None:
        """Choose the compartment that a family's gains come from.

        A virion that enters a cell is lost too, but it is the cell that becomes infected.
        """
        return min(
            (name for name, amount in self._amounts(family).items() if amount < 0),
            key=lambda name: (
                name not in vanishing_names(family.driver),
                name not in names_in_product(family.driver),
                name in self._infected,
                name,
            ),
            default=None,
        )

    def _could_be_a_share(self, source: str, name: str, family: _Family) -> bool:
        """Whether a gain could be part of the source's loss.

        It cannot be if the denominator that counts the source's population leaves the gainer out.
        """
        is_comparable = family.has_parameters or family.terms[name].reads <= self._state
        sizes = [names for names in self._denominators if source in names]
        is_left_out = name in self._infected and sizes and not any(name in names for names in sizes)
        return is_comparable and not is_left_out

    def _match(self, family: _Family, relatives: list[_Family]) -> Iterator[Transfer]:
        amounts, source = self._amounts(family), self._source(family)
        lost = -amounts[source] if source else 0.0
        left, moved = lost, Terms()
        certain = {name: _shares_a_term(name, family) for name in amounts}
        # A counter comes last: it may only be counting people who go elsewhere.
        for name in sorted(
            amounts, key=lambda n: (n in self._counters, not certain[n], -amounts[n])
        ):
            terms, amount = family.terms[name], amounts[name]
            if amount < 0:
                if name != source:
                    yield Transfer(name, None, -terms)
                continue
            is_new = not terms.coefficients.keys().isdisjoint(self._new[name].coefficients)
            fits = amount <= left + 1e-9 * lost
            if source and fits and (certain[name] or self._could_be_a_share(source, name, family)):
                yield Transfer(source, name, terms, is_new, certain[name])
                left, moved = left - amount, moved + terms
            else:
                susceptible = self._susceptible(family, relatives) if is_new else None
                yield Transfer(susceptible, name, terms, is_new, not susceptible)
        if source and left > 1e-9 * lost:
            yield Transfer(source, None, -family.terms[source] - moved)

    def _susceptible(self, family: _Family, relatives: list[_Family]) -> str | None:
        """Find the uninfected class that an infection empties at another rate than it fills."""
        sources, multiplied = map(self._source, relatives), vanishing_names(family.driver)
        return next((s for s in sources if s in multiplied and s not in self._infected), None)


def transfers_in(
    flows: Sequence[Flow],
    compartments: Sequence[str],
    infected: Collection[str],
    counters: Collection[str],
    size: Evaluator,
) -> list[Transfer]:
    """Find the transfers in a model's flows. `size` evaluates terms at the stated values."""
    stated = [
        Transfer(_single(flow.source), _single(flow.target), flow.rate, isinstance(flow, Infection))
        for flow in flows
    ]
    matched = list(_Matching(flows, compartments, infected, counters, size))
    if any(isinstance(flow, Balance) for flow in flows):
        return matched
    # Births and deaths stay as they are stated, unless one is the whole of the other.
    halves = {(one.source, one.target, one.rate.key) for one in stated}

    def is_whole(one: Transfer) -> bool:
        return {(one.source, None, one.rate.key), (None, one.target, one.rate.key)} <= halves

    joined = (one for one in matched if one.source and one.target)
    return stated + [one for one in joined if one.infection or is_whole(one)]


def _single(name: object) -> str | None:
    return name if isinstance(name, str) else None
