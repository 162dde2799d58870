"""One verb, `fit`, with the method as an argument."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import ArrayLike

from hbvjax.common.errors import ComputationError, InputError, choose, require_count
from hbvjax.common.notices import warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.model import Model
from hbvjax.runtime.stopwatch import Stopwatch
from hbvjax.solve.tiling import spread_singly

from .optimisers.descent import Optax
from .optimisers.evolution import DifferentialEvolution
from .optimisers.gwo import GWO
from .optimisers.hybrid import Hybrid
from .optimisers.marquardt import LevenbergMarquardt
from .optimisers.objective import Method, Objective, Search, SumOfSquares
from .problem import FitProblem
from .result import Fit, Run, assemble, negatives

METHODS: dict[str, Any] = {
    method.name: method
    for method in (GWO, Optax, Hybrid, LevenbergMarquardt, DifferentialEvolution)
}
_WIDER_MARGINS = (1e-2, 1e-1)


def as_method(method: Method | str) -> Method:
    return method if isinstance(method, Method) else choose(method, METHODS, "method")()


def as_key(key: PRNGKeyArray | int) -> np.ndarray:
    """Raw key data, which unlike a key on one device can be shared between processes."""
    if isinstance(key, int | np.integer):
        require_count("The seed", key, 0)
        return np.array([(int(key) >> 32) % 2**32, int(key) % 2**32], np.uint32)
    return np.asarray(jax.random.key_data(key))


def _as_problem(problem: FitProblem | Model) -> FitProblem:
    found = problem.fit_problem() if isinstance(problem, Model) else problem
    if not isinstance(found, FitProblem):
        raise InputError("There is nothing to fit. Pass a FitProblem, or a model that has one.")
    return found


def _record(
    objective: Objective, method: Method, key: Any, search: Search, watch: Stopwatch, share: int = 1
) -> Run:
    if not np.isfinite(search.scores[0]):
        raise ComputationError(
            f"{method.name} failed: the loss was not finite at any point that it tried. Check that "
            "the model can be simulated within the bounds; a stiff one needs the implicit solver."
        )
    used = search.spent > 0
    return Run(
        method=method.name,
        description=method.description,
        seed=int(key) if isinstance(key, int | np.integer) else None,
        converged=None if search.converged is None else bool(search.converged),
        evaluations=int(search.spent.sum()),
        seconds=watch.seconds / share,
        compile_seconds=watch.compile_seconds / share,
        history=np.asarray(objective._as_loss(np.minimum.accumulate(search.history[used]))),
        history_evaluations=np.cumsum(search.spent[used]),
    )


def fit_quietly(problem: FitProblem, method: Method, key: PRNGKeyArray | int) -> Fit:
    spent = (0, 0.0, 0.0)
    for margin in (problem._margin, *_WIDER_MARGINS):
        with Stopwatch() as watch:
            guarded = eqx.tree_at(lambda p: p._margin, problem, np.float64(margin))
            search = jax.device_get(method._search(guarded, as_key(key), None))
        run = _record(problem, method, key, search, watch)
        spent = (spent[0] + run.evaluations, spent[1] + run.seconds, spent[2] + run.compile_seconds)
        if not problem._guarded or not negatives(problem, problem._values(search.points[0])):
            break
    run = dataclasses.replace(run, evaluations=spent[0], seconds=spent[1], compile_seconds=spent[2])
    return assemble(guarded, search.points[0], run)


def fit(
    problem: FitProblem | Model, method: Method | str = "hybrid", *, key: PRNGKeyArray | int = 0
) -> Fit:
    """Estimate the free parameters. `key` is a JAX key or a seed, and decides the result.

    `method` is one of `GWO`, `Optax`, `Hybrid`, `LevenbergMarquardt` and `DifferentialEvolution`,
    or its name for the default settings. A model stands for its own default problem.
    """
    result = fit_quietly(_as_problem(problem), as_method(method), key)
    warn(result.warnings)
    return result


@eqx.filter_jit
def _search_each(method: Method, objective: Objective, keys: np.ndarray) -> Search:
    return spread_singly(lambda key: method._search(objective, key, None), keys)


def _searches(objective: Objective, method: Method, seeds: list[int]) -> list[tuple[Any, Run]]:
    if not seeds:
        raise InputError("Give at least one seed.")
    with Stopwatch() as watch:
        found = jax.device_get(_search_each(method, objective, np.array([*map(as_key, seeds)])))
    each = [jax.tree.map(lambda array, i=i: array[i], found) for i in range(len(seeds))]
    return [
        (search.points[0], _record(objective, method, seed, search, watch, len(seeds)))
        for seed, search in zip(seeds, each, strict=True)
    ]


def fit_seeds(
    problem: FitProblem | Model, method: Method | str, seeds: Iterable[int]
) -> tuple[Fit, ...]:
    """One fit for each seed, spread over the devices. They share the time equally."""
    problem, method = _as_problem(problem), as_method(method)
    fits = [assemble(problem, *found) for found in _searches(problem, method, list(seeds))]
    return tuple(
        fit_quietly(problem, method, one.seed or 0) if one.negative and problem._guarded else one
        for one in fits
    )


@dataclass(frozen=True)
class Minimum(Run, Tabular):
    point: np.ndarray
    loss: float

    def to_frame(self) -> Frame:
        return frame({"coordinate": range(len(self.point)), "value": self.point})


def minimise(
    residuals: Callable[[Array], Array],
    lower: ArrayLike,
    upper: ArrayLike,
    method: Method | str = "hybrid",
    *,
    key: PRNGKeyArray | int = 0,
) -> Minimum:
    """Minimise the sum of squares of a plain function, to try a method on a test problem."""
    low, high = np.broadcast_arrays(
        *np.atleast_1d(np.asarray(lower, float), np.asarray(upper, float))
    )
    if low.ndim != 1 or not (np.isfinite([low, high]).all() and (low < high).all()):
        raise InputError("The bounds must be finite vectors, with each lower below its upper.")
    objective, method = SumOfSquares(residuals, low, high), as_method(method)  # type: ignore[arg-type]
    with Stopwatch() as watch:
        search = jax.device_get(method._search(objective, as_key(key), None))
    run = _record(objective, method, key, search, watch)
    return Minimum(**vars(run), point=search.points[0], loss=float(np.exp(search.scores[0])))
