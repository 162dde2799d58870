"""The states that a model can be in, and samples of them."""

from dataclasses import dataclass

import numpy as np

from hbvjax.analysis.bounds import compositions, population_bounds
from hbvjax.analysis.equilibria.problem import EquilibriumProblem, equilibrium_problem
from hbvjax.analysis.equilibria.search import find_roots
from hbvjax.analysis.equilibria.states import Equilibrium, counts_of, describe_equilibrium
from hbvjax.analysis.system import System, require_steady
from hbvjax.analysis.threshold.faults import Fault
from hbvjax.analysis.threshold.reproduction import Threshold, require_r0, threshold
from hbvjax.model.model import Model
from hbvjax.structure.kind import require_ode
from hbvjax.structure.tracing import symbol_values


@dataclass(frozen=True)
class Region:
    """The feasible states: non-negative, and with each population within its bound or conserved.

    `scales` has that bound for each compartment. Where one is unknown, the region is not `bounded`,
    and the population's largest size at an equilibrium stands in.
    """

    problem: EquilibriumProblem
    threshold: Threshold
    disease_free: Equilibrium | None
    endemic: tuple[Equilibrium, ...]
    scales: np.ndarray
    units: np.ndarray
    bounded: bool

    @property
    def system(self) -> System:
        return self.problem.system

    @property
    def r0(self) -> float | None:
        return None if self.threshold.fault else float(self.threshold.r0)

    @property
    def states(self) -> tuple[Equilibrium, ...]:
        """The equilibria, the endemic ones first."""
        return (*self.endemic, self.disease_free) if self.disease_free else self.endemic

    @property
    def attractor(self) -> Equilibrium:
        return next((state for state in self.states if state.stable), self.states[0])

    def sample(self, count: int, seed: int, near: bool = True) -> np.ndarray:
        random, structure = np.random.default_rng(seed), self.problem.structure
        shapes = random.choice([0.3, 1.0], (count, 1))
        weights = random.gamma(shapes, size=(count, len(self.scales))) + 1e-9
        spare = random.gamma(shapes, size=(count, len(structure.populations)))
        filled = 1 / (1 + spare / (weights @ structure.membership.T))
        states = compositions(structure, weights) * (filled @ structure.membership) * self.scales
        states = self.conserving(states)
        if not near:
            return states
        # A candidate that only just fails does so close to an equilibrium.
        centres = np.array([counts_of(state) for state in self.states]) * structure.is_coupled
        centre = centres[random.integers(len(centres), size=count)]
        return centre + np.minimum(10 ** random.uniform(-5, 5, (count, 1)), 1) * (states - centre)

    def conserving(self, states: np.ndarray) -> np.ndarray:
        """Rescale each state until it has the conserved totals of the model."""
        totals = self.problem.conserved
        totals = (totals / (np.abs(totals) @ self.scales)[:, None]).T
        states, moving = states.copy(), np.arange(len(states))
        for _ in range(40 if totals.size else 0):
            gap = (counts_of(self.states[-1]) - states[moving]) @ totals
            metric = np.einsum("ia,si,ib->sab", totals, states[moving], totals)
            move = np.einsum("ia,sab,sb->si", totals, np.linalg.pinv(metric), gap)
            states[moving] *= 1 + move.clip(-0.9, 10)
            moving = moving[np.abs(move).max(1) > 1e-14]
        return states

    def named(self, y: np.ndarray) -> dict[str, float]:
        return dict(zip(self.system.model.compartments, map(float, y / self.units), strict=True))


def region_of(model: Model) -> Region:
    require_ode(model, "Each test of global stability")
    require_steady(model)
    found = threshold(model)
    problem, fault = equilibrium_problem(model, found), Fault(int(found.fault))
    structure, system = problem.structure, problem.system
    disease_free = (
        describe_equilibrium(problem, np.asarray(found.state))
        if fault.has_disease_free_state
        else None
    )
    endemic = tuple(
        describe_equilibrium(problem, root.state) for root in find_roots(problem).endemic
    )
    states = (*endemic, disease_free) if disease_free else endemic
    if fault.is_a_mistake or not states:
        require_r0(model, found)

    largest = np.max([structure.sizes @ counts_of(state) for state in states], axis=0)
    bounds = population_bounds(
        structure, symbol_values(model), np.asarray(system.initial), problem.reference
    )
    is_scaled = structure.sizes @ system.measures[system.scaled].any(0) > 0
    sizes = np.array([bound.size or 0.0 for bound in bounds])
    sizes = np.where(is_scaled, largest, sizes)
    scales = np.where(sizes > 0, sizes, largest) @ structure.membership
    growing = np.any([problem.growth(counts_of(state)) != 0 for state in states], axis=0)
    return Region(
        problem=problem,
        threshold=found,
        disease_free=disease_free,
        endemic=endemic,
        scales=np.where(scales > 0, scales, problem.scales),
        units=problem.units(growing),
        bounded=bool((sizes > 0).all()),
    )
