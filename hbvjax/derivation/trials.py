"""Random parameter values at which formulae are tried, with the numerical answers there."""

import functools
from collections.abc import Collection, Mapping

import jax
import numpy as np
from jaxtyping import Float

from hbvjax.analysis.equilibria.problem import EquilibriumProblem, equilibrium_problem
from hbvjax.analysis.system import is_periodic, system_of
from hbvjax.analysis.threshold.faults import Fault
from hbvjax.analysis.threshold.reproduction import threshold, threshold_with_indices
from hbvjax.model.base import with_values
from hbvjax.model.model import Model
from hbvjax.model.values import constant_parameters
from hbvjax.structure.conserved import conserved_totals
from hbvjax.structure.derived import structure_of
from hbvjax.structure.tracing import TIME, symbol_values

_TRIES = 4  # each with a quarter of the spread of the last
_FROM_ZERO = 0.02


def values_of(model: Model, t: float | None = None) -> dict[str, float]:
    values = symbol_values(model, t)
    return {"t": float(values[TIME])} | {name: float(values[name]) for name in model.parameters}


def moved(model: Model, values: Mapping[str, float]) -> Model:
    return with_values(model, {name: np.float64(value) for name, value in values.items()})


def conserved_without_infection(model: Model) -> Float[np.ndarray, "totals state"]:
    structure = structure_of(model)
    table = structure.table_without_infection.coefficients(symbol_values(model))
    return conserved_totals(structure.is_coupled & ~structure.is_infected, table)


class Trial:
    """One set of values, with its R0. Without `with_indices`, a smaller program is compiled."""

    def __init__(self, model: Model, with_indices: bool):
        self.model, self.values, self._with_indices = model, values_of(model), with_indices
        found = threshold_with_indices(model) if with_indices else (threshold(model), {})
        self.threshold, self.indices = jax.device_get(found)
        self.fault = Fault(int(self.threshold.fault))
        self.r0 = float(self.threshold.r0)
        self.state = np.asarray(self.threshold.state)

    def at(self, values: Mapping[str, float]) -> "Trial":
        return Trial(moved(self.model, values), self._with_indices)

    @functools.cached_property
    def problem(self) -> EquilibriumProblem:
        return equilibrium_problem(self.model, self.threshold)

    @functools.cached_property
    def scales(self) -> np.ndarray:
        return np.asarray(system_of(self.model, np).scales(self.state, np))

    @functools.cached_property
    def kind(self) -> tuple[object, ...]:
        """What two sets of values must agree in, for one formula to hold for both."""
        totals = len(conserved_without_infection(self.model))
        if is_periodic(self.model):
            return self.fault, totals
        return self.fault, totals, len(self.problem.conserved), *self.problem.system.scaled


def any_value(model: Model, name: str, spread: float, random: np.random.Generator) -> float:
    """Draw a value within a factor of 1 + `spread`. A share stays one, and zero becomes small."""
    value, (low, high) = float(model.parameters[name]), model.parameter_info[name].range
    if value == 0:
        return float(np.clip(_FROM_ZERO * spread * random.uniform(0.3, 1), low, high))
    ends = sorted([value / (1 + spread), value * (1 + spread)])
    return random.uniform(max(ends[0], low), min(ends[1], high, 1.0 if value <= 1 else np.inf))


class TrialSampler:
    """Draws trials. A parameter is `pinned` if any other value makes another kind of model.

    A death rate of zero is one example, since the population is then conserved.
    """

    def __init__(self, stated: Trial, seed: int, fixed: Collection[str] = ()):
        self.stated, self._random = stated, np.random.default_rng(seed)
        self._free = [name for name in constant_parameters(stated.model) if name not in fixed]
        self.pinned: list[str] = []
        if not self._is_alike(self._trial(self._free, 1e-3)):
            self.pinned = [n for n in self._free if not self._is_alike(self._trial([n], 1e-3))]
            self._free = [name for name in self._free if name not in self.pinned]

    def _trial(self, names: list[str], spread: float) -> Trial:
        model = self.stated.model
        return self.stated.at({n: any_value(model, n, spread, self._random) for n in names})

    def _is_alike(self, trial: Trial) -> bool:
        occupied = (self.stated.state > 0) & structure_of(trial.model).is_coupled
        return trial.kind == self.stated.kind and bool((trial.state[occupied] > 0).all())

    def draw(self, count: int, spread: float) -> list[Trial]:
        """Draw up to `count` sets of values, nearer to the stated ones where that is needed."""
        trials = []
        for _ in range(count):
            nearer = (self._trial(self._free, spread / 4**tries) for tries in range(_TRIES))
            trials.append(next(filter(self._is_alike, nearer), None))
        return [trial for trial in trials if trial]
