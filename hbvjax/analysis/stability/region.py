"""The states that a model can be in, and samples of them."""

from dataclasses import dataclass

import numpy as np

from hbvjax.analysis.checks import check_model
from hbvjax.analysis.equilibria.search import endemic
from hbvjax.analysis.equilibria.states import Equilibrium, counts_of, disease_free, prepared
from hbvjax.analysis.system import System
from hbvjax.model.model import Model


@dataclass(frozen=True)
class Region:
    """The feasible states: non-negative, and within the bound on the total or conserving it."""

    system: System
    conserved: np.ndarray
    resting: Equilibrium
    endemic: tuple[Equilibrium, ...]
    total: float
    unit: float

    @property
    def attractor(self) -> Equilibrium:
        stable = [state for state in (*self.endemic, self.resting) if state.stable]
        return stable[0] if stable else (*self.endemic, self.resting)[0]

    def sample(self, count: int, seed: int, near: bool = True) -> np.ndarray:
        random, size = np.random.default_rng(seed), len(self.conserved)
        shapes = random.choice([0.3, 1.0], (count, 1))
        states = random.gamma(shapes, size=(count, size + 1)) + 1e-9
        states = self.total * (states / states.sum(1, keepdims=True))[:, :size]
        states = self.conserving(states)
        if not near:
            return states
        # A candidate that only just fails does so close to an equilibrium.
        centres = np.array([counts_of(state) for state in (self.resting, *self.endemic)])
        centre = centres[random.integers(len(centres), size=count)]
        return centre + np.minimum(10 ** random.uniform(-5, 5, (count, 1)), 1) * (states - centre)

    def conserving(self, states: np.ndarray) -> np.ndarray:
        """Rescale each state until it has the conserved totals of the model."""
        weights, directions = np.linalg.eigh(self.conserved)
        totals = directions[:, weights > 0.5]
        for _ in range(40 if totals.size else 0):
            gap = (counts_of(self.resting) - states) @ totals
            metric = np.einsum("ia,si,ib->sab", totals, states, totals)
            move = np.einsum("ia,sab,sb->si", totals, np.linalg.pinv(metric), gap)
            states = states * (1 + move.clip(-0.9, 10))
        return states

    def named(self, y: np.ndarray) -> dict[str, float]:
        return dict(zip(self.system.model.compartments, map(float, y / self.unit), strict=True))


def region_of(model: Model) -> Region:
    resting, states, (system, conserved) = disease_free(model), endemic(model), prepared(model)
    largest = max(counts_of(state).sum() for state in (resting, *states))
    bound = None if system.scales else check_model(model).bound
    proportions = any(state.proportions for state in (resting, *states))
    unit = float(largest) if proportions else 1.0
    return Region(system, np.asarray(conserved), resting, states, bound or largest, unit)
