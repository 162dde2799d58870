"""Differential evolution (Storn and Price, 1997), with current-to-pbest moves (JADE, 2009)."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.common.arrays import as_key
from hbvjax.common.errors import require_count
from hbvjax.fitting.objective.base import Objective, Points, Scores, scores
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import Program, program

from .method import Key, Method, Search, prepare_search, random_points, ranked

_CROSSOVER = 0.9
_BRIEF = 500  # evaluations: too few to repay optimised code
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


class _Population(NamedTuple):
    points: Points
    scores: Scores
    trials: Points  # each will replace its point if it scores no worse


class DifferentialEvolution(Method):
    """Differential evolution, which needs no gradient.

    Args:
        population: The number of points.
        iterations: The number of generations.
    """

    name: ClassVar[str] = "de"
    population: int = 64
    iterations: int = 250

    def __check_init__(self) -> None:
        require_count("population", self.population, 4)
        require_count("iterations", self.iterations)

    @property
    def description(self) -> str:
        return f"differential evolution, {self.population} members, {self.iterations} iterations"

    def within(self, evaluations: int, free: int) -> Self:
        return dataclasses.replace(self, iterations=max(1, evaluations // self.population))

    def optimise(self, objective: Objective, key: Key, guess: np.ndarray | None) -> Search:
        return _program_for(self)(self, objective, key)


@program(Effort.FULL, static=(0,))
def _evolve(method: DifferentialEvolution, objective: Objective, key: Key) -> Search:
    def breed(old: _Population, count: Array) -> tuple[_Population, Array]:
        tried = scores(objective, old.trials)
        points = jnp.where((tried <= old.scores)[:, None], old.trials, old.points)
        values = jnp.minimum(tried, old.scores)
        trials = _trials(objective, jax.random.fold_in(key, count + 1), points, values)
        return _Population(points, values, trials), values.min()

    points = random_points(objective, jax.random.fold_in(key, 0), method.population)
    counts = jnp.arange(method.iterations)
    first = _Population(points, jnp.full(method.population, jnp.inf, float), points)
    last, history = jax.lax.scan(breed, first, counts)
    spent = jnp.full_like(counts, method.population)
    return ranked(last.points, last.scores, history, spent)


def _program_for(method: DifferentialEvolution) -> Program[Search]:
    is_brief = method.population * method.iterations <= _BRIEF
    return _evolve.at(Effort.LOW_IN_A_COMMAND) if is_brief else _evolve


@prepare_search.register
def _(method: DifferentialEvolution, objective: Objective) -> None:
    _program_for(method).prepare(method, objective, as_key(0))
