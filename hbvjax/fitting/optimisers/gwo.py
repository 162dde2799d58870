"""The Grey Wolf Optimizer of Mirjalili, Mirjalili and Lewis (2014)."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.arrays import as_key
from hbvjax.common.errors import choose, require_count
from hbvjax.fitting.objective.base import Objective, Points, Scores, scores
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

from .method import Key, Method, Search, prepare_search, random_points, ranked

LEADER_WEIGHTS = {"equal": (1 / 3, 1 / 3, 1 / 3), "paper": (0.7, 0.2, 0.1)}


class Leaders(NamedTuple):
    """Alpha, beta and delta: the three best positions found so far."""

    positions: Float[Array, "3 free"]
    scores: Float[Array, "3"]


def promote(leaders: Leaders, pack: Points, values: Scores) -> Leaders:
    """Update the three leaders from the pack. A displaced leader moves down a rank."""
    everyone = jnp.concatenate([leaders.scores, values])
    best = jnp.argsort(everyone, stable=True)[:3]
    return Leaders(jnp.concatenate([leaders.positions, pack])[best], everyone[best])


def move(
    wolf: Float[Array, " free"],
    random: Float[Array, "2 3 free"],
    leaders: Float[Array, "3 free"],
    a: Array | float,
    weights: tuple[float, ...],
) -> Float[Array, " free"]:
    reach, emphasis = a * (2 * random[0] - 1), 2 * random[1]  # A and C in the paper
    proposals = leaders - reach * jnp.abs(emphasis * leaders - wolf)
    return jnp.sum(jnp.array(weights)[:, None] * proposals, axis=0)


class GWO(Method):
    """The Grey Wolf Optimizer, with the whole pack solved as one batch.

    Args:
        wolves: The size of the pack.
        iterations: How many times it moves.
        weights: Those of the three leaders: "equal" (Mirjalili et al.), or "paper" for 0.7, 0.2
            and 0.1 (Kiemtore et al.).
    """

    name: ClassVar[str] = "gwo"
    wolves: int = 30
    iterations: int = 500
    weights: str = "equal"

    def __check_init__(self) -> None:
        require_count("wolves", self.wolves, 3)
        require_count("iterations", self.iterations)
        choose(self.weights, LEADER_WEIGHTS, "leader weights")

    @property
    def description(self) -> str:
        weights = "equal" if self.weights == "equal" else "the paper's (0.7, 0.2, 0.1)"
        return f"GWO, {self.wolves} wolves, {self.iterations} iterations, {weights} leader weights"

    def within(self, evaluations: int, free: int) -> Self:
        return dataclasses.replace(self, iterations=max(1, evaluations // self.wolves))

    def optimise(self, objective: Objective, key: Key, guess: np.ndarray | None) -> Search:
        return _hunt(self, objective, key)


@program(Effort.FULL, static=(0,))
def _hunt(method: GWO, objective: Objective, key: Key) -> Search:
    def iterate(
        carry: tuple[Points, Leaders], iteration: Array
    ) -> tuple[tuple[Points, Leaders], Array]:
        pack, leaders = carry
        leaders = promote(leaders, pack, scores(objective, pack))
        shape = (method.wolves, 2, *leaders.positions.shape)
        random = jax.random.uniform(jax.random.fold_in(key, iteration + 1), shape)
        a = 2 - 2 * iteration / method.iterations
        weights = LEADER_WEIGHTS[method.weights]
        pack = jax.vmap(lambda wolf, r: move(wolf, r, leaders.positions, a, weights))(pack, random)
        return (jnp.clip(pack, objective.lower, objective.upper), leaders), leaders.scores[0]

    pack = random_points(objective, jax.random.fold_in(key, 0), method.wolves)
    counts = jnp.arange(method.iterations)
    start = (pack, Leaders(jnp.asarray(pack[:3]), jnp.full(3, jnp.inf, float)))
    (_, leaders), history = jax.lax.scan(iterate, start, counts)
    return ranked(*leaders, history, jnp.full_like(counts, method.wolves))


@prepare_search.register
def _(method: GWO, objective: Objective) -> None:
    _hunt.prepare(method, objective, as_key(0))
