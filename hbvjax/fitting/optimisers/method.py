"""What all optimisers have in common."""

import abc
import functools
from typing import ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, UInt32

from hbvjax.common.arrays import AnyArray, library_for, on_host
from hbvjax.common.errors import InputError
from hbvjax.fitting.objective.base import Objective, Points
from hbvjax.runtime.parallel.hardware import rounded_up
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

Key: TypeAlias = UInt32[AnyArray, "2"]

_DRAWN = 256  # starts at a time, so that another number of them compiles nothing


@program(Effort.LOW, static=(2,))
def random_points(objective: Objective, key: Key, count: int) -> Points:
    unit = jax.random.uniform(key, (count, len(objective.lower)))
    return objective.lower + unit * (objective.upper - objective.lower)


class Search(NamedTuple):
    """The final points, best first, and each iteration's best score and cost in evaluations."""

    points: Points
    scores: Float[AnyArray, " members"]
    history: Float[AnyArray, " iterations"]
    spent: Float[AnyArray, " iterations"]


def ranked(points: Points, values: AnyArray, history: AnyArray, spent: AnyArray) -> Search:
    order = values.argsort(stable=True)
    return Search(points[order], values[order], history, 1.0 * spent)


def concatenated(first: Search, then: Search) -> Search:
    """Join two searches: the second's points, after the histories of both."""
    history, spent = np.append(first.history, then.history), np.append(first.spent, then.spent)
    return then._replace(history=history, spent=spent)


class Method(eqx.Module):
    """An optimiser: its settings, and a function of them that runs it."""

    name: eqx.AbstractClassVar[str]
    # Its points are the ends of separate descents, so the test of convergence applies to them.
    is_local: ClassVar[bool] = False
    # `optimise` is one JAX program, so that several seeds can run side by side.
    is_compiled: ClassVar[bool] = True
    # It searches a box, and so cannot fit a parameter that has none.
    needs_bounds: ClassVar[bool] = True
    # What to try if it has not converged.
    advice: ClassVar[str] = ""

    @abc.abstractmethod
    def optimise(self, objective: Objective, key: Key, guess: np.ndarray | None) -> Search:
        """Run the search. `guess` is a plausible point of the user's, which it may ignore."""

    @abc.abstractmethod
    def within(self, evaluations: int, free: int) -> Self:
        """Return the method, set to spend at most so many evaluations on so many parameters."""

    @property
    @abc.abstractmethod
    def description(self) -> str:
        """The method and its settings, for tables and saved results."""


class LocalMethod(Method):
    is_local: ClassVar[bool] = True
    starts: eqx.AbstractVar[int]

    @abc.abstractmethod
    def descend_from(self, objective: Objective, key: Key, points: Points) -> Search: ...

    def optimise(self, objective: Objective, key: Key, guess: np.ndarray | None) -> Search:
        drawn = random_points(objective, key, rounded_up(self.starts, _DRAWN))
        points = on_host(drawn)[: self.starts]
        if objective.is_unbounded.any():  # the first start has the model's own values of those
            is_own = objective.is_unbounded & (np.arange(self.starts) == 0)[:, None]
            points = library_for(points).where(
                is_own, (objective.lower + objective.upper) / 2, points
            )
        return self.descend_from(objective, key, points)


def require_bounds(method: Method, objective: Objective) -> None:
    if method.needs_bounds and objective.is_unbounded.any():
        raise InputError(
            f"The {method.name} method needs bounds for every free parameter. Give them, or fit "
            "with Optax, as for a network."
        )


@functools.singledispatch
def prepare_search(method: Method, objective: Objective) -> None:
    """Start compiling a built-in method. A user's own code must run only when asked."""
