"""Running a search on a problem, and repeating it where its result cannot be trusted."""

import dataclasses
from collections.abc import Iterable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hbvjax.common.arrays import as_key
from hbvjax.common.notices import Code, having
from hbvjax.fitting.objective.base import inspect_alone, prepare_inspection
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.optimisers.convergence import fitted_values
from hbvjax.fitting.optimisers.marquardt_steps import inspect_by_chunk, prepare_chunk
from hbvjax.fitting.optimisers.method import Method, Search, prepare_search, require_bounds
from hbvjax.fitting.problem import FitProblem, objective_of, with_objective
from hbvjax.runtime.stopwatch import Stopwatch
from hbvjax.solve.options import Scheme

from .inspection import Inspector
from .record import Run, run_of
from .scaling import rescaled
from .single_solves import is_stiff_at, prepare_single_solves, solve_warnings, with_solver_chosen

_WIDEST_MARGIN = 0.1


def _safer_objective(
    problem: FitProblem, point: np.ndarray, methods: Sequence[Method]
) -> FitObjective | None:
    """Return an objective to search again if the point is stiff, negative or badly scaled."""
    objective = objective_of(problem)
    guessed_explicit = (
        problem.settings["solver"] == Scheme.AUTO and objective.solver.method is Scheme.EXPLICIT
    )
    if guessed_explicit and is_stiff_at(objective, point):
        return objective.using(Scheme.IMPLICIT)
    non_negativity = objective.non_negativity
    can_widen = non_negativity.compartments and non_negativity.margin < _WIDEST_MARGIN / 2
    values = objective.values_at(point)
    if can_widen and having(Code.NEGATIVE_COMPARTMENT, solve_warnings(problem, values)):
        return eqx.tree_at(lambda o: o.non_negativity.margin, objective, 10 * non_negativity.margin)
    scaled = scaled_for(objective, methods, point)
    return None if scaled is objective else scaled


def inspector_for(objective: FitObjective, methods: Iterable[Method]) -> Inspector:
    """Choose how to inspect the result. A local method has compiled Levenberg-Marquardt anyway."""
    has_chunk = any(one.is_local for one in methods) and not objective.has_many_weights
    return inspect_by_chunk if has_chunk else inspect_alone


def _one_by_one(objective: FitObjective, points: np.ndarray) -> np.ndarray:
    return np.array([inspect_alone(objective, point).fitted for point in points])


def scaled_for(
    objective: FitObjective, methods: Iterable[Method], best: np.ndarray | None = None
) -> FitObjective:
    """Scale the parameters whose bounds are too wide, by a program that the methods need anyway."""
    evaluate = _one_by_one if inspector_for(objective, methods) is inspect_alone else fitted_values
    return rescaled(objective, best, evaluate)


def repeated_if_unsafe(
    problem: FitProblem,
    methods: Sequence[Method],
    key: PRNGKeyArray | int,
    search: Search,
    run: Run,
) -> tuple[FitProblem, Search, Run]:
    """Search again by the first method, for as long as the best point cannot be trusted."""
    while objective := _safer_objective(problem, np.asarray(search.points[0]), methods):
        guess = None
        if not np.array_equal(objective.scales, objective_of(problem).scales):
            guess = objective.point_of(objective_of(problem).values_at(search.points[0]))
        problem = with_objective(problem, objective)
        search, again = search_once(objective, methods[0], key, guess)
        run = dataclasses.replace(
            again,
            evaluations=run.evaluations + again.evaluations,
            seconds=run.seconds + again.seconds,
            compile_seconds=run.compile_seconds + again.compile_seconds,
        )
    return problem, search, run


def search_once(
    objective: FitObjective,
    method: Method,
    key: PRNGKeyArray | int,
    guess: np.ndarray | None = None,
) -> tuple[Search, Run]:
    objective = objective.for_search()
    guess = objective.stated_point() if guess is None else guess
    with Stopwatch() as watch:
        search = jax.device_get(method.optimise(objective, as_key(key), guess))
    return search, run_of(objective, method, key, search, watch)


def prepared(problem: FitProblem, methods: Sequence[Method]) -> FitProblem:
    """Choose the problem's solver, and start compiling the programs of these methods."""
    objective = objective_of(problem)
    for method in methods:
        require_bounds(method, objective)
    prepare_single_solves(objective)
    objective = with_solver_chosen(objective)
    for method in sorted(methods, key=lambda method: not method.is_local):  # the slowest first
        prepare_search(method, objective.for_search())
    if inspector_for(objective, methods) is inspect_alone:
        prepare_inspection(objective)
    else:
        prepare_chunk(objective)
    return with_objective(problem, objective)
