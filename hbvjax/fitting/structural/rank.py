"""The Jacobian of the outputs' power series at random points (Sedoglavic, 2002).

The unknowns are locally identifiable just if it has full rank. Arithmetic is exact, so a rank can
be too small only if a point is a root of some minor, which has a chance of about its degree over
the prime. Points are tried under two primes.
"""

from typing import NamedTuple

import numpy as np
import sympy

from hbvjax.common.errors import InputError
from hbvjax.model.symbolic import TIME
from hbvjax.runtime.time_limit import check_time

from .experiments import Experiment, Experiments
from .modular import Residues, RowSpace, product
from .series import Dual, Expansion, Irrationals, PowerSeries

_SPARE_ORDERS = 4


class RandomPoint(NamedTuple):
    """Random values of the unknowns, and the span of the Jacobian's rows there."""

    values: Residues
    rows: RowSpace
    states: Residues  # the compartments' own Jacobians: by compartment, row and unknown
    irrational: Irrationals

    def hidden_in(self, compartment: int) -> Residues:
        """Return how a compartment moves along each direction that the outputs do not see."""
        return product(self.states[compartment], self.rows.kernel().T, self.rows.prime)


def symbols_at(
    experiments: Experiments, expansion: Expansion, values: Residues
) -> dict[sympy.Expr, PowerSeries]:
    known: dict[sympy.Expr, PowerSeries] = {}
    for place, symbol in enumerate(experiments.unknowns.values()):
        known[symbol] = PowerSeries(expansion.number(values[:, place]))
        known[symbol].terms[0, :, 1 + place] = 1
    return known


def _solution(
    experiments: Experiments,
    one: Experiment,
    expansion: Expansion,
    unknowns: dict[sympy.Expr, PowerSeries],
) -> tuple[list[PowerSeries], list[PowerSeries]]:
    """Return the series of one condition's compartments, and those of its outputs."""
    known, rates = dict(unknowns), list[PowerSeries]()

    def integral(place: int, first: Dual) -> PowerSeries:
        return expansion.series(first, lambda k: expansion.over(rates[place][k - 1], k))

    start = expansion.of(experiments.start, known)[0]
    known[TIME] = expansion.series(start, lambda k: expansion.number(int(k == 1)))
    try:
        states = [integral(i, expansion.of(first, known)[0]) for i, first in enumerate(one.initial)]
        known |= dict(zip(map(sympy.Symbol, experiments.compartments), states, strict=True))
        rates += [expansion.of(rate, known) for rate in one.rates]
        return states, [expansion.of(output, known) for output in one.outputs]
    except ZeroDivisionError:
        raise InputError(
            "At the start, a rate or an output divides by zero, or takes its root or logarithm, so "
            "it has no power series. Start that compartment above 0, or make it an unknown."
        ) from None


def points_of(
    experiments: Experiments,
    count: int,
    prime: int,
    random: np.random.Generator,
    irrational: Irrationals,
) -> list[RandomPoint]:
    """Add orders until the rank is full, or has stood still for longer than any delay can last."""
    size, depth = len(experiments.unknowns), len(experiments.compartments)
    values = random.integers(2, prime, (count, size), np.uint64)
    expansion = Expansion((count, 1 + size), prime, random, irrational)
    unknowns = symbols_at(experiments, expansion, values)
    solutions = [_solution(experiments, one, expansion, unknowns) for one in experiments.each]
    outputs = [series for _, own in solutions for series in own]
    # Known initial values may hide an effect for one order in each compartment, and t for more.
    is_timed = any(
        part.has(TIME) for one in experiments.each for part in (*one.rates, *one.outputs)
    )
    patience = 2 * depth + _SPARE_ORDERS + (size + 2 * _SPARE_ORDERS) * is_timed
    spaces, last_gain = [RowSpace(size, prime) for _ in values], 0
    while True:
        check_time()
        rows = np.stack([one[expansion.order][:, 1:] for one in outputs], axis=1)
        if sum(space.add(own) for space, own in zip(spaces, rows, strict=True)):
            last_gain = expansion.order
        hidden = size - max(space.rank for space in spaces)
        # A product of series that begin late, such as t^40, may begin twice as late as they do.
        if (
            not hidden
            or expansion.order >= max(last_gain, hidden, 2 * expansion.last_onset) + patience
        ):
            break
        expansion.extend()
    terms = [[s.terms[: expansion.order + 1, :, 1:] for s in states] for states, _ in solutions]
    by_point = np.moveaxis(np.concatenate(terms, axis=1), 2, 0)
    return [
        RandomPoint(values, space, states, irrational)
        for values, space, states in zip(values, spaces, by_point, strict=True)
    ]
