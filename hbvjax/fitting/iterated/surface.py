"""The log-likelihood as a search sees it: its coordinates, its noisy values, and IF2 on it."""

from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Float

from hbvjax.fitting.filtering.bootstrap import Pass, Task, each_pass, log_prior
from hbvjax.fitting.filtering.likelihood import new_keys, plain_task
from hbvjax.fitting.objective.fit_objective import FitObjective, stated_bounds
from hbvjax.fitting.problem import FitProblem, objective_of, plan_of
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

Points = Float[np.ndarray, "*many estimates"]

_NOISE_BOUNDS = (1e-100, 1e100)
_LARGEST_SIZE = 1e6  # a negative binomial is then Poisson's, and beyond it loses its digits


@program(Effort.LOW)
def _log_priors(objective: FitObjective, values: jax.Array) -> jax.Array:
    return jax.vmap(log_prior, (None, 0))(objective, values)


class Surface:
    """The log-likelihood surface, as particle filters estimate it.

    A point has the free parameters and then the levels of noise, each in its logarithm if its
    lower bound is above zero.
    """

    def __init__(self, problem: FitProblem, random: np.random.Generator):
        self.objective, self.plan = objective_of(problem), plan_of(problem)
        settings = self.objective.settings
        levels = [
            (1e-3, _LARGEST_SIZE)
            if settings.series[rows[0]].distribution.is_of_counts
            else _NOISE_BOUNDS
            for rows in settings.estimated_noise
        ]
        self._bounds = np.vstack([stated_bounds(problem.free.values()).T, *levels]).T
        self.is_log, self.random, self.evaluations = self._bounds[0] > 0, random, 0
        self.bounds = self.points(self._bounds)

    def points(self, values: Points) -> Points:
        values = np.clip(values, *self._bounds)
        return np.where(self.is_log, np.log(np.where(self.is_log, values, 1.0)), values)

    def values(self, points: Points) -> Points:
        values = np.where(self.is_log, np.exp(np.where(self.is_log, points, 0.0)), points)
        return np.clip(values, *self._bounds)

    def scales(self, point: Points) -> Points:
        """Return a large change in each coordinate: as large as its value, and within its range."""
        width = self.bounds[1] - self.bounds[0]
        least = np.where(np.isfinite(width), np.where(self.bounds[0] < 0, 0.1, 1e-3) * width, 0.1)
        return np.minimum(np.where(self.is_log, 1.0, np.maximum(np.abs(point), least)), width / 2)

    def log_priors(self, points: Points) -> np.ndarray:
        if not self.objective.settings.priors:
            return np.zeros(len(points))
        return np.array([_log_priors(self.objective, one[None])[0] for one in self.values(points)])

    def _passes(self, tasks: Sequence[Task]) -> Iterator[Pass]:
        self.evaluations += len(tasks)
        return each_pass(self.objective, self.plan, tasks)

    def filters(self, points: Points) -> Iterator[Pass]:
        """Run a plain filter at each point."""
        keys = new_keys(self.random, len(points))
        return self._passes(list(map(plain_task, keys, self.values(points))))

    def heights(self, points: Points, repeats: int = 1) -> np.ndarray:
        """Estimate the log-likelihood at each point, with the log of the priors.

        Data that no particle gives count as very unlikely, and not impossible, so that a search
        can tell bad points apart.
        """
        each = [one.weighed.log_likelihood.sum() for one in self.filters(points.repeat(repeats, 0))]
        likelihoods = np.logaddexp.reduce(np.reshape(each, (-1, repeats)), 1) - np.log(repeats)
        return likelihoods + self.log_priors(points)

    def climbed(
        self, starts: Points, sizes: Iterable[float], steps: Points | None = None
    ) -> tuple[Points, np.ndarray]:
        """Run IF2 (Ionides and others, 2015) from each start, with a pass for each of `sizes`.

        Over a pass, a swarm moves by that size times its matrix of `steps`, or else its `scales`.
        Returns each swarm's mean, and the greatest log-likelihood of each pass.
        """
        swarms, means, history = list(self.values(starts)[:, None]), starts, []
        for size in sizes:
            matrices = [np.diag(self.scales(one)) for one in means] if steps is None else steps
            tasks = zip(new_keys(self.random, len(starts)), swarms, matrices, strict=True)
            found = list(
                self._passes([Task(key, own, size * m, self._bounds) for key, own, m in tasks])
            )
            swarms = [np.asarray(one.values) for one in found]
            means = np.array([self.points(one).mean(0) for one in swarms])
            history.append(max(one.weighed.log_likelihood.sum() for one in found))
        return means, np.array(history)
