"""A fit problem as its optimisers see it: coordinates, and a score for each point."""

import dataclasses
import math
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import SomeArray
from hbvjax.model.base import with_values
from hbvjax.model.model import Model
from hbvjax.solve.solver import Scheme, Solver
from hbvjax.solve.tile import Solved, solve_tile

from .guard import FIRST_MARGIN, Guard, drainable
from .losses import Loss, Noise, Observed, SeriesGrid
from .observations import Layout
from .optimisers.objective import Context, Measured, Objective, Points
from .schedule import Schedule, schedule_of
from .settings import FitSettings, Free


class LossArguments(NamedTuple):
    """The arguments of a loss's `terms` and `information`."""

    mean: SeriesGrid
    data: Observed
    noise: Noise


class FitObjective(Objective):
    """A point holds the free parameters in order, as logarithms where their scale is so."""

    model: Model
    settings: FitSettings = eqx.field(static=True)
    lower: Float[np.ndarray, " free"]
    upper: Float[np.ndarray, " free"]
    observed: Observed
    is_data: Bool[np.ndarray, "series times"]  # the integral loss has nodes between the data too
    fixed_noise: Noise  # NaN where it is estimated
    row_times: Float[np.ndarray, " times"]
    schedule: Schedule
    solver: Solver
    guard: Guard

    @property
    def family(self) -> Loss:
        return self.settings.family

    @property
    def free(self) -> dict[str, Free]:
        return dict(self.settings.free)

    @property
    def data_points(self) -> int:
        return int(np.sum(self.is_data))

    @property
    def accuracy(self) -> float:
        return float(np.asarray(self.solver.rtol))

    def using(self, scheme: Scheme) -> "FitObjective":
        return dataclasses.replace(self, solver=self.solver.using(scheme))

    def model_at(self, point: np.ndarray) -> Model:
        values = self.values_at(point)
        return with_values(self.model, {name: np.float64(values[name]) for name in values})

    def stated_point(self) -> np.ndarray:
        """The model's own values, moved into the box if they lie outside it."""
        stated = {**self.model.parameters, **self.model.initial_state}
        return self.point_of(
            {n: np.clip(stated[n], b.lower, b.upper) for n, b in self.free.items()}
        )

    def values_at(self, points: SomeArray) -> dict[str, SomeArray]:
        """Parameter values by name, from coordinates along the last axis."""
        library: ModuleType = np if isinstance(points, np.ndarray) else jnp
        columns = zip(self.free.items(), library.unstack(points, axis=-1), strict=True)
        return {name: library.exp(z) if box.log else z for (name, box), z in columns}

    def point_of(self, values: Mapping[str, float]) -> np.ndarray:
        point = [np.log(values[n]) if box.log else values[n] for n, box in self.free.items()]
        return np.clip(point, self.lower, self.upper)

    def solve(self, values: Mapping[str, Array], forward_only: bool) -> Solved:
        return solve_tile(
            self.model,
            values,
            self.schedule.times,
            self.solver,
            tuple(self.settings.observe.values()),
            since=self.schedule.since,
            forward_only=forward_only,
        )

    def means(self, solved: Solved) -> Float[Array, "members values"]:
        series, schedule = np.arange(len(self.settings.series))[:, None], self.schedule
        means = solved.outputs[:, series, schedule.closing]
        is_differenced = np.array([[one.is_differenced] for one in self.settings.series])
        if is_differenced.any():  # a first total is compared as it stands
            before = solved.outputs[:, series, schedule.opening]
            means -= jnp.where(is_differenced & (schedule.opening >= 0), before, 0.0)
        means *= self.observed.trials
        return jnp.where(self.observed.weights > 0, means, 1.0).reshape(len(means), -1)

    def predict(self, values: Mapping[str, Array], forward_only: bool) -> Measured:
        solved = self.solve(values, forward_only)
        return Measured(self.means(solved), self.guard.slack(solved), solved.ok)

    def measure(self, points: Points, forward_only: bool) -> Measured:
        return self.predict(self.values_at(jnp.asarray(points)), forward_only)

    def loss_arguments(self, fitted: Array, other_data: Context = None) -> LossArguments:
        data = self.observed if other_data is None else self.observed._replace(values=other_data)
        mean = fitted.reshape(data.values.shape)
        estimate = self.family.estimate_noise(mean, data)
        noise = jnp.where(jnp.isnan(self.fixed_noise), estimate, self.fixed_noise)
        return LossArguments(mean, data, noise)

    def misfit(self, fitted: Array, context: Context) -> Float[Array, ""]:
        return jnp.sum(
            self.observed.weights * self.family.terms(*self.loss_arguments(fitted, context))
        )

    def curvature(self, fitted: Array, context: Context) -> Array:
        information = self.family.information(*self.loss_arguments(fitted, context))
        return jnp.ravel(self.observed.weights * information)

    def as_loss(self, score: np.ndarray) -> np.ndarray:
        if self.family.is_likelihood:
            return score
        # Least squares is searched as n/2 (1 + log(2 pi squares / n)). This is its inverse.
        count = np.count_nonzero(self.observed.weights)
        with np.errstate(over="ignore"):  # a large penalty is an infinite loss
            return count * np.exp(2 * score / count - 1) / (2 * math.pi)

    def loss_of(self, fitted: Array) -> Float[Array, ""]:
        """The loss that the user chose, without any penalty."""
        if self.family.is_likelihood:
            return self.misfit(fitted, None)
        errors = fitted - self.observed.values.ravel()
        return jnp.sum(self.observed.weights.ravel() * errors**2)


def fit_objective(
    model: Model, settings: FitSettings, layout: Layout, solver: Solver
) -> FitObjective:
    free = dict(settings.free)
    ends = [np.log([b.lower, b.upper]) if b.log else [b.lower, b.upper] for b in free.values()]
    lower, upper = np.array(ends).T
    guarded = drainable(model, free) if settings.non_negative else ()
    return FitObjective(
        model=model,
        settings=settings,
        lower=lower,
        upper=upper,
        observed=layout.observed,
        is_data=layout.is_data,
        fixed_noise=np.array([[one.noise or np.nan] for one in settings.series]),
        row_times=layout.times,
        schedule=schedule_of(*layout.windows, model.span[0], bool(guarded)),
        solver=solver,
        guard=Guard(guarded, np.float64(FIRST_MARGIN)),
    )
