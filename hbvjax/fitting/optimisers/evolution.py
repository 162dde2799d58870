"""Differential evolution (Storn and Price, 1997), with current-to-pbest moves (JADE, 2009)."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from hbvjax.common.errors import require_count

from .objective import Key, Method, Objective, Points, Scores, Search, random_points, ranked, scores

_CROSSOVER = 0.9
_ELITE = 0.25


def _trials(objective: Objective, key: Key, points: Points, values: Scores) -> Points:
    count, free = points.shape
    draws = jax.random.uniform(key, (count, free + 5))
    elite, first, second, factor, forced = draws[:, :5].T
    guide = points[jnp.argsort(values)[(elite * max(2, _ELITE * count)).astype(int)]]
    one = (first * count).astype(int)
    other = (one + 1 + (second * (count - 1)).astype(int)) % count
    mutants = points + (0.4 + 0.6 * factor)[:, None] * (
        guide - points + points[one] - points[other]
    )
    crossed = (draws[:, 5:] < _CROSSOVER) | (
        jnp.arange(free) == (forced * free).astype(int)[:, None]
    )
    trials = jnp.where(crossed, mutants, points)
    # Halfway to a bound that was crossed: clipping would pile the population up on it.
    bounded = jnp.clip(trials, objective.lower, objective.upper)
    return jnp.where(bounded == trials, trials, (points + bounded) / 2)


class DifferentialEvolution(Method):
    name: ClassVar[str] = "de"
    population: int = 64
    iterations: int = 250

    def __check_init__(self) -> None:
        require_count("population", self.population, 4)
        require_count("iterations", self.iterations)

    @property
    def description(self) -> str:
        return f"differential evolution, {self.population} members, {self.iterations} iterations"

    @eqx.filter_jit
    def _search(self, objective: Objective, key: Key, starts: Points | None) -> Search:
        def generation(carry: tuple[Points, Scores, Points], count: Array) -> tuple[Any, Array]:
            points, values, trials = carry
            tried = scores(objective, trials)
            points = jnp.where((tried <= values)[:, None], trials, points)
            values = jnp.minimum(tried, values)
            trials = _trials(objective, jax.random.fold_in(key, count + 1), points, values)
            return (points, values, trials), values.min()

        points = random_points(objective, jax.random.fold_in(key, 0), self.population)
        counts = jnp.arange(self.iterations)
        start = (points, jnp.full(self.population, jnp.inf, float), points)
        (points, values, _), history = jax.lax.scan(generation, start, counts)
        return ranked(points, values, history, jnp.full_like(counts, self.population), None)
