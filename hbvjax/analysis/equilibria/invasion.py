"""Invasion numbers: the R0 of an infection that arrives where another is endemic."""

from dataclasses import dataclass

import numpy as np

from hbvjax.analysis.threshold.per_head import generation_radius, rates_per_head
from hbvjax.common.graphs import cycles
from hbvjax.structure.tracing import symbol_values

from .setting import Setting


@dataclass(frozen=True)
class Invasion:
    """The infection that these classes carry spreads if `r` is above 1."""

    infected: tuple[str, ...]
    r: float


def _new_cases(setting: Setting, y: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """F over the absent classes, from seeds of two sizes."""
    structure, values = setting.structure, symbol_values(setting.system.model)

    def per_head(seed: float) -> np.ndarray:
        seeded = dict(zip(structure.compartments, y + seed * absent * setting.scales, strict=True))
        new, _ = rates_per_head(structure, list(structure.names(absent)), values | seeded)
        return np.asarray(new)

    tiny, small = per_head(1e-30), per_head(1e-10)
    # 1 - exp(-b*I) rounds to zero at the tiny seed. A term in two absent classes shrinks with it.
    return np.where(tiny == 0, small, np.where(np.abs(tiny) < 1e-10 * np.abs(small), 0.0, tiny))


def invasions(setting: Setting, y: np.ndarray, jacobian: np.ndarray) -> tuple[Invasion, ...]:
    structure = setting.structure
    absent = structure.sick & (y == 0)
    if not absent.any() or not y[structure.sick].any():
        return ()
    names, linear = np.array(structure.names(absent), object), jacobian[np.ix_(absent, absent)]
    new = _new_cases(setting, y, absent)
    found = []
    for block in cycles(linear != 0):
        own = np.ix_(block, block)
        if (new[own] > 0).any():
            r = float(generation_radius(new[own], new[own] - linear[own]))
            found.append(Invasion(tuple(names[block]), r))
    return tuple(found)
