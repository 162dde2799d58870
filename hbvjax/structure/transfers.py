"""Transfers: what leaves one compartment and enters another.

A flow with two ends is one. In equations, a transfer is a term that one compartment loses and
another gains. Terms are matched in families, such as g*A and q*g*A, so that (1 - q)*g*A is one
transfer and not two.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hbvjax.model.flows import Flow, Infection

from .table import Evaluator
from .terms import Product, Terms, multipliers, names_in, split, total


@dataclass(frozen=True)
class Transfer:
    """`rate` is what the target gains. An end of None is outside the model.

    One that is not `certain` has no term in common with its source's loss. It is only no larger,
    as both a share who move on and a slow production of something else would be.
    """

    source: str | None
    target: str | None
    rate: Terms
    infection: bool = False
    certain: bool = True


class _Family(NamedTuple):
    """Each compartment's terms with one driver, and with the parameters of one loss."""

    driver: Product
    has_parameters: bool
    terms: dict[str, Terms]


def _families(rows: dict[str, Terms]) -> Iterator[list[_Family]]:
    """Those of each driver together."""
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
    others = [terms for other, terms in family.terms.items() if other != name]
    balance = total(family.terms.values())
    return any(
        product not in balance.coefficients
        or any(
            abs(number + one.coefficients.get(product, 0)) < 1e-14 * abs(number) for one in others
        )
        for product, number in family.terms[name].items()
    )


class Matching:
    """`size` gives terms their value at the model's stated parameters."""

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
        self.transfers: list[Transfer] = []
        loose: dict[str, list[Terms]] = {name: [] for name in compartments}
        self._new: dict[str, Terms] = dict.fromkeys(compartments, Terms())
        for flow in flows:
            is_new = isinstance(flow, Infection)
            if isinstance(flow.source, str) and isinstance(flow.target, str):
                self.transfers.append(Transfer(flow.source, flow.target, flow.rate, is_new))
            elif isinstance(flow.source, str):
                loose[flow.source].append(-flow.rate)
            elif isinstance(flow.target, str):
                loose[flow.target].append(flow.rate)
                self._new[flow.target] += flow.rate if is_new else Terms()
        for relatives in _families({name: total(parts) for name, parts in loose.items()}):
            for family in relatives:
                self._match(family, relatives)

    def _amounts(self, family: _Family) -> dict[str, float]:
        """Each compartment's gain for each unit of the driver."""
        return {
            name: sum(n * float(self._size.product(split(p, self._state)[1])) for p, n in t.items())
            for name, t in family.terms.items()
        }

    def _source(self, family: _Family, amounts: dict[str, float]) -> str | None:
        """A virion that enters a cell is lost too, but it is the cell that becomes infected."""
        losers = [name for name, amount in amounts.items() if amount < 0]
        return min(
            losers,
            key=lambda name: (
                name not in multipliers(family.driver),
                name not in names_in(family.driver),
                name in self._infected,
                name,
            ),
            default=None,
        )

    def _is_new(self, name: str, terms: Terms) -> bool:
        return any(product in self._new[name].coefficients for product in terms.coefficients)

    def _match(self, family: _Family, relatives: list[_Family]) -> None:
        amounts = self._amounts(family)
        source = self._source(family, amounts)
        lost = -amounts[source] if source else 0.0
        left, moved = lost, Terms()
        # A counter comes last: it may only be counting people who go elsewhere.
        for name in sorted(amounts, key=lambda name: name in self._counters):
            terms, amount = family.terms[name], amounts[name]
            if name == source:
                continue
            if amount < 0:
                self.transfers.append(Transfer(name, None, -terms))
                continue
            is_new, certain = self._is_new(name, terms), _shares_a_term(name, family)
            is_comparable = family.has_parameters or terms.reads <= self._state or certain
            room = left if name in self._counters else lost
            if source and is_comparable and amount <= room * (1 + 1e-9):
                self.transfers.append(Transfer(source, name, terms, is_new, certain))
                left -= amount
                moved += terms
            else:
                susceptible = self._susceptible(family, relatives) if is_new else None
                self.transfers.append(Transfer(susceptible, name, terms, is_new, not susceptible))
        if source and left > 1e-9 * lost:
            self.transfers.append(Transfer(source, None, -family.terms[source] - moved))

    def _susceptible(self, family: _Family, relatives: list[_Family]) -> str | None:
        """The uninfected class that an infection empties, if at another rate than it fills."""
        sources = (self._source(other, self._amounts(other)) for other in relatives)
        multiplied = multipliers(family.driver)
        return next((s for s in sources if s in multiplied and s not in self._infected), None)
