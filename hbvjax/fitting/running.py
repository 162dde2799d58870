"""One verb, `fit`, with the method as an argument."""

import dataclasses
from collections.abc import Iterable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hbvjax.analysis.threshold.reproduction import prepare_indices
from hbvjax.common.errors import ComputationError, InputError
from hbvjax.common.notices import Code, having, warn
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager
from hbvjax.runtime.progress import with_bar
from hbvjax.runtime.stopwatch import Stopwatch
from hbvjax.solve.options import Scheme

from .assessment import Inspector, assess, solve_warnings, with_best_noise
from .objective import FitObjective
from .optimisers.catalogue import as_method
from .optimisers.marquardt_steps import inspect_by_stretch, prepare_stretch
from .optimisers.method import Method, Search, as_key, prepare_search, require_bounds
from .optimisers.objective import inspect_alone
from .paths import is_stiff_at, prepare_single_solves, why_it_fails, with_solver_settled
from .problem import FitProblem, objective_of, with_objective
from .result import Fit
from .run import Run, run_of, search_each

_WIDEST_MARGIN = 0.1


def as_fit_problem(problem: FitProblem | Model) -> FitProblem:
    found = problem.fit_problem() if isinstance(problem, Model) else problem
    if not isinstance(found, FitProblem):
        raise InputError("There is nothing to fit. Pass a FitProblem, or a model that has one.")
    return found


def _on_firmer_ground(problem: FitProblem, point: np.ndarray) -> FitObjective | None:
    """An objective to search again, if the last search ended where it should not be trusted."""
    objective = objective_of(problem)
    guessed_explicit = (
        problem.settings["solver"] == Scheme.AUTO and objective.solver.method is Scheme.EXPLICIT
    )
    if guessed_explicit and is_stiff_at(objective, point):
        return objective.using(Scheme.IMPLICIT)
    guard = objective.guard
    can_widen = guard.compartments and guard.margin < _WIDEST_MARGIN / 2
    if can_widen and having(Code.NEGATIVE_COMPARTMENT, solve_warnings(problem, point)):
        return eqx.tree_at(lambda o: o.guard.margin, objective, 10 * guard.margin)
    return None


def _inspector(objective: FitObjective, methods: Iterable[Method]) -> Inspector:
    """Every local method compiles a stretch of Levenberg-Marquardt, for its test of convergence."""
    has_stretch = any(one.is_local for one in methods) and not objective.has_many_weights
    return inspect_by_stretch if has_stretch else inspect_alone


def _finish(
    problem: FitProblem,
    method: Method,
    key: PRNGKeyArray | int,
    search: Search,
    run: Run,
    beside: Sequence[Method] = (),
) -> Fit:
    while objective := _on_firmer_ground(problem, np.asarray(search.points[0])):
        problem = with_objective(problem, objective)
        search, again = _search(objective, method, key)
        run = dataclasses.replace(
            again,
            evaluations=run.evaluations + again.evaluations,
            seconds=run.seconds + again.seconds,
            compile_seconds=run.compile_seconds + again.compile_seconds,
        )
    inspect = _inspector(objective_of(problem), [method, *beside])
    search = with_best_noise(objective_of(problem), search, inspect)
    rivals = search if method.is_local else ()
    return assess(problem, np.asarray(search.points[0]), run, rivals, inspect)


def _search(objective: FitObjective, method: Method, key: PRNGKeyArray | int) -> tuple[Search, Run]:
    objective = objective.for_search()
    with Stopwatch() as watch:
        search = jax.device_get(method.optimise(objective, as_key(key), objective.stated_point()))
    return search, run_of(objective, method, key, search, watch)


def prepared(problem: FitProblem, methods: Sequence[Method]) -> FitProblem:
    """With its solver settled, and the programs of these fits compiling side by side."""
    objective = objective_of(problem)
    for method in methods:
        require_bounds(method, objective)
    prepare_single_solves(objective)
    objective = with_solver_settled(objective)
    for method in sorted(methods, key=lambda method: not method.is_local):  # the slowest first
        prepare_search(method, objective.for_search())
    if _inspector(objective, methods) is inspect_alone:
        inspect_alone.prepare(objective, objective.lower)
    else:
        prepare_stretch(objective)
    return with_objective(problem, objective)


def prepare_fitted_indices(problem: FitProblem) -> None:
    """A saved fit has a figure of R0's sensitivity at the estimates."""
    objective = objective_of(problem)
    prepare_indices(objective.model_at(objective.stated_point()))


def fit_quietly(
    problem: FitProblem, method: Method, key: PRNGKeyArray | int, beside: Sequence[Method] = ()
) -> Fit:
    """`beside` are the methods that the same command runs, whose programs this may share."""
    with Stopwatch() as watch:
        problem = prepared(problem, [method, *beside])
    try:
        search, run = _search(objective_of(problem), method, key)
    except ComputationError as error:
        if cause := why_it_fails(problem):
            raise ComputationError(f"{error} At the stated values: {cause}") from None
        raise
    run = dataclasses.replace(run, compile_seconds=run.compile_seconds + watch.compile_seconds)
    return _finish(problem, method, key, search, run, beside)


@eager("Use problem.loss there")
@with_bar("Fitting")
def fit(
    problem: FitProblem | Model, method: Method | str = "hybrid", *, key: PRNGKeyArray | int = 0
) -> Fit:
    """Estimate the free parameters.

    Args:
        problem: A `FitProblem`, or a model, which stands for its own default problem.
        method: `GWO`, `Optax`, `Hybrid`, `LevenbergMarquardt`, `DifferentialEvolution`, your own
            `PopulationMethod`, or a name: "gwo", "optax", "hybrid", "lm" or "de".
        key: A seed or a JAX key. The same one gives the same result.

    Returns:
        The `parameters`, the fitted `model`, its `loss`, `rmse` and `r0`, and what the data
        determine.
    """
    result = fit_quietly(as_fit_problem(problem), as_method(method), key)
    warn(result.warnings)
    return result


@eager("Use problem.loss there")
@with_bar("Fitting")
def fit_seeds(
    problem: FitProblem | Model, method: Method | str, seeds: Iterable[int]
) -> tuple[Fit, ...]:
    """One fit for each seed, spread over the devices. They share the time equally.

    Args:
        problem: As for `fit`.
        method: As for `fit`.
        seeds: Whole numbers.
    """
    problem, method, seeds = as_fit_problem(problem), as_method(method), list(seeds)
    if not seeds:
        raise InputError("Give at least one seed.")
    objective = with_solver_settled(objective_of(problem))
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
