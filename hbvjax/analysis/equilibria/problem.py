"""The problem that a search for equilibria solves, at one set of parameter values."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from hbvjax.analysis.memory.totals import returned_by_delays
from hbvjax.analysis.system import NetAndGross, System, require_infected, require_steady, system_of
from hbvjax.analysis.threshold.disease_free import infection_free_start
from hbvjax.analysis.threshold.faults import Fault
from hbvjax.analysis.threshold.reproduction import Threshold
from hbvjax.common.arrays import AnyArray, library_for
from hbvjax.model.base import with_values
from hbvjax.model.model import Model
from hbvjax.model.values import initial_numbers
from hbvjax.structure.derived import ModelStructure
from hbvjax.structure.kind import delays_of
from hbvjax.structure.tracing import symbol_values

LARGE = 30  # compartments


@dataclass(frozen=True)
class EquilibriumProblem:
    """A system, with its conserved totals and a state that sets its scales.

    `conserved` has the size of each scaled set too, since scaling holds it still. `reference` is
    the disease-free state, or without one the initial state freed of infection.
    """

    system: System
    conserved: Float[np.ndarray, "totals state"]
    reference: Float[np.ndarray, " state"]

    @property
    def structure(self) -> ModelStructure:
        return self.system.structure

    @property
    def is_large(self) -> bool:
        """Whether it has too many compartments for every face to be searched from many starts."""
        return len(self.reference) > LARGE

    @functools.cached_property
    def scales(self) -> np.ndarray:
        return np.asarray(self.system.scales(self.reference, np))

    def balance(self, y: np.ndarray) -> NetAndGross:
        rows = self.structure.table.net_and_gross(symbol_values(self.system.model), y)
        return self.system.balance(NetAndGross(*rows), y, np)

    def growth(self, y: np.ndarray) -> Float[np.ndarray, " sets"]:
        """Return the growth rate of each scaled set, as exactly zero where it is only rounding."""
        net, gross = self.structure.table.net_and_gross(symbol_values(self.system.model), y)
        rows = len(y) + self.structure.scalings.hosts
        change = np.where(np.abs(net[rows]) > 1e-11 * gross[rows], net[rows], 0.0)
        return np.asarray(self.system.per_head(change, y, np))

    def units(self, growing: Bool[np.ndarray, " sets"]) -> np.ndarray:
        """Return what to divide a state by, so that these sets are in proportions."""
        sizes = np.where(growing, self.system.measures @ self.system.initial, 1.0)
        return np.where(self.structure.scalings.members, sizes[:, None], 1.0).prod(0)

    def origin_of(self, y: np.ndarray) -> np.ndarray:
        """Return a state with the totals that the equilibrium `y` must have."""
        system = self.system
        if not delays_of(system.model):
            return np.asarray(system.initial)
        # A state without infection is reached from a history without it.
        healthy = None if y[system.infected].any() else infection_free_start(system, np)
        return np.add(system.initial, np.asarray(returned_by_delays(system, y, healthy)))

    def keeps_totals(self, y: np.ndarray, precision: float = 1e-9) -> bool:
        gap = np.abs(self.conserved @ (y - self.origin_of(y)))
        return bool((gap <= precision * np.abs(self.conserved) @ (y + self.system.initial)).all())

    def moved(
        self, values: dict[str, float], found: Threshold | None = None
    ) -> "EquilibriumProblem":
        """Return the problem at other parameter values, with the same totals and scaling."""
        model = with_values(self.system.model, {n: np.float64(v) for n, v in values.items()})
        initial = initial_numbers(model)
        system = replace(self.system, model=model, initial=initial)
        return EquilibriumProblem(system, self.conserved, _reference(system, found))


def _reference(system: System, found: Threshold | None) -> np.ndarray:
    if found is not None and Fault(int(found.fault)).has_disease_free_state:
        return np.asarray(found.state)
    return np.asarray(infection_free_start(system, np))


def unscale_conserved(system: System, conserved: Float[AnyArray, "totals state"]) -> System:
    """Stop scaling any set that holds a conserved total, since it cannot grow as a whole."""
    library = library_for((system, conserved))
    sizes = library.abs(conserved) @ system.initial
    is_empty = library.abs(conserved @ system.initial) <= 1e-9 * sizes
    held = ~is_empty @ (conserved != 0)
    return replace(system, scaled=system.scaled & ~(system.structure.scalings.members @ held))


def equilibrium_problem(
    model: Model, found: Threshold | None, *others: Model
) -> EquilibriumProblem:
    """Pose the problem for a model, with only the totals that `others` conserve too."""
    require_infected(model)
    require_steady(model)
    system = system_of(model, np)
    conserved = system.structure.conserved(*(symbol_values(one) for one in (model, *others)))
    scaled = np.all([system_of(one, np).scaled for one in (model, *others)], axis=0)
    system = unscale_conserved(replace(system, scaled=scaled), conserved)
    conserved = np.vstack([conserved, system.measures[system.scaled]])
    return EquilibriumProblem(system, conserved, _reference(system, found))
