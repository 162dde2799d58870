"""One verb, `fit`, with the method as an argument."""

import dataclasses
from collections.abc import Iterable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hbvjax.common.arrays import item
from hbvjax.common.errors import InputError
from hbvjax.common.notices import warn
from hbvjax.model.model import Model
from hbvjax.runtime.stopwatch import Stopwatch
from hbvjax.solve.tiling import spread_singly

from .assessment import assess, negatives
from .guard import FIRST_MARGIN
from .optimisers.catalogue import as_method
from .optimisers.method import Method, Search, as_key
from .optimisers.objective import Objective
from .problem import FitProblem, objective_of
from .result import Fit
from .run import run_of

_MARGINS = (FIRST_MARGIN, 1e-2, 1e-1)


def _as_problem(problem: FitProblem | Model) -> FitProblem:
    found = problem.fit_problem() if isinstance(problem, Model) else problem
    if not isinstance(found, FitProblem):
        raise InputError("There is nothing to fit. Pass a FitProblem, or a model that has one.")
    return found


def fit_quietly(problem: FitProblem, method: Method, key: PRNGKeyArray | int) -> Fit:
    """The search is repeated with a wider margin while a compartment still turns negative."""
    runs = []
    for margin in _MARGINS:
        guarded = eqx.tree_at(lambda p: objective_of(p).guard.margin, problem, np.float64(margin))
        objective = objective_of(guarded)
        with Stopwatch() as watch:
            search = jax.device_get(method.optimise(objective, as_key(key), None))
        runs.append(run_of(objective, method, key, search, watch))
        if not objective.guard.compartments or not negatives(problem, search.points[0]):
            break
    run = dataclasses.replace(
        runs[-1],
        evaluations=sum(one.evaluations for one in runs),
        seconds=sum(one.seconds for one in runs),
        compile_seconds=sum(one.compile_seconds for one in runs),
    )
    return assess(guarded, search.points[0], run)


def fit(
    problem: FitProblem | Model, method: Method | str = "hybrid", *, key: PRNGKeyArray | int = 0
) -> Fit:
    """Estimate the free parameters.

    Args:
        problem: A `FitProblem`, or a model, which stands for its own default problem.
        method: One of `GWO`, `Optax`, `Hybrid`, `LevenbergMarquardt` and `DifferentialEvolution`,
            or for its default settings its name: "gwo", "optax", "hybrid", "lm" or "de".
        key: A seed or a JAX key. The same one gives the same result.

    Returns:
        The `parameters`, the fitted `model`, its `loss`, `rmse` and `r0`, and what the data
        determine.
    """
    result = fit_quietly(_as_problem(problem), as_method(method), key)
    warn(result.warnings)
    return result


@eqx.filter_jit
def _search_each(method: Method, objective: Objective, keys: np.ndarray) -> Search:
    return spread_singly(lambda key: method.optimise(objective, key, None), keys)


def fit_seeds(
    problem: FitProblem | Model, method: Method | str, seeds: Iterable[int]
) -> tuple[Fit, ...]:
    """One fit for each seed, spread over the devices. They share the time equally.

    Args:
        problem: As for `fit`.
        method: As for `fit`.
        seeds: Whole numbers.
    """
    problem, method, seeds = _as_problem(problem), as_method(method), list(seeds)
    if not seeds:
        raise InputError("Give at least one seed.")
    objective = objective_of(problem)
    with Stopwatch() as watch:
        searches = jax.device_get(_search_each(method, objective, np.array([*map(as_key, seeds)])))
    fits = []
    for index, seed in enumerate(seeds):
        search = item(searches, index)
        run = run_of(objective, method, seed, search, watch, len(seeds))
        found = assess(problem, search.points[0], run)
        needs_wider_margin = found.negative and objective.guard.compartments
        fits.append(fit_quietly(problem, method, seed) if needs_wider_margin else found)
    return tuple(fits)
