"""Methods side by side: the same problem, the same seeds and the same budget."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from hbvjax.common.errors import ComputationError, InputError, require_count
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager
from hbvjax.runtime.progress import with_bar
from hbvjax.solve.options import Scheme

from .objective.base import SAME_SCORE, Objective
from .optimisers.catalogue import as_method
from .optimisers.method import Method
from .plain_function import sum_of_squares
from .problem import FitProblem, as_fit_problem, objective_of
from .search.record import listed_seeds, search_each
from .search.searching import scaled_for
from .search.single_solves import with_solver_chosen
from .settings.checked import require_no_effects, require_no_process

PlainProblem: TypeAlias = tuple[Callable[[Array], Array], ArrayLike, ArrayLike]

_CHECKPOINTS = 100


@dataclass(frozen=True)
class Standing:
    """One method's results. `evaluations` and `seconds` are those of a typical seed.

    `losses` has each seed's final loss, and `course` its best loss at each of the comparison's
    `checkpoints`. A seed that found no finite loss has an infinite one.
    """

    description: str
    success: float
    median_loss: float
    evaluations: int
    seconds: float
    losses: np.ndarray
    course: Float[np.ndarray, "seeds checkpoints"]


@dataclass(frozen=True)
class RankTest:
    """Mann and Whitney's test on the final losses. `p` has Holm's correction for all the pairs.

    `first_wins` is the chance that a run of the first beats one of the second, with ties as halves.
    """

    first: str
    second: str
    first_wins: float
    p: float


@dataclass(frozen=True)
class Comparison(Tabular):
    """The results of `compare`. A run succeeds if its loss is at most `target`."""

    methods: dict[str, Standing]
    rank_tests: tuple[RankTest, ...]
    target: float
    best_loss: float
    budget: int
    seeds: tuple[int, ...]
    checkpoints: np.ndarray
    solver: Scheme | None
    warnings: tuple[Notice, ...]

    def to_frame(self) -> Frame:
        names = ["success", "median_loss", "evaluations", "seconds"]
        rows = [(name, *(getattr(one, key) for key in names)) for name, one in self.methods.items()]
        return frame(rows, columns=["method", *names])


class _Runs(NamedTuple):
    """One method's searches, cut off at the budget."""

    scores: Float[np.ndarray, "seeds checkpoints"]
    evaluations: int
    seconds: float


def _named(methods: Iterable[Method | str] | Mapping[str, Method | str]) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        return {name: as_method(method) for name, method in methods.items()}
    named: dict[str, Method] = {}
    for method in map(as_method, [methods] if isinstance(methods, str) else methods):
        twins = sum(other.name == method.name for other in named.values())
        named[f"{method.name} {twins + 1}" if twins else method.name] = method
    return named


def _run(
    objective: Objective, method: Method, seeds: Sequence[int], checkpoints: np.ndarray
) -> _Runs:
    searches, watch = search_each(objective, method, seeds, None)
    courses, counted, shares = [], [], []
    for search in searches:
        spent = np.append(0, np.cumsum(search.spent))
        best = np.minimum.accumulate(np.append(np.inf, search.history))
        reached = np.searchsorted(spent, checkpoints, side="right") - 1
        courses.append(best[reached])
        counted.append(spent[reached[-1]])
        shares.append(counted[-1] / spent[-1])
    seconds = watch.seconds / len(seeds) * float(np.mean(shares))
    return _Runs(np.array(courses), int(np.median(counted)), seconds)


def rank_tests(scores: Mapping[str, np.ndarray]) -> tuple[RankTest, ...]:
    """Test each pair of methods, with scores near the best tied so that rounding cannot count."""
    from scipy import stats  # slow to import

    floor = min(values.min() for values in scores.values()) + SAME_SCORE
    pairs = list(itertools.combinations(scores, 2))
    wins, plain = [], []
    for first, second in pairs:
        one, other = np.maximum(scores[first], floor), np.maximum(scores[second], floor)
        wins.append(np.mean(np.greater.outer(other, one) + 0.5 * np.equal.outer(other, one)))
        all_tied = len(np.unique([one, other])) == 1
        plain.append(1.0 if all_tied else stats.mannwhitneyu(one, other).pvalue)
    order = np.argsort(plain)
    corrected = np.empty(len(pairs))
    corrected[order] = np.maximum.accumulate(np.sort(plain) * np.arange(len(pairs), 0, -1))
    return tuple(
        RankTest(*pair, float(won), float(min(p, 1.0)))
        for pair, won, p in zip(pairs, wins, corrected, strict=True)
    )


@eager()
@with_bar("Comparing")
def compare(
    problem: FitProblem | Model | PlainProblem,
    methods: Iterable[Method | str] | Mapping[str, Method | str] = (
        "gwo",
        "de",
        "optax",
        "lm",
        "hybrid",
    ),
    *,
    seeds: int | Iterable[int] = 20,
    budget: int = 15_000,
    target: float | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Comparison:
    """Run several methods over the same seeds, each on the same budget.

    The budget replaces a method's own number of iterations, and whatever a run spends beyond it is
    ignored. No method is told the model's own values.

    Args:
        problem: As for `fit`, or the `(residuals, lower, upper)` of `minimise`.
        methods: Methods or their names, or a dictionary that gives them names of your own.
        seeds: How many seeds, or the seeds themselves.
        budget: The evaluations of one run. A gradient is charged as 6, and a Jacobian as one more
            than the number of free parameters.
        target: The loss at or below which a run succeeds. By default, that within 0.01 in
            log-likelihood of the best that any run found.
        progress: Called with each method's name and the share done.

    Returns:
        By name in `methods`, each one's `success` as a share of the seeds, `median_loss`,
        `evaluations` and `seconds`; and the `rank_tests` between them.
    """
    require_count("budget", budget)
    if not isinstance(seeds, Iterable):
        require_count("seeds", seeds)
        seeds = range(seeds)
    seeds, named = listed_seeds(seeds), _named(methods)
    if not seeds or not named:
        raise InputError("Give at least one method and one seed.")
    require_count("seeds times budget", len(seeds) * budget)
    if target is not None and not np.isfinite(target):
        raise InputError(f"The target must be a finite loss, not {target}.")
    objective: Objective
    if isinstance(problem, tuple):
        objective, solver, notes = sum_of_squares(*problem), None, []
    else:
        problem = as_fit_problem(problem)
        require_no_effects(objective_of(problem).settings, "A comparison", "Only SAEM fits them")
        require_no_process(objective_of(problem).settings, "A comparison", "Only if2 fits one")
        settled = scaled_for(with_solver_chosen(objective_of(problem)), named.values())
        objective = settled.for_search()
        solver, notes = settled.solver.method, list(problem.warnings)

    checkpoints = np.unique(np.geomspace(1, budget, _CHECKPOINTS).round().astype(int))
    budgeted = {name: method.within(budget, len(objective.lower)) for name, method in named.items()}
    runs = {}
    for done, (name, method) in enumerate(budgeted.items()):
        if progress:
            progress(name, done / len(budgeted))
        runs[name] = _run(objective, method, seeds, checkpoints)
    finals = {name: run.scores[:, -1] for name, run in runs.items()}
    best = np.min(list(finals.values()))
    if not np.isfinite(best):
        raise ComputationError(
            "No run found a finite loss within the budget. Raise it, or check that the model can "
            "be simulated within the bounds."
        )
    target = float(objective.as_loss(best + SAME_SCORE)) if target is None else target

    standings = {}
    for name, run in runs.items():
        course = objective.as_loss(run.scores)
        losses = course[:, -1]
        standings[name] = Standing(
            description=budgeted[name].description,
            success=float(np.mean(losses <= target)),
            median_loss=float(np.median(losses)),
            evaluations=run.evaluations,
            seconds=run.seconds,
            losses=losses,
            course=course,
        )
        if failed := np.isinf(finals[name]).sum():
            text = (
                f"{name} found no finite loss within the budget on {failed} of {len(seeds)} seeds."
            )
            notes.append(Notice(Code.METHOD_FAILED, text))
    warn(notes)
    return Comparison(
        methods=standings,
        rank_tests=rank_tests(finals),
        target=target,
        best_loss=float(objective.as_loss(best)),
        budget=budget,
        seeds=seeds,
        checkpoints=checkpoints,
        solver=solver,
        warnings=tuple(notes),
    )
