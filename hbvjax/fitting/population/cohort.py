"""Calls the compiled likelihood of a fit's patients from NumPy."""

from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np

from hbvjax.common.arrays import AnyArray
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.runtime.closures import closure_converted, with_fields
from hbvjax.runtime.parallel.hardware import hardware

from .hierarchy import Hierarchy
from .likelihood import Individuals, Misfits, Predicted, misfits, owners_of, prior_misfit

BLOCK = 64  # samples of each patient that are solved in one call


class Cohort:
    """The patients of a fit. It counts the `evaluations`, each one solve of every patient."""

    def __init__(self, objective: FitObjective):
        self.objective = closure_converted(with_fields(objective, levels=None, pattern=None))
        self.hierarchy = Hierarchy(objective.settings)
        self.patients = int(owners_of(objective).max()) + 1
        self.chains = max(1, hardware().chain_members // self.patients)
        self.evaluations = 0

    def prepare(self) -> None:
        for sets in (self.chains, BLOCK):
            misfits.prepare(self.objective, np.zeros((sets, self.patients, self.hierarchy.size)))

    def solve_each(self, calls: Iterable[Individuals]) -> Iterator[tuple[Misfits, Predicted]]:
        """Solve on every core."""
        return map(self._counted, misfits.each((self.objective, one) for one in calls))

    def solve(self, individuals: Individuals) -> tuple[Misfits, Predicted]:
        return self._counted(misfits(self.objective, individuals))

    def _counted(self, found: Sequence[AnyArray]) -> tuple[Misfits, Predicted]:
        value, gradient, information, mean, sigmas = map(np.asarray, found)
        self.evaluations += len(value) * (1 + len(self.hierarchy.free))
        return Misfits(value, gradient, information), Predicted(mean, sigmas)

    def priors(self, typical: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the negative log-prior, its gradient, and the diagonal of its information."""
        if not self.objective.settings.priors:
            return 0.0, np.zeros(len(typical)), np.zeros(len(typical))
        value, gradient, information = jax.device_get(prior_misfit(self.objective, typical))
        return float(value), gradient, information
