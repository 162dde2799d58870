"""Walking along profiles: each step is a fit with one quantity held."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hbvjax.analysis.threshold.reproduction import r0
from hbvjax.common.arrays import SomeArray
from hbvjax.common.errors import ComputationError
from hbvjax.fitting.identifiability import on_bounds
from hbvjax.fitting.objective import FitObjective
from hbvjax.fitting.optimisers.marquardt_steps import (
    descend,
    prepare_stretch,
    starts_at,
)
from hbvjax.fitting.optimisers.objective import Context, Measured, Objective, Points
from hbvjax.fitting.paths import models_at
from hbvjax.fitting.problem import FitProblem, objective_of
from hbvjax.fitting.result import Fit, optimal_points
from hbvjax.model.base import with_values
from hbvjax.model.model import Model
from hbvjax.runtime.closures import StaticFunction, static_function
from hbvjax.runtime.programs.fingerprint import is_ours

from .walker import Limit, Summit, Walker

Function = Callable[[Model], Array]


class Derived(NamedTuple):
    """A function of the model, and the place of the condition in which it is taken."""

    function: Function
    place: int


_ROUNDS = 60
_ITERATIONS = 150
_STARTS = 3


class _Tethered(Objective):
    """The fit, with a derived quantity drawn to a target by a stiff spring.

    Wherever the quantity comes to rest, the fit is the best one with that value. The quantity is
    the last fitted value, and a member's context is the target and the give of its spring.
    """

    fit: FitObjective
    function: Function | StaticFunction = eqx.field(static=True)
    place: Int[np.ndarray, ""]  # a leaf, so that all conditions share one program
    lower: Float[np.ndarray, " free"]
    upper: Float[np.ndarray, " free"]

    @property
    def is_unbounded(self) -> np.ndarray:
        return self.fit.is_unbounded

    def measure(self, points: Points, forward_only: bool) -> Measured:
        measured = self.fit.measure(points, forward_only)
        values = self.fit.model_values(self.fit.natural(points))
        values = {name: value[:, self.place] for name, value in values.items()}
        reached = jax.vmap(self._reached)(values)
        return measured._replace(fitted=jnp.column_stack([measured.fitted, reached]))

    def _reached(self, values: dict[str, Array]) -> Array:
        if isinstance(self.function, StaticFunction):
            return self.function(values)
        return self.function(with_values(self.fit.model, values))

    def misfit(self, fitted: Array, context: Context) -> Array:
        return self.fit.misfit(fitted[:-1], None) + _spring(fitted[-1], jnp.asarray(context))

    def curvature(self, fitted: Array, context: Context) -> Array:
        _, give = jnp.asarray(context)
        return jnp.append(self.fit.curvature(fitted[:-1], None), give**-2)

    def as_loss(self, score: np.ndarray) -> np.ndarray:
        return score


def _tethered(objective: FitObjective, derived: Derived) -> Objective:
    function: Function | StaticFunction = derived.function
    if not is_ours(function):  # it expects the user's own class, which compiled code does not hold
        names = objective.conditions.assignment.names if objective.conditions else objective.free
        values = dict.fromkeys(names, 0.0)
        function = static_function(
            lambda own: derived.function(with_values(objective.model, own)), values
        )
    return _Tethered(
        fit=objective,
        function=function,
        place=np.array(derived.place),
        lower=objective.lower,
        upper=objective.upper,
    )


def prepare_profile_of_r0(problem: FitProblem) -> None:
    tethered = _tethered(objective_of(problem), Derived(r0, 0))
    prepare_stretch(tethered, np.ones((1, 2)))


def _spring(value: SomeArray, spring: SomeArray) -> SomeArray:
    target, give = spring
    return 0.5 * ((value - target) / give) ** 2


def _round(
    objective: FitObjective,
    derived: Derived | None,
    walkers: list[Walker],
    random: np.random.Generator,
) -> None:
    """One step of every walker, each from its last point, an extrapolation and a random point."""
    lower, upper = objective.lower, objective.upper
    points = np.array([[w.point, w.ahead(), random.uniform(lower, upper)] for w in walkers])
    low, high = (np.broadcast_to(bound, points.shape).copy() for bound in objective.bounds)
    for row, walker in enumerate(walkers):
        if walker.limit:
            points[row] = np.nan  # idle
        elif derived is None:
            low[row, :, walker.index] = high[row, :, walker.index] = walker.target
    springs = np.repeat([(w.target, 0.05 * w.step) for w in walkers], _STARTS, axis=0)
    points, low, high = (array.reshape(-1, len(lower)) for array in (points, low, high))
    searched = _tethered(objective, derived) if derived else objective
    starts = starts_at(searched, points, springs if derived else None)._replace(
        lower=low, upper=high
    )
    found = descend(searched, starts, _ITERATIONS)
    for row, walker in enumerate(walkers):
        if walker.limit:
            continue
        best = row * _STARTS + found.scores[row * _STARTS :][:_STARTS].argmin()
        point, score, value = found.points[best], found.scores[best], walker.target
        if derived and np.isfinite(score):
            value = found.fitted[best, -1]
            score -= _spring(np.asarray(value), springs[best])
        walker.record(value, score, point, bool(on_bounds(objective, point)))


def walk(
    objective: FitObjective,
    derived: Derived | None,
    walkers: list[Walker],
    random: np.random.Generator,
) -> Iterator[None]:
    """Until each walker has a limit. It pauses after each round of steps."""
    for rounds_left in reversed(range(_ROUNDS)):
        _round(objective, derived, walkers, random)
        for walker in walkers if not rounds_left else ():
            walker.limit = walker.limit or Limit.UNFINISHED
        yield
        if all(walker.limit for walker in walkers):
            return


def summits_of(fit: Fit, threshold: float) -> list[Summit]:
    """The fit, and each other optimum that lies within the interval."""
    objective = objective_of(fit.problem)
    found = descend(objective, starts_at(objective, optimal_points(fit)), 2 * _ITERATIONS)
    best = float(found.scores[0])
    return [
        Summit(point, best, threshold, rise)
        for point, rise in zip(found.points, (found.scores - best).tolist(), strict=True)
        if rise < 0.99 * threshold
    ]


def _pair(fit: Fit, name: str, derived: Derived | None, summit: Summit) -> list[Walker]:
    """One for each side."""
    objective = objective_of(fit.problem)
    if derived:
        index = -1
        models = list(models_at(objective, objective.values_at(summit.point)).values())
        value = float(derived.function(models[derived.place]))
        if not math.isfinite(value):
            raise ComputationError(f"'{name}' is not finite at the fit.")
        low, high = -math.inf, math.inf
        size = abs(value) or 1.0
        step, longest = 0.01 * size, 0.5 * size
    else:
        index = list(objective.free).index(name)
        value = summit.point[index]
        low, high = (bound[index] for bound in objective.bounds)
        longest = (objective.upper[index] - objective.lower[index]) / 8
        error = fit.identifiability.standard_errors[name]
        unit = fit.parameters[name] if objective.free[name].log else 1.0
        step = min(longest, 0.5 * error / unit) if error else longest / 2
    return [
        Walker(index, side, end, value, step, longest, summit.point, summit)
        for side, end in ((-1, low), (1, high))
    ]


def walkers_of(fit: Fit, name: str, derived: Derived | None, summits: list[Summit]) -> list[Walker]:
    """A pair from each summit."""
    return [walker for summit in summits for walker in _pair(fit, name, derived, summit)]
