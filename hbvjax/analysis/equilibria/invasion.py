"""Invasion numbers: the R0 of an infection that arrives where another is endemic."""

from dataclasses import dataclass

import numpy as np

from hbvjax.analysis.threshold.per_head import generation_radius, rates_per_head
from hbvjax.common.graphs import strong_components
from hbvjax.structure.tracing import symbol_values

from .problem import EquilibriumProblem


@dataclass(frozen=True)
class Invasion:
    """The invasion number `r` of the infection in these classes, which spreads if r > 1."""

    infected: tuple[str, ...]
    r: float


def _new_cases(problem: EquilibriumProblem, y: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """Compute F over the absent classes, from seeds of two sizes."""
    structure, values = problem.structure, symbol_values(problem.system.model)

    def per_head(seed: float) -> np.ndarray:
        seeded = dict(zip(structure.compartments, y + seed * absent * problem.scales, strict=True))
        new, _ = rates_per_head(structure, list(structure.names(absent)), values | seeded)
        return np.asarray(new)

    tiny, small = per_head(1e-30), per_head(1e-10)
    # 1 - exp(-b*I) rounds to zero at the tiny seed. A term in two absent classes shrinks with it.
    return np.where(tiny == 0, small, np.where(np.abs(tiny) < 1e-10 * np.abs(small), 0.0, tiny))


def invasions(
    problem: EquilibriumProblem, y: np.ndarray, jacobian: np.ndarray
) -> tuple[Invasion, ...]:
    structure = problem.structure
    absent = structure.is_infected & (y == 0)
    if not absent.any() or not y[structure.is_infected].any():
        return ()
    names, linear = np.array(structure.names(absent), object), jacobian[np.ix_(absent, absent)]
    new = _new_cases(problem, y, absent)
    found = []
    for block in strong_components(linear != 0):
        own = np.ix_(block, block)
        if (new[own] > 0).any():
            r = float(generation_radius(new[own], new[own] - linear[own]))
            found.append(Invasion(tuple(names[block]), r))
    return tuple(found)
