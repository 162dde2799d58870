"""A global search, then a gradient polish of its best points."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from hbvjax.common.errors import InputError

from .descent import Optax
from .evolution import DifferentialEvolution
from .marquardt import LevenbergMarquardt
from .objective import Key, Method, Objective, Points, Search


class Hybrid(Method):
    """`polish` starts from as many of the best points of `search` as it has starts."""

    name: ClassVar[str] = "hybrid"
    search: Method = DifferentialEvolution(population=32, iterations=15)
    polish: Method = LevenbergMarquardt()

    def __check_init__(self) -> None:
        if not isinstance(self.polish, LevenbergMarquardt | Optax):
            raise InputError("The polish must be a gradient method: LevenbergMarquardt or Optax.")

    @property
    def description(self) -> str:
        return f"{self.search.description}; then {self.polish.description}"

    def _search(self, objective: Objective, key: Key, starts: Points | None) -> Search:
        wide = self.search._search(objective, key, starts)
        close = self.polish._search(objective, key, wide.points)
        return _joined(wide, close)


@jax.jit
def _joined(wide: Search, close: Search) -> Search:
    history = jnp.concatenate([wide.history, close.history])
    return close._replace(history=history, spent=jnp.concatenate([wide.spent, close.spent]))
