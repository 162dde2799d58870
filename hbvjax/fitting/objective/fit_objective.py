"""A fit problem as its optimisers see it: coordinates, and a score for each point."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.arrays import AnyArray, SomeArray, is_traced, library_for
from hbvjax.fitting.data.design import DoseTables
from hbvjax.fitting.observations.schedule import Schedule
from hbvjax.fitting.settings.assignment import ValuesByCondition, in_condition, model_values_of
from hbvjax.fitting.settings.checked import FitSettings
from hbvjax.fitting.settings.free import Free
from hbvjax.fitting.settings.losses import Loss, Noise, Observed, SeriesGrid
from hbvjax.fitting.settings.priors import Prior
from hbvjax.model.base import with_values
from hbvjax.model.closures import with_quantities
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import gathered
from hbvjax.model.values import arrays_of
from hbvjax.runtime.closures import closure_converted, with_fields
from hbvjax.runtime.parallel.hardware import hardware
from hbvjax.solve.options import Scheme, SolverOptions, coarsened, with_method
from hbvjax.solve.tile import Solved, solve_tile
from hbvjax.solve.tiling import spread

from .base import Context, Measured, Objective, Points, Sparsity
from .conditions import Conditions
from .coordinates import Coordinates, Scales
from .noise_levels import NoiseLevels
from .non_negativity import NonNegativity

Tree = TypeVar("Tree")


class LossArguments(NamedTuple):
    """The arguments of a loss's `terms` and `information`."""

    mean: SeriesGrid
    data: Observed
    noise: Noise


class FitObjective(Objective):
    """The objective of a fit to data.

    A point holds the free parameters in order, in its `coordinates`. What it measures is the model
    at each observation; then, if there are formulae for the noise, the sigma of each; and last each
    parameter that has a prior. A context has other data, and then a slope for each prior.
    """

    model: Model
    settings: FitSettings = eqx.field(static=True)
    lower: Float[np.ndarray, " free"]
    upper: Float[np.ndarray, " free"]
    scales: Scales
    observed: Observed
    is_data: Bool[np.ndarray, "series times"]  # not padding, nor the integral loss's own nodes
    fixed_noise: Noise  # NaN where it is estimated
    row_times: Float[np.ndarray, " times"]
    schedule: Schedule
    solver: SolverOptions
    non_negativity: NonNegativity
    conditions: Conditions | None
    levels: NoiseLevels | None
    pattern: Sparsity | None
    doses: DoseTables
    origin: Float[np.ndarray, ""] | None  # just before the start, if a sample is

    @property
    def family(self) -> Loss:
        return self.settings.family

    @property
    def free(self) -> dict[str, Free]:
        return dict(self.settings.free)

    @property
    def stems(self) -> dict[str, str]:
        return dict(zip(self.free, self.settings.stems, strict=True))

    @property
    def is_log(self) -> Bool[np.ndarray, " free"]:
        return np.array([box.log for _, box in self.settings.free])

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.is_log, self.scales)

    @property
    def is_unbounded(self) -> Bool[np.ndarray, " free"]:
        return np.array([math.isinf(box.upper) for _, box in self.settings.free])

    @property
    def data_points(self) -> int:
        return int(np.sum(self.is_data))

    @property
    def accuracy(self) -> float:
        return float(np.asarray(self.solver.rtol))

    @property
    def before_priors(self) -> int:
        """The number of measured values that belong to the data."""
        return self.is_data.size * (2 if self.settings.noise_formulae else 1)

    @property
    def sparsity(self) -> Sparsity | None:
        return self.pattern

    @property
    def usual_context(self) -> Context:
        return None if self.settings.priors else np.ravel(self.observed.values)

    def using(self, scheme: Scheme) -> "FitObjective":
        if scheme is self.solver.method:
            return self
        return with_fields(self, solver=with_method(self.solver, scheme))

    def coarsened(self) -> Self:
        return with_fields(self, solver=coarsened(self.solver))

    def with_scales(self, scales: Scales) -> "FitObjective":
        """Return the objective in other coordinates, with the same bounds on the values."""
        ends = Coordinates(self.is_log, scales).points(stated_bounds(self.free.values()))
        lower, upper = (
            library_for(own).where(self.is_unbounded, own, end)
            for own, end in zip((self.lower, self.upper), ends, strict=True)
        )
        return with_fields(self, lower=lower, upper=upper, scales=scales)

    def unscaled(self) -> "FitObjective":
        """Return the objective in the coordinates that the user chose."""
        return self.with_scales(np.zeros(len(self.scales)))

    def for_search(self) -> "FitObjective":
        """Return the objective with its noise levels profiled out, for a search to ignore."""
        if self.levels is None:
            return self
        return eqx.tree_at(lambda own: own.levels.are_profiled, self, np.array(True))

    def model_at(self, point: np.ndarray) -> Model:
        """Return the model at a point, with the values that all conditions share."""
        values = self.values_at(point)
        shared = (name for name, stem in self.stems.items() if name == stem)
        return with_values(self.model, {name: np.float64(values[name]) for name in shared})

    def stated_values(self) -> Float[AnyArray, " free"]:
        return model_values_of(self.model, self.settings.stems)

    def stated_point(self) -> np.ndarray:
        """Return the model's own values, moved into the box if they lie outside it."""
        boxes = zip(self.free.items(), self.stated_values(), strict=True)
        return self.point_of({n: np.clip(one, b.lower, b.upper) for (n, b), one in boxes})

    def natural(self, points: Points) -> Float[Array, "sets free"]:
        """Convert points to parameter values, as one array."""
        return jnp.asarray(self.coordinates.values(points))

    def as_array(self, values: Mapping[str, AnyArray]) -> Float[AnyArray, "sets *own free"]:
        """Stack the free parameters. Under random effects, a patient may have its own: k[P1]."""
        stack = library_for(values).stack
        if not (self.conditions and self.settings.effects):
            return stack([values[name] for name in self.free], axis=-1)
        patients = self.conditions.names
        own = [[values.get(in_condition(n, one), values[n]) for one in patients] for n in self.free]
        return stack([stack(each, axis=-1) for each in own], axis=-1)

    def model_values(self, free: Float[AnyArray, "sets free"]) -> ValuesByCondition:
        """Compute the values that the model runs with in each condition. A plain fit has one."""
        if self.conditions:
            return self.conditions.values(self.model, jnp.asarray(free), self.solver)
        return dict(zip(self.free, jnp.unstack(free[..., None], axis=1), strict=True))

    def values_at(self, points: SomeArray) -> dict[str, SomeArray]:
        """Parameter values by name, from coordinates along the last axis."""
        values = self.coordinates.values(points)
        if not is_traced(values):  # rounding must not take a value past its bound
            values = np.clip(values, *stated_bounds(self.free.values()))
        return dict(zip(self.free, library_for(values).unstack(values, axis=-1), strict=True))

    def point_of(self, values: Mapping[str, float | AnyArray]) -> np.ndarray:
        point = self.coordinates.points(np.array([values[name] for name in self.free], float))
        return np.clip(point, *self.bounds)

    def solve(self, free: Float[AnyArray, "sets free"] | None, forward_only: bool) -> Solved:
        """Solve each set of free parameters in each condition, or without `free` the model's own.

        The members are the conditions of the first set, then those of the next.
        """
        if self.conditions:
            free = self.stated_values()[None] if free is None else free
            values, copies = jax.tree.map(jnp.ravel, self.model_values(free)), len(free)
        else:
            arrays, names = arrays_of(self.model), self.settings.stems
            values, copies = {} if free is None else gathered(arrays, names, jnp.asarray(free)), 1
        sets = 1 if free is None else len(free)
        values |= {key: jnp.tile(doses, (sets, 1, 1)) for key, doses in self.doses.items()}
        times, since = (jnp.tile(one, copies) for one in (self.schedule.times, self.schedule.since))

        def solve(values: ValuesByCondition, times: Array, since: Array) -> Solved:
            outputs = self.settings.outputs
            return solve_tile(
                self.model,
                values,
                times,
                self.solver,
                outputs,
                origin=self.origin,
                since=since,
                forward_only=forward_only,
            )

        if times.ndim == 1 or (count := times.shape[1]) <= 2 * hardware().tile_size(count):
            return solve(values, times, since)

        def in_tiles(members: tuple[ValuesByCondition, Array, Array]) -> Solved:
            return spread(lambda own: solve(own[0], own[1].T, own[2].T), members)

        if free is None or free.ndim < 3:
            return in_tiles((values, times.T, since.T))
        # A tile takes the steps of its worst member, and one patient's samples are alike.
        return _regrouped(in_tiles(_regrouped((values, times.T, since.T), sets)), count // sets)

    def measured(self, solved: Solved) -> Measured:
        """Extract the fitted values, their sigmas and the slack of the constraints from a solve."""
        schedule, series = self.schedule, self.settings.series
        owners = self.conditions.owners if self.conditions else 0
        count = len(self.conditions.names) if self.conditions else 1
        outputs = solved.outputs.reshape(-1, count, *solved.outputs.shape[1:])
        rows, sets = np.arange(len(series))[:, None], len(outputs)
        means = outputs[:, owners, rows, schedule.closing]
        is_differenced = np.array([[one.is_differenced] for one in series])
        if is_differenced.any():  # a first total is compared as it stands
            before = outputs[:, owners, rows, schedule.opening]
            means -= jnp.where(is_differenced & (schedule.opening >= 0), before, 0.0)
        grids = [means * self.observed.trials]
        has_formula = np.array([[one.noise_formula is not None] for one in series])
        if has_formula.any():
            sigmas = outputs[:, owners, rows[-1] + has_formula.cumsum(0), schedule.closing]
            grids.append(jnp.where(has_formula, sigmas, 1.0))
        fitted = [jnp.where(self.observed.weights > 0, one, 1.0).reshape(sets, -1) for one in grids]
        is_new = jnp.diff(jnp.atleast_2d(schedule.times.T), prepend=-np.inf) > 0
        slack = self.non_negativity.slack(solved, jnp.tile(is_new, (sets, 1))).reshape(sets, -1)
        return Measured(jnp.hstack(fitted), slack, solved.ok.reshape(sets, -1).all(1))

    def measure(self, points: Points, forward_only: bool) -> Measured:
        free = self.natural(points)
        measured = self.measured(self.solve(free, forward_only))
        if not len(known := self._has_prior):
            return measured
        return measured._replace(fitted=jnp.hstack([measured.fitted, free[:, known]]))

    @property
    def _has_prior(self) -> Int[np.ndarray, " priors"]:
        return np.flatnonzero([box.prior is not None for _, box in self.settings.free])

    def noise_with(self, levels: Float[AnyArray, " estimated"]) -> Noise:
        """Return each series' level of noise: as it is fixed, or else its own among `levels`."""
        xp, groups = library_for((levels, self.fixed_noise)), self.settings.estimated_noise
        own = {row: levels[place] for place, rows in enumerate(groups) for row in rows}
        fixed = xp.nan_to_num(self.fixed_noise[:, 0], nan=1.0)
        return xp.array([[own.get(row, level)] for row, level in enumerate(fixed)])

    def loss_arguments(
        self, fitted: Array, context: Context = None, noise: SeriesGrid | None = None
    ) -> LossArguments:
        """Pair fitted values with the data, and with `noise` or else the noise that fits best."""
        data, shape, size = self.observed, self.is_data.shape, self.is_data.size
        if context is not None:
            data = data._replace(values=context[:size].reshape(shape))
        mean = fitted[:size].reshape(shape)
        if self.settings.noise_formulae:
            sigmas = fitted[size : 2 * size].reshape(shape)
            if self.levels:
                sigmas = self.levels.sigmas(self.family, mean, data, sigmas)
            data = data._replace(sigmas=data.sigmas * sigmas)
        if noise is not None:
            return LossArguments(mean, data, noise)
        pooled = jax.tree.map(lambda grid: grid.reshape(1, -1), (mean, data))
        estimate = self.family.estimate_noise(
            *(pooled if self.settings.shares_noise else (mean, data))
        )
        noise = jnp.where(jnp.isnan(self.fixed_noise), estimate, self.fixed_noise)
        return LossArguments(mean, data, noise)

    def _priors(self) -> Iterator[tuple[Prior, Int[np.ndarray, " own"]]]:
        """Each distinct prior, with the places of its parameters among those that have one."""
        groups = self.settings.prior_groups()
        return ((prior, np.searchsorted(self._has_prior, places)) for prior, places in groups)

    def data_misfit(
        self, fitted: Array, context: Context = None, noise: Noise | None = None
    ) -> Float[Array, ""]:
        """The negative log-likelihood. `noise`, where it is not NaN, replaces the estimate."""
        mean, data, best = self.loss_arguments(fitted, context)
        levels = best if noise is None else jnp.where(jnp.isnan(noise), best, noise)
        return jnp.sum(self.observed.weights * self.family.terms(mean, data, levels))

    def misfit(self, fitted: Array, context: Context) -> Float[Array, ""]:
        total = self.data_misfit(fitted, context)
        for prior, own in self._priors():
            values = fitted[self.before_priors + own]
            total -= prior.log_density(values).sum()
            if context is not None:
                total -= context[self.is_data.size + own] @ prior.natural_coordinate(values)
        return total

    def data_curvature(self, compared: LossArguments) -> Array:
        """Return the Gauss-Newton weight of each fitted value that belongs to the data."""
        weights = self.observed.weights
        grids = [weights * self.family.information(*compared)]
        if self.settings.noise_formulae:
            of_sigmas = 2 * weights * (self.observed.sigmas / compared.data.sigmas) ** 2
            grids.append(
                jnp.where(self.levels.are_taken(), 0, of_sigmas) if self.levels else of_sigmas
            )
        return jnp.hstack(list(map(jnp.ravel, grids)))

    def curvature(self, fitted: Array, context: Context) -> Array:
        grids = [self.data_curvature(self.loss_arguments(fitted, context))]
        if groups := list(self._priors()):
            each = [prior.information(fitted[self.before_priors + own]) for prior, own in groups]
            order = np.argsort(np.concatenate([own for _, own in groups]))
            grids.append(jnp.concatenate(each)[order])
        return jnp.hstack(grids)

    def as_loss(self, score: np.ndarray) -> np.ndarray:
        if self.family.is_likelihood:
            return score
        # Least squares is searched as n/2 (1 + log(2 pi squares / n)). This is its inverse.
        count = np.count_nonzero(self.observed.weights)
        with np.errstate(over="ignore"):  # a large penalty is an infinite loss
            return count * np.exp(2 * score / count - 1) / (2 * math.pi)

    def loss_of(self, fitted: Array) -> Float[Array, ""]:
        """Return the loss that the user chose, without any penalty or prior."""
        if self.family.is_likelihood:
            return self.data_misfit(fitted)
        errors = fitted[: self.is_data.size] - self.observed.values.ravel()
        return jnp.sum(self.observed.weights.ravel() * errors**2)


@closure_converted.register
def _(objective: FitObjective) -> FitObjective:
    settings = objective.settings
    model, outputs = with_quantities(objective.model, settings.outputs)
    if outputs != settings.outputs:
        settings = settings.with_outputs(outputs)
    return with_fields(objective, model=model, settings=settings)


def _regrouped(members: Tree, groups: int) -> Tree:
    """Take the first member of each of so many groups, then the second of each, and so on."""
    return jax.tree.map(
        lambda a: a.reshape(groups, len(a) // groups, *a.shape[1:]).swapaxes(0, 1).reshape(a.shape),
        members,
    )


def stated_bounds(free: Iterable[Free]) -> Float[np.ndarray, "2 free"]:
    return np.array([(box.lower, box.upper) for box in free], float).T
