"""What all optimisers have in common."""

import abc
import functools
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import require_count

from .objective import Objective, Points, Scores

Key: TypeAlias = UInt32[AnyArray, "2"]


@functools.partial(jax.jit, static_argnums=2)
def random_points(objective: Objective, key: Key, count: int) -> Points:
    unit = jax.random.uniform(key, (count, len(objective.lower)))
    return objective.lower + unit * (objective.upper - objective.lower)


class Search(NamedTuple):
    """The final points, best first, and each iteration's best score and cost in evaluations."""

    points: Points
    scores: Scores
    history: Float[Array, " iterations"]
    spent: Float[Array, " iterations"]
    converged: Bool[Array, ""] | None


def ranked(
    points: Points, values: Scores, history: Array, spent: Array, converged: Array | None
) -> Search:
    order = jnp.argsort(values)
    verdict = None if converged is None else converged[order[0]]
    return Search(points[order], values[order], history, 1.0 * spent, verdict)


class Method(eqx.Module):
    """An optimiser: its settings, and one pure function that runs it."""

    name: eqx.AbstractClassVar[str]

    @abc.abstractmethod
    def optimise(self, objective: Objective, key: Key, starts: Points | None) -> Search:
        """A local method begins at `starts` if it is given them."""

    @property
    @abc.abstractmethod
    def description(self) -> str:
        """The method and its settings, for tables and saved results."""


def as_key(key: PRNGKeyArray | int) -> np.ndarray:
    """Raw key data, which unlike a key on one device can be shared between processes."""
    if isinstance(key, int | np.integer):
        require_count("The seed", key, 0)
        return np.array([(int(key) >> 32) % 2**32, int(key) % 2**32], np.uint32)
    return np.asarray(jax.random.key_data(key))
