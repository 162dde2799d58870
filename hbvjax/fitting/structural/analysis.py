"""From the conditions' equations to the verdict. This is the part that needs SymPy."""

from collections.abc import Sequence

import numpy as np
import sympy

from hbvjax.common.notices import Code, Notice
from hbvjax.expressions.from_sympy import TermOrder
from hbvjax.expressions.printing.text import tree_text

from .combinations import combinations_of
from .experiments import Experiments
from .modular import PRIMES, RowSpace, span_of
from .rank import RandomPoint, points_of
from .verdict import StructuralIdentifiability


def _generic_points(experiments: Experiments, random: np.random.Generator) -> list[RandomPoint]:
    """Draw a point under each prime, and again in the rare case that they disagree."""
    best, points = 0, list[RandomPoint]()
    while not points or any(one.rows.rank < best for one in points):
        points = [one for prime in PRIMES for one in points_of(experiments, 1, prime, random, {})]
        best = max(best, *(one.rows.rank for one in points))
    return points


def _further_outputs(point: RandomPoint, names: Sequence[str]) -> tuple[dict[str, int], list[str]]:
    """Return the rank with each compartment, and a few that make it full, if any do."""
    prime, hidden = point.rows.prime, len(point.rows.others)
    if not hidden:
        return {}, []
    spans = {name: span_of(point.hidden_in(place), prime) for place, name in enumerate(names)}
    seen, chosen = RowSpace(hidden, prime), list[str]()
    while seen.rank < hidden:
        joined = {n: span_of(np.vstack([seen.rows, s.rows]), prime) for n, s in spans.items()}
        best = max(joined, key=lambda name: joined[name].rank)
        if joined[best].rank == seen.rank:
            chosen = []
            break
        seen, chosen = joined[best], [*chosen, best]
    return {name: point.rows.rank + one.rank for name, one in spans.items() if one.rank}, chosen


def _as_text(function: sympy.Expr, experiments: Experiments) -> str:
    names = {dummy: sympy.Symbol(name) for name, dummy in experiments.unknowns.items()}
    order = TermOrder()
    for symbol in names.values():
        order.learn_symbol(symbol, symbol.name in experiments.compartments)
    return tree_text(order.tree(function.xreplace(names)))


def analysed(
    experiments: Experiments, outputs: Sequence[str], notes: Sequence[Notice] = ()
) -> StructuralIdentifiability:
    random, names = np.random.default_rng(0), list(experiments.unknowns)
    points = _generic_points(experiments, random)
    point = points[0]
    is_hidden = np.any([one.rows.kernel().any(0) for one in points], axis=0)
    identifiable = tuple(name for name, hidden in zip(names, is_hidden, strict=True) if not hidden)
    combinations = combinations_of(experiments, points, random)
    if missing := point.rows.rank - len(identifiable) - len(combinations):
        text = (
            f"No short formula was found for {missing} of the identifiable combinations. The rank "
            "and the lists of unknowns are exact all the same."
        )
        notes = [*notes, Notice(Code.SEARCH_INCOMPLETE, text)]
    rank_with, to_observe = _further_outputs(point, experiments.compartments)
    return StructuralIdentifiability(
        rank=point.rows.rank,
        unknowns=tuple(names),
        identifiable=identifiable,
        unidentifiable=tuple(name for name in names if name not in identifiable),
        combinations=tuple(_as_text(one, experiments) for one in combinations),
        to_fix=tuple(names[place] for place in point.rows.others),
        to_observe=tuple(to_observe),
        rank_with=rank_with,
        outputs=tuple(outputs),
        warnings=tuple(notes),
    )
