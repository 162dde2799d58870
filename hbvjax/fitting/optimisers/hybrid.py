"""A global search, then a gradient polish of its best points."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from hbvjax.common.errors import InputError

from .descent import Optax
from .evolution import DifferentialEvolution
from .marquardt import LevenbergMarquardt
from .method import Key, Method, Search
from .objective import Objective, Points


class Hybrid(Method):
    """A global search, and then a local one from its best points.

    Args:
        search: Any method.
        polish: `LevenbergMarquardt` or `Optax`. It takes as many points as it has starts.
    """

    name: ClassVar[str] = "hybrid"
    search: Method = DifferentialEvolution(population=32, iterations=15)
    polish: Method = LevenbergMarquardt()

    def __check_init__(self) -> None:
        if not isinstance(self.polish, LevenbergMarquardt | Optax):
            raise InputError("The polish must be a gradient method: LevenbergMarquardt or Optax.")

    @property
    def description(self) -> str:
        return f"{self.search.description}; then {self.polish.description}"

    def optimise(self, objective: Objective, key: Key, starts: Points | None) -> Search:
        wide = self.search.optimise(objective, key, starts)
        close = self.polish.optimise(objective, key, wide.points)
        return _joined(wide, close)


@jax.jit
def _joined(wide: Search, close: Search) -> Search:
    history = jnp.concatenate([wide.history, close.history])
    return close._replace(history=history, spent=jnp.concatenate([wide.spent, close.spent]))
