"""Estimating the free parameters of a problem, by any method."""

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import PRNGKeyArray

from hbvjax.analysis.threshold.reproduction import prepare_indices
from hbvjax.common.errors import ComputationError, InputError
from hbvjax.common.notices import Code, ModelWarning, Notice, warn
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager
from hbvjax.runtime.progress import unreported, with_bar
from hbvjax.runtime.stopwatch import Stopwatch

from .assessment.assess import assess
from .assessment.result import Fit
from .iterated.method import IteratedFiltering, iterated, iterated_fit
from .optimisers.catalogue import as_method
from .optimisers.method import Method, Search
from .population.estimates import population_fit
from .population.method import SAEM, estimated
from .problem import FitProblem, as_fit_problem, objective_of, with_objective
from .search.inspection import with_best_noise
from .search.record import Run, listed_seeds, run_of, search_each
from .search.searching import inspector_for, prepared, repeated_if_unsafe, scaled_for, search_once
from .search.single_solves import prepare_single_solves, why_it_fails, with_solver_chosen

AnyMethod: TypeAlias = Method | SAEM | IteratedFiltering

OWN_METHODS: dict[str, type[SAEM] | type[IteratedFiltering]] = {
    one.name: one for one in (SAEM, IteratedFiltering)
}


def _finish(
    problem: FitProblem,
    method: Method,
    key: PRNGKeyArray | int,
    search: Search,
    run: Run,
    beside: Sequence[Method] = (),
) -> Fit:
    problem, search, run = repeated_if_unsafe(problem, [method, *beside], key, search, run)
    inspect = inspector_for(objective_of(problem), [method, *beside])
    search = with_best_noise(objective_of(problem), search, inspect)
    others = search if method.is_local else ()
    return assess(problem, np.asarray(search.points[0]), run, others, inspect)


def prepare_fitted_indices(problem: FitProblem) -> None:
    """Start compiling R0's indices, of which a saved fit has a figure."""
    objective = objective_of(problem)
    prepare_indices(objective.model_at(objective.stated_point()))


def own_method(problem: FitProblem) -> type[SAEM] | type[IteratedFiltering] | None:
    """Return the one method that can fit random effects, or a stochastic process."""
    settings = objective_of(problem).settings
    return SAEM if settings.effects else IteratedFiltering if settings.process else None


def method_for(problem: FitProblem, method: AnyMethod | str) -> AnyMethod:
    """Look up a method. A problem that has a method of its own takes that in place of any other."""
    is_default, own = isinstance(method, str) and method == "hybrid", own_method(problem)
    if isinstance(method, str) and method in OWN_METHODS:
        method = OWN_METHODS[method]()
    if isinstance(method, SAEM) and own is not SAEM:
        raise InputError("SAEM is for random effects. Give a parameter `varies`, or use another.")
    if isinstance(method, IteratedFiltering) and own is not IteratedFiltering:
        raise InputError(
            "Iterated filtering needs a stochastic `process`. Give one, or use another."
        )
    if isinstance(method, SAEM | IteratedFiltering):
        return method
    chosen = as_method(method)
    if own and not is_default:
        subject = "Random effects are" if own is SAEM else "A stochastic process is"
        text = f"{subject} fitted by {own.name}, and not by {chosen.name}."
        warn([Notice(Code.METHOD_CHANGED, text)])
    return own() if own else chosen


def _fit_process(problem: FitProblem, method: IteratedFiltering, key: PRNGKeyArray | int) -> Fit:
    try:
        with warnings.catch_warnings(action="ignore", category=ModelWarning), unreported():
            of_ode = fit_quietly(problem.replace(process=None), as_method("lm"), key)
    except ComputationError:  # it is only a place to start from
        of_ode = None
    return iterated_fit(problem, *iterated(problem, method, key, of_ode))


def _fit_population(problem: FitProblem, method: SAEM, key: PRNGKeyArray | int) -> Fit:
    with Stopwatch() as watch:
        prepare_single_solves(objective_of(problem))
        problem = with_objective(problem, with_solver_chosen(objective_of(problem)))
    try:
        estimate, run = estimated(objective_of(problem), method, key)
    except ComputationError as error:
        raise _with_cause(error, problem) from None
    run = dataclasses.replace(run, compile_seconds=run.compile_seconds + watch.compile_seconds)
    return population_fit(problem, estimate, run)


def _with_cause(error: ComputationError, problem: FitProblem) -> ComputationError:
    cause = why_it_fails(problem)
    return ComputationError(f"{error} At the stated values: {cause}") if cause else error


def fit_quietly(
    problem: FitProblem,
    method: AnyMethod,
    key: PRNGKeyArray | int,
    beside: Sequence[Method] = (),
) -> Fit:
    """Fit without emitting warnings. It may share programs with the methods `beside` it."""
    if isinstance(method, SAEM):
        return _fit_population(problem, method, key)
    if isinstance(method, IteratedFiltering):
        return _fit_process(problem, method, key)
    with Stopwatch() as watch:
        problem = prepared(problem, [method, *beside])
        problem = with_objective(problem, scaled_for(objective_of(problem), [method, *beside]))
    try:
        search, run = search_once(objective_of(problem), method, key)
    except ComputationError as error:
        raise _with_cause(error, problem) from None
    run = dataclasses.replace(run, compile_seconds=run.compile_seconds + watch.compile_seconds)
    return _finish(problem, method, key, search, run, beside)


@eager("Use problem.loss there")
@with_bar("Fitting")
def fit(
    problem: FitProblem | Model,
    method: AnyMethod | str = "hybrid",
    *,
    key: PRNGKeyArray | int = 0,
) -> Fit:
    """Estimate the free parameters.

    Args:
        problem: A `FitProblem`, or a model, which stands for its own default problem.
        method: `GWO`, `Optax`, `Hybrid`, `LevenbergMarquardt`, `DifferentialEvolution`, your own
            `PopulationMethod`, or a name: "gwo", "optax", "hybrid", "lm" or "de". A problem with
            random effects is always fitted by `SAEM`, or "saem"; and one with a stochastic
            `process` by `IteratedFiltering`, or "if2".
        key: A seed or a JAX key. The same one gives the same result.

    Returns:
        The `parameters`, the fitted `model`, its `loss`, `rmse` and `r0`, and what the data
        determine.
    """
    problem = as_fit_problem(problem)
    result = fit_quietly(problem, method_for(problem, method), key)
    warn(result.warnings)
    return result


@eager("Use problem.loss there")
@with_bar("Fitting")
def fit_seeds(
    problem: FitProblem | Model, method: AnyMethod | str, seeds: Iterable[int]
) -> tuple[Fit, ...]:
    """Return one fit for each seed, spread over the devices. They share the time equally.

    Args:
        problem: As for `fit`.
        method: As for `fit`.
        seeds: Whole numbers.
    """
    problem, seeds = as_fit_problem(problem), listed_seeds(seeds)
    method = method_for(problem, method)
    if not seeds:
        raise InputError("Give at least one seed.")
    if isinstance(method, SAEM | IteratedFiltering):
        return tuple(fit_quietly(problem, method, seed) for seed in seeds)
    objective = scaled_for(with_solver_chosen(objective_of(problem)), [method])
    problem = with_objective(problem, objective)
    objective = objective.for_search()
    searches, watch = search_each(objective, method, seeds, objective.stated_point())
    return tuple(
        _finish(
            problem,
            method,
            seed,
            search,
            run_of(objective, method, seed, search, watch, len(seeds)),
        )
        for seed, search in zip(seeds, searches, strict=True)
    )
