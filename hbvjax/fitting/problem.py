"""A model, its data and its free parameters."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from hbvjax.common.arrays import AnyArray, is_traced, is_tracing, library_for, on_host
from hbvjax.common.errors import InputError, require_known
from hbvjax.common.methods import PlainMethod
from hbvjax.common.notices import Notice, warn
from hbvjax.data.calendar import Origin
from hbvjax.data.table import Table, require_uncensored, stacked
from hbvjax.model.base import info_of, with_named
from hbvjax.model.dynamics import noise_left_out
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import by_entry
from hbvjax.model.parameters.info import ParameterInfo, checked
from hbvjax.model.quantities import Quantity
from hbvjax.runtime.closures import closure_converted
from hbvjax.solve.failures import accuracy_warnings
from hbvjax.solve.options import (
    RTOL_FOR_MANY,
    Scheme,
    Solver,
    SolverOptions,
    as_arguments,
    solve_as_needed,
    solver_options,
    with_method,
)

from .data.design import (
    Covariates,
    Design,
    design_of,
    dose_tables,
    sampled_conditions,
    samples_of,
    unused_doses,
    with_covariates,
)
from .data.table import Data, as_tables
from .data.windows import Period
from .filtering.likelihood import filter_loss
from .filtering.plan import Plan, plan_for
from .objective.building import fit_objective
from .objective.conditions import Given, checked_conditions, conditions_of
from .objective.density import to_constrained, to_unconstrained
from .objective.evaluation import Evaluation, evaluate_log_density, evaluate_loss
from .objective.fit_objective import FitObjective
from .objective.given_values import checked_vector, with_given, with_model
from .observations.cautions import problem_warnings
from .observations.grid import observations_of
from .observations.padding import padded_rows
from .settings.assignment import stem_of
from .settings.checked import (
    SHARED,
    FitSettings,
    Interval,
    Limits,
    Noises,
    checked_dated,
    checked_losses,
    checked_series,
    columns_beside,
    require_no_effects,
    require_no_process,
    with_limits,
    with_noise_formulae,
    with_periods,
)
from .settings.effects import Correlated, checked_correlations
from .settings.free import Bounds, Free, checked_free

Values: TypeAlias = Model | Mapping[str, PyTree] | ArrayLike


class FitProblem(eqx.Module):
    """What to fit to what.

    Args:
        model: The model, which gives the value of every parameter that is not free.
        data: A DataFrame, a dictionary of columns, or a table from `read_table`. Or a list of
            them, which need not have the same columns or times.
        observe: For each data column, what it measures: an expression such as `"E + I"` or
            `"rho*incidence(cases)"`, or a function of (t, x).
        free: For each parameter or initial value to estimate, its two bounds or a `Free`. The name
            of an array or a module stands for every entry in it. None means no bounds.
        time: The column of times. By default, the first that is not observed.
        origin: The date or number in that column at which the model's clock reads 0.
        loss: "squares", "integral", "gaussian", "lognormal", "poisson", "negative_binomial" or
            "binomial". Any but the first two may be given by column.
        weights: A weight for each column. By default, 1.
        noise: For all columns or by column: a fixed sigma or size, or the name of a column with
            each row's sigma. By default it is estimated for each; "shared" estimates one for all.
        trials: For each column, its column of sample sizes, under the binomial loss.
        interval: The period that an incidence covers, for all columns or by column: a number, or
            "previous" for the time since the last count. By default, each series' own schedule.
        non_negative: Keep the search away from values that make a compartment negative.
        solver: A `SolverOptions`, or just its method. Here "auto" searches with the implicit
            solver if the model is stiff in any part of the box that it samples.
        rtol: As for `simulate`, but 1e-6 unless `solver` is a `SolverOptions`.
        note: A caution that is repeated with every result.
        cumulative: The columns that are running totals. Their increases are fitted.
        dated: Whether a count's time is the "start" or the "end" of its period. By default the
            end, unless the rows name periods, such as months.
        by: The column that names each row's region or experiment, its *condition*. The model runs
            once for each. A table from `read_table` has them already.
        conditions: For each of those, its own parameters and initial values: numbers, or
            expressions in the parameters.
        steady_state: For each condition that starts at a steady state, the one among `conditions`
            whose steady state it starts from.
        noise_formula: By column, its sigma as an expression, such as "a + b*V". Its parameters
            may be free. It multiplies a column of sigmas, if `noise` names one.
        lognormal: Under the gaussian loss, the columns that take the lognormal one instead.
        atol: As for `simulate`.
        max_steps: As for `simulate`.
        max_step: As for `simulate`.
        below: A limit of detection, or the column that holds it, for all columns or by column.
            A value at or under it is censored there. A cell such as "<20" needs none.
        above: Likewise, an upper limit.
        covariates: Columns that give a parameter or initial value for each condition: a list of
            those that have its name, or a dictionary from the column to that name.
        doses: For each column of amounts, the compartment or parameter that they are added to,
            at the time of their row.
        predose: Whether a sample was drawn just before any dose or event of its time, and not
            after: for all, or as a column of 0 and 1. One in a row above its dose always was.
        correlated: The random effects whose correlations are estimated: True for all, a list of
            names, or several such lists. By default they are independent.
        process: Take the likelihood of the stochastic model, by particle filter: "exact", "tau" or
            "diffusion" for its jumps, or "noise". By default it is that of the equations alone.
        particles: How many each filter has. By default, 1,000.
    """

    _sources: tuple[Table, ...]
    _design: Design = eqx.field(static=True)
    warnings: tuple[Notice, ...] = eqx.field(static=True)
    _periods: tuple[tuple[str, Period], ...] = eqx.field(static=True)
    _note: str = eqx.field(static=True)
    _stated: tuple[tuple[str, tuple[tuple[str, float | str], ...]], ...] = eqx.field(static=True)
    _steady_state: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _scheme: Scheme = eqx.field(static=True)  # the user's, which may be "auto"
    _objective: FitObjective
    _plan: Plan | None

    def __init__(
        self,
        model: Model,
        data: Data,
        *,
        observe: Mapping[str, str | Quantity],
        free: Mapping[str, Bounds],
        time: str | None = None,
        origin: Origin | None = None,
        loss: str | Mapping[str, str] = "squares",
        weights: Mapping[str, float] | None = None,
        noise: Noises | None = None,
        trials: Mapping[str, str] | None = None,
        interval: Interval | Mapping[str, Interval] | None = None,
        non_negative: bool = True,
        solver: Solver = "auto",
        rtol: float | None = None,
        note: str = "",
        cumulative: Sequence[str] | str = (),
        dated: str | None = None,
        by: str | None = None,
        conditions: Given | None = None,
        steady_state: Mapping[str, str] | None = None,
        noise_formula: Mapping[str, str | Quantity] | None = None,
        lognormal: Sequence[str] = (),
        atol: float | None = None,
        max_steps: int | None = None,
        max_step: float | None = None,
        below: Limits | None = None,
        above: Limits | None = None,
        covariates: Covariates = (),
        doses: Mapping[str, str] | None = None,
        predose: bool | str = False,
        correlated: Correlated = False,
        process: str | None = None,
        particles: int | None = None,
    ):
        if not observe or not free:
            raise InputError("A fit needs at least one observed series and one free parameter.")
        conditions, steady_state = conditions or {}, steady_state or {}
        changed = (name for own in conditions.values() for name in own)
        self._design = design = design_of(covariates, doses or {}, predose)
        described = (name for _, name in (*design.covariates, *design.doses))
        model = with_named(model, [*map(stem_of, free), *changed, *described])
        losses = checked_losses(loss, observe, lognormal)
        series = checked_series(model, losses, observe, weights or {}, noise, trials or {})
        series = with_noise_formulae(model, series, noise_formula or {})
        series = with_limits(series, below, above)
        if noise == SHARED and (noise_formula or len(set(losses.values())) > 1):
            raise InputError(
                "Series that share their noise can have no formula or loss of their own."
            )
        beside = [*columns_beside(series), *design.columns]
        columns = list(dict.fromkeys([*observe, *beside]))
        self._sources = tables = as_tables(data, time, by, columns, model, origin)
        for table in tables:
            require_uncensored(table, beside)
        samples = [samples_of(table, design, observe) for table in tables]
        labels, left_out = sampled_conditions(tables, samples)
        if (conditions or steady_state) and not labels:
            raise InputError("Conditions need `by`: the column of the data that names them.")
        model, given = with_covariates(model, design, tables, labels, conditions, free)
        stated = checked_conditions(model, given, [*labels, *steady_state.values()])
        totals = [cumulative] if isinstance(cumulative, str) else cumulative
        estimates = checked_free(model, free, {name: stated.get(name, ()) for name in labels})
        known = info_of(model, ())
        settings = FitSettings(
            series=with_periods(series, interval, totals),
            free=estimates,
            stems=tuple(stem_of(name, known) for name, _ in estimates),
            loss=None if isinstance(loss, Mapping) else loss,
            interval=None if isinstance(interval, Mapping) else interval,
            dated=checked_dated(dated),
            non_negative=non_negative,
            shares_noise=noise == SHARED,
            correlated=checked_correlations(correlated, [n for n, box in estimates if box.varies]),
            process=process or None,
        )
        if settings.priors and not settings.has_rows:
            raise InputError(
                "The integral loss is no likelihood, so a prior cannot be weighed by it."
            )
        if not settings.has_rows:
            require_no_effects(settings, "The integral loss", "Choose a likelihood")
        observations = padded_rows(observations_of(samples, labels, settings, model))
        settings = dataclasses.replace(
            settings, is_censored=observations.observed.below is not None
        )
        self._periods = tuple(observations.periods.items())
        joint = (
            conditions_of(model, settings, observations.labels, stated, steady_state)
            if labels
            else None
        )
        options = solver_options(
            solver, RTOL_FOR_MANY, rtol=rtol, atol=atol, max_steps=max_steps, max_step=max_step
        )
        dosing = dose_tables(model, design, tables, labels)
        self._objective = fit_objective(model, settings, observations, options, joint, dosing)
        self._stated = tuple((name, tuple(own.items())) for name, own in conditions.items())
        self._steady_state = tuple(steady_state.items())
        self._note = note
        self._scheme = self._objective.solver.method
        self._plan, on_counts = plan_for(self._objective, particles)
        instead = 'To fit with it, give process = "noise".'
        self.warnings = (
            *(on_counts if process else noise_left_out(model, "This fit", instead)),
            *left_out,
            *unused_doses(tables, columns),
            *problem_warnings(observations, note, settings),
        )

    @property
    def data(self) -> Table:
        """The data. The rows of several sources stand in one table."""
        return stacked(self._sources)

    @property
    def model(self) -> Model:
        """The model, at the values that it was given."""
        return self._objective.model

    @property
    def free(self) -> dict[str, Free]:
        """The bounds of each free parameter."""
        return self._objective.free

    @property
    def lower(self) -> Float[np.ndarray, " free"]:
        """The lower corner of the box that is searched, in logarithms where the scale is so."""
        return self._objective.unscaled().bounds[0]

    @property
    def upper(self) -> Float[np.ndarray, " free"]:
        """The upper corner of that box."""
        return self._objective.unscaled().bounds[1]

    @property
    def periods(self) -> dict[str, Period]:
        """The `usual`, `shortest` and `longest` reporting period of each series of counts."""
        return dict(self._periods)

    @property
    def settings(self) -> dict[str, Any]:
        """The keyword arguments that built this problem, apart from those that read the data."""
        settings = self._objective.settings
        intervals = {s.column: s.interval for s in settings.series if s.interval is not None}
        return {
            "observe": settings.observe,
            "free": self.free,
            "weights": {s.column: s.weight for s in settings.series if s.weight is not None},
            "noise": settings.stated_noise,
            "trials": {s.column: s.trials for s in settings.series if s.trials is not None},
            "loss": settings.stated_loss,
            "interval": settings.interval or intervals or None,
            "cumulative": [s.column for s in settings.series if s.cumulative],
            "dated": settings.dated and settings.dated.value,
            "non_negative": settings.non_negative,
            "note": self._note,
            **as_arguments(options_of(self)),
            "conditions": {name: dict(own) for name, own in self._stated},
            "steady_state": dict(self._steady_state),
            "noise_formula": settings.noise_formulae,
            "lognormal": [s.column for s in settings.series if settings.loss not in (None, s.loss)],
            "below": {s.column: s.below for s in settings.series if s.below is not None},
            "above": {s.column: s.above for s in settings.series if s.above is not None},
            "covariates": dict(self._design.covariates),
            "doses": dict(self._design.doses),
            "predose": self._design.predose,
            "correlated": [list(group) for group in settings.correlated],
            "process": settings.process,
            "particles": self._plan and self._plan.particles,
        }

    def replace(self, **changes: object) -> "FitProblem":
        """Return the problem with other arguments.

        Args:
            changes: Any arguments of `FitProblem`, such as `model`, `data` or `loss`.
        """
        arguments: dict[str, Any] = {"model": self.model, "data": self._sources, **self.settings}
        if not isinstance(changes.get("solver", ""), str):  # which replace all the old ones
            arguments |= dict.fromkeys(as_arguments(options_of(self)))
        if "loss" in changes and changes["loss"] != "gaussian":
            arguments["lognormal"] = ()
        if not changes.get("process", True):
            arguments["particles"] = None
        arguments.update(changes)
        return FitProblem(**arguments)

    @PlainMethod
    def loss(self, values: Values | None = None) -> Float[Array, ""]:
        """Return the loss of the data, without any prior. It is infinite where the solve fails.

        Works under `jit`, `vmap`, `grad` and `hessian`. With a `process` it is the estimate of one
        particle filter with a fixed seed, and has no gradient.

        Args:
            values: A model to use in place of the problem's own; or a vector of the free
                parameters, in the order of `free`; or a dictionary of some of them, with the
                model's own values for the rest.
        """
        if self._plan:
            return filter_loss(self._plan, *at_values(self, values))
        return self._evaluated(evaluate_loss, *at_values(self, values))

    @PlainMethod
    def log_density(
        self, position: ArrayLike, noise: Mapping[str, ArrayLike] | None = None
    ) -> Float[Array, ""]:
        """The log posterior density in unconstrained coordinates, up to a constant, for a sampler.

        It has the likelihood, the priors, the Jacobian of the transform, and the penalty that keeps
        compartments from turning negative. It is minus infinity where the solve fails.

        Args:
            position: A vector such as `to_unconstrained` gives.
            noise: The sigma or size of columns whose noise is estimated. By default, that which
                fits best at the position. For a sigma, this is the same as integrating it out
                under the prior 1/sigma.
        """
        objective, settings = self._objective.unscaled(), self._objective.settings
        require_no_process(settings, "The log density", "Use particle_filter")
        if not settings.has_rows:
            raise InputError("The integral loss is no likelihood, so it has no density.")
        columns, given = list(settings.observe), noise or {}
        groups = {columns[row]: rows for rows in settings.estimated_noise for row in rows}
        for column in given:
            require_known(column, groups, "column with estimated noise:")
        levels = {row: value for column, value in given.items() for row in groups[column]}
        rows = [[levels.get(row, np.nan)] for row in range(len(columns))]
        stated = library_for(rows).array(rows, float) if levels else None
        return self._evaluated(
            evaluate_log_density, objective, checked_vector(objective, position), stated
        )

    @PlainMethod
    def to_unconstrained(self, values: Values | None = None) -> Float[Array, " free"]:
        """Return the free parameters as a vector in which every value is allowed.

        One that has bounds becomes the logit of its place between them, on its own scale.

        Args:
            values: As for `loss`. They must lie within their bounds.
        """
        objective, free = at_values(self, values)
        free = objective.stated_values() if free is None else free
        if not is_traced(free):
            for (name, box), value in zip(self.free.items(), np.asarray(free), strict=True):
                checked(name, value, ParameterInfo(range=(box.lower, box.upper)))
        objective = objective.unscaled()
        return jnp.asarray(to_unconstrained(objective, objective.coordinates.points(free)))

    @PlainMethod
    def from_unconstrained(self, position: ArrayLike) -> dict[str, Array]:
        """Return the free parameters by name. This is the inverse of `to_unconstrained`.

        Args:
            position: A vector, or many of them, such as a sampler's draws, along its first axes.
        """
        objective = self._objective.unscaled()
        point = to_constrained(objective, checked_vector(objective, position, may_be_many=True))
        return by_entry(objective.values_at(on_host(point)))

    def _evaluated(
        self, function: Callable[..., Evaluation], objective: FitObjective, *arguments: PyTree
    ) -> Float[Array, ""]:
        require_no_effects(objective.settings, "This function", "Use fit(problem).log_likelihood")
        objective = closure_converted(objective.using(self._scheme))
        if is_traced((objective, arguments)) or is_tracing():
            return function(objective, *arguments).value
        found, _ = solve_as_needed(
            lambda one: function(objective.using(one.method), *arguments), objective.solver
        )
        warn(accuracy_warnings(found.status, "solves"))
        return found.value


def at_values(problem: FitProblem, values: Values | None) -> tuple[FitObjective, AnyArray | None]:
    """Return the objective, and the free parameters unless they are those of its model."""
    objective = problem._objective
    if isinstance(values, Model):
        return with_model(objective, values), None
    if values is None or isinstance(values, Mapping):
        return objective, with_given(objective, values or {})
    return objective, checked_vector(objective, values)


def plan_of(problem: FitProblem) -> Plan:
    """Return the plan of the particle filter, for a problem that has a `process`."""
    assert problem._plan is not None
    return problem._plan


def with_objective(problem: FitProblem, objective: FitObjective) -> FitProblem:
    return eqx.tree_at(objective_of, problem, objective)


def objective_of(problem: FitProblem) -> FitObjective:
    """Return a problem's objective, which is not public."""
    return problem._objective


def sources_of(problem: FitProblem) -> tuple[Table, ...]:
    return problem._sources


def options_of(problem: FitProblem) -> SolverOptions:
    """Return the solver's options as the user chose them, before a search chose the method."""
    return with_method(problem._objective.solver, problem._scheme)


def as_fit_problem(problem: FitProblem | Model) -> FitProblem:
    found = problem.fit_problem() if isinstance(problem, Model) else problem
    if not isinstance(found, FitProblem):
        raise InputError("There is nothing to fit. Pass a FitProblem, or a model that has one.")
    return found
