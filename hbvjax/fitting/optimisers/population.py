"""The base of optimisers that users add."""

import abc
import dataclasses
from typing import NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from hbvjax.common.errors import InputError, require_count
from hbvjax.fitting.objective.base import Objective, Scores, scores
from hbvjax.runtime.closures import closure_converted

from .method import Key, Method, Search, ranked

Population: TypeAlias = Float[Array, "population free"]


class _Generation(NamedTuple):
    memory: PyTree
    points: Population
    best_point: Float[Array, " free"]
    best_score: Float[Array, ""]


class PopulationMethod(Method):
    """Subclass this to add an optimiser, such as a particle swarm or a genetic algorithm.

    Set `name`, and write `begin` and `propose` with `jax.numpy`. Points lie in the unit cube, which
    stands for the box that is searched. The base class draws the first points, solves each
    population at once on every device, keeps the best point and the history, and compiles the
    whole loop. Further annotated fields are settings.

    Args:
        population: The number of points.
        iterations: How many times they are scored.
    """

    population: int = 32
    iterations: int = 500

    def __check_init__(self) -> None:
        require_count("population", self.population)
        require_count("iterations", self.iterations)

    def begin(self, points: Population) -> PyTree:
        """The method's first memory: any arrays, in tuples or dictionaries. By default, None.

        Args:
            points: The first points, not yet scored, with shape (population, free parameters).
        """
        return None

    @abc.abstractmethod
    def propose(
        self, memory: PyTree, points: Population, scores: Scores, key: PRNGKeyArray, progress: Array
    ) -> tuple[PyTree, Population]:
        """Make one iteration, and return the new memory and the next points.

        Args:
            memory: From `begin`, or from the iteration before.
            points: Those that have just been scored.
            scores: One for each point. Lower is better, and a failed solve is infinite.
            key: A fresh JAX key.
            progress: The share of the iterations that is done, from 0 to 1.

        Returns:
            The new memory, in the shapes of the old, and the next points. They are clipped to the
            unit cube.
        """

    @property
    def description(self) -> str:
        return f"{self.name}, {self.population} members, {self.iterations} iterations"

    def within(self, evaluations: int, free: int) -> Self:
        return dataclasses.replace(self, iterations=max(1, evaluations // self.population))

    def optimise(self, objective: Objective, key: Key, guess: np.ndarray | None) -> Search:
        return self._iterated(closure_converted(objective), key)

    @eqx.filter_jit
    def _iterated(self, objective: Objective, key: Key) -> Search:
        def in_box(points: Array) -> Array:
            return points * (objective.upper - objective.lower) + objective.lower

        def iterate(old: _Generation, count: Array) -> tuple[_Generation, Array]:
            values = scores(objective, in_box(old.points))
            fresh = jax.random.fold_in(key, count + 1)
            progress = (count + 1) / self.iterations
            memory, points = self.propose(old.memory, old.points, values, fresh, progress)
            self._require_same_shapes((old.memory, old.points), (memory, points))
            leader = jnp.argmin(values)
            new = _Generation(
                memory=memory,
                points=jnp.clip(points, 0.0, 1.0),
                best_point=jnp.where(
                    values[leader] < old.best_score, old.points[leader], old.best_point
                ),
                best_score=jnp.minimum(values[leader], old.best_score),
            )
            return new, new.best_score

        shape = (self.population, len(objective.lower))
        points = jax.random.uniform(jax.random.fold_in(key, 0), shape)
        first = _Generation(self.begin(points), points, points[0], jnp.array(jnp.inf, float))
        last, history = jax.lax.scan(iterate, first, jnp.arange(self.iterations))
        spent = jnp.full(self.iterations, self.population)
        return ranked(in_box(last.best_point)[None], last.best_score[None], history, spent)

    def _require_same_shapes(self, given: PyTree, returned: PyTree) -> None:
        before, after = jax.tree.map(jnp.shape, given), jax.tree.map(jnp.shape, returned)
        if before != after:
            raise InputError(
                f"{type(self).__name__}.propose must return its memory and points in the shapes "
                f"that it was given, {before}, but returned {after}."
            )
