"""Computing profiles: each step is a fit with one quantity held."""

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
from hbvjax.fitting.assessment.identifiability import on_bounds
from hbvjax.fitting.assessment.result import Fit, optimal_points
from hbvjax.fitting.objective.base import Context, Measured, Objective, Points, Sparsity
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.objective.sparsity import with_row
from hbvjax.fitting.optimisers.marquardt_steps import PATIENCE, Patience, prepare_chunk, starts_at
from hbvjax.fitting.optimisers.multistart import descend
from hbvjax.fitting.problem import FitProblem, objective_of
from hbvjax.fitting.search.single_solves import models_at
from hbvjax.model.base import with_values
from hbvjax.model.model import Model
from hbvjax.runtime.closures import StaticFunction, static_function
from hbvjax.runtime.programs.fingerprint import is_ours

from .profile_side import LimitedBy, ProfileOrigin, ProfileSide

ModelFunction = Callable[[Model], Array]


class DerivedQuantity(NamedTuple):
    """A function of the model, and the place of the condition in which it is taken."""

    function: ModelFunction
    place: int


_ROUNDS = 60
_ITERATIONS = 150
_STARTS = 3


class _Penalised(Objective):
    """The fit, with a quadratic penalty that draws a derived quantity to a target.

    At the optimum, the fit is the best one with whatever value the quantity has there. That is the
    last fitted value, and a member's context is the target and the width of its penalty.
    """

    fit: FitObjective
    function: ModelFunction | StaticFunction = eqx.field(static=True)
    place: Int[np.ndarray, ""]  # a leaf, so that all conditions share one program
    lower: Float[np.ndarray, " free"]
    upper: Float[np.ndarray, " free"]
    pattern: Sparsity | None

    @property
    def sparsity(self) -> Sparsity | None:
        return self.pattern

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
        return self.fit.misfit(fitted[:-1], None) + _penalty(fitted[-1], jnp.asarray(context))

    def curvature(self, fitted: Array, context: Context) -> Array:
        _, width = jnp.asarray(context)
        return jnp.append(self.fit.curvature(fitted[:-1], None), width**-2)

    def as_loss(self, score: np.ndarray) -> np.ndarray:
        return score


def _penalised(objective: FitObjective, derived: DerivedQuantity) -> Objective:
    function: ModelFunction | StaticFunction = derived.function
    if not is_ours(function):  # it expects the user's own class, which compiled code does not hold
        names = objective.conditions.assignment.names if objective.conditions else objective.free
        values = dict.fromkeys(names, 0.0)
        function = static_function(
            lambda own: derived.function(with_values(objective.model, own)), values
        )
    pattern = None
    # Any other function may read a parameter that the model does not, and so the colouring hides.
    if function is r0 and objective.conditions and objective.sparsity:
        moves = objective.conditions.reach[:, derived.place]
        pattern = with_row(objective.sparsity, moves, derived.place)
    return _Penalised(
        fit=objective,
        function=function,
        place=np.array(derived.place),
        lower=objective.lower,
        upper=objective.upper,
        pattern=pattern,
    )


def prepare_profile_of_r0(problem: FitProblem) -> None:
    penalised = _penalised(objective_of(problem), DerivedQuantity(r0, 0))
    prepare_chunk(penalised, np.ones((1, 2)))


def _penalty(value: SomeArray, target_and_width: SomeArray) -> SomeArray:
    target, width = target_and_width
    return 0.5 * ((value - target) / width) ** 2


def _round(
    objective: FitObjective,
    derived: DerivedQuantity | None,
    sides: list[ProfileSide],
    random: np.random.Generator,
    patience: Patience,
) -> None:
    """Step every side of a profile, from its last point, an extrapolation and a random point."""
    lower, upper = objective.lower, objective.upper
    points = np.array([[s.point, s.extrapolated(), random.uniform(lower, upper)] for s in sides])
    low, high = (np.broadcast_to(bound, points.shape).copy() for bound in objective.bounds)
    for row, side in enumerate(sides):
        if side.limit:
            points[row] = np.nan  # idle
        elif derived is None:
            low[row, :, side.index] = high[row, :, side.index] = side.target
    penalties = np.repeat([(side.target, 0.05 * side.step) for side in sides], _STARTS, axis=0)
    points, low, high = (array.reshape(-1, len(lower)) for array in (points, low, high))
    searched = _penalised(objective, derived) if derived else objective
    starts = starts_at(searched, points, penalties if derived else None)._replace(
        lower=low, upper=high
    )
    found = descend(searched, starts, _ITERATIONS, np.arange(len(points)) // _STARTS, patience)
    for row, side in enumerate(sides):
        if side.limit:
            continue
        best = row * _STARTS + found.scores[row * _STARTS :][:_STARTS].argmin()
        point, score, value = found.points[best], found.scores[best], side.target
        if derived and np.isfinite(score):
            value = found.fitted[best, -1]
            score -= _penalty(np.asarray(value), penalties[best])
        side.record(value, score, point, bool(on_bounds(objective, point)))


def advance_profiles(
    objective: FitObjective,
    derived: DerivedQuantity | None,
    sides: list[ProfileSide],
    random: np.random.Generator,
    patience: Patience = PATIENCE,
) -> Iterator[None]:
    """Step until each side has its limit, yielding after each round."""
    for rounds_left in reversed(range(_ROUNDS)):
        _round(objective, derived, sides, random, patience)
        for side in sides if not rounds_left else ():
            side.limit = side.limit or LimitedBy.UNFINISHED
        yield
        if all(side.limit for side in sides):
            return


def profile_origins(fit: Fit, threshold: float) -> list[ProfileOrigin]:
    """Return the fit, and each other optimum that lies within the interval."""
    objective = objective_of(fit.problem)
    found = descend(objective, starts_at(objective, optimal_points(fit)), 2 * _ITERATIONS)
    best = float(found.scores[0])
    return [
        ProfileOrigin(point, best, threshold, rise)
        for point, rise in zip(found.points, (found.scores - best).tolist(), strict=True)
        if rise < 0.99 * threshold
    ]


def _pair(
    fit: Fit, name: str, derived: DerivedQuantity | None, origin: ProfileOrigin
) -> list[ProfileSide]:
    """Start the two sides of a profile at one optimum."""
    objective = objective_of(fit.problem)
    if derived:
        index = -1
        models = list(models_at(objective, objective.values_at(origin.point)).values())
        value = float(derived.function(models[derived.place]))
        if not math.isfinite(value):
            raise ComputationError(f"'{name}' is not finite at the fit.")
        low, high = -math.inf, math.inf
        size = abs(value) or 1.0
        step, longest = 0.01 * size, 0.5 * size
    else:
        index = list(objective.free).index(name)
        value = origin.point[index]
        low, high = (bound[index] for bound in objective.bounds)
        longest = (objective.upper[index] - objective.lower[index]) / 8
        error = fit.identifiability.standard_errors[name]
        unit = objective.coordinates.derivatives(origin.point)[index]
        step = min(longest, 0.5 * error / unit) if error else longest / 2
    return [
        ProfileSide(index, direction, end, value, step, longest, origin.point, origin)
        for direction, end in ((-1, low), (1, high))
    ]


def sides_of_profile(
    fit: Fit, name: str, derived: DerivedQuantity | None, origins: list[ProfileOrigin]
) -> list[ProfileSide]:
    """Start the two sides of a profile at each optimum."""
    return [side for origin in origins for side in _pair(fit, name, derived, origin)]
