"""Levenberg-Marquardt within bounds, for a tile of starts at once.

optimistix has this method without bounds and for one start; mapped over starts, it would solve
each on its own and lose the tile.
"""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.arrays import is_traced, library_for, select, zeros_shaped_as
from hbvjax.common.errors import require_count
from hbvjax.solve.tiling import shared_tile_size, spread

from .bounded_step import LocalModel, bounded_step
from .method import Key, Method, Search, random_points, ranked
from .objective import Context, Objective, Points, Scores, jacobians, score

STARTS = 16
TILE = 8
ITERATIONS = 300
TOLERANCE = 1e-6
_QUIET_STEPS = 3
_CRAWL_STEPS = 20
_CRAWL_GAIN = 2e-3


class Starts(NamedTuple):
    """Each start has its own box, so that a profile can hold one coordinate still."""

    points: Points
    lower: Points
    upper: Points
    context: Context = None


class Descent(NamedTuple):
    points: Points
    scores: Scores
    fitted: Float[Array, "members values"]
    converged: Bool[Array, " members"]
    history: Float[Array, "members iterations"]
    active: Bool[Array, "members iterations"]


class _Visit(NamedTuple):
    """A point of each member, and what was found there. The model is on the unit box."""

    points: Points
    scores: Scores
    fitted: Float[Array, "members values"]
    model: LocalModel


class _State(NamedTuple):
    iteration: Int[Array, ""]
    best: _Visit
    trial: Points
    promise: Scores  # the fall in score that the local model predicts for the trial
    damping: Float[Array, " members"]
    quiet: Int[Array, " members"]  # steps in a row that gained nothing worth having
    history: Float[Array, "iterations members"]
    active: Bool[Array, "iterations members"]


def _visit(objective: Objective, points: Points, context: Context) -> _Visit:
    width = objective.upper - objective.lower
    linear = jacobians(objective, points)
    measured, slopes = linear.measured, linear.fitted_slopes * width
    pull = jax.vmap(jax.grad(objective.misfit))(measured.fitted, context)
    weights = jax.vmap(objective.curvature)(measured.fitted, context)
    gradient = jnp.einsum("mv,mvp->mp", pull, slopes)
    hessian = jnp.einsum("mvp,mvq->mpq", slopes * weights[..., None], slopes)
    values = jnp.where(jnp.isfinite(gradient).all(1), score(objective, measured, context), jnp.inf)
    model = LocalModel(gradient, hessian, measured.slack, linear.slack_slopes * width)
    return _Visit(points, values, measured.fitted, model)


def _iterate(objective: Objective, starts: Starts, tolerance: float, old: _State) -> _State:
    """Judge the last trial, and propose the next."""
    running = old.quiet < _QUIET_STEPS
    tried = _visit(objective, old.trial, starts.context)
    gain = jnp.where(old.iteration == 0, jnp.inf, old.best.scores - tried.scores)
    better = running & (gain > 0)
    best = jax.vmap(select)(better, tried, old.best)
    easing = jnp.where(gain > 0.3 * old.promise, 0.25, 1.0)
    damping = jnp.clip(old.damping * jnp.where(better, easing, 5.0), 1e-15, 1e8)

    width = objective.upper - objective.lower
    low, high = (starts.lower - best.points) / width, (starts.upper - best.points) / width
    step = jax.vmap(bounded_step)(best.model, damping, jnp.asarray(low), jnp.asarray(high))
    promise = jax.vmap(LocalModel.fall)(best.model, step)
    trial = jnp.clip(best.points + jnp.nan_to_num(step) * width, starts.lower, starts.upper)

    # Done after a few steps in a row that neither promised nor brought a fall worth having,
    # or after a long crawl along a valley that is flat for any statistical purpose.
    small = ~(jnp.abs(promise) > tolerance) & ~(gain > tolerance)
    earlier = old.history[old.iteration - _CRAWL_STEPS]
    crawling = (old.iteration >= _CRAWL_STEPS) & (earlier - best.scores < _CRAWL_GAIN)
    quiet = jnp.where(small, old.quiet + 1, 0)
    return _State(
        iteration=old.iteration + 1,
        best=best,
        trial=trial,
        promise=promise,
        damping=damping,
        quiet=jnp.where(~running | crawling, _QUIET_STEPS, quiet),
        history=old.history.at[old.iteration].set(best.scores),
        active=old.active.at[old.iteration].set(running),
    )


def _descend_tile(
    objective: Objective, starts: Starts, iterations: int, tolerance: float
) -> Descent:
    members = len(starts.points)
    first = _State(
        iteration=jnp.array(0),
        best=zeros_shaped_as(_visit, objective, starts.points, starts.context),
        trial=jnp.clip(starts.points, starts.lower, starts.upper),
        promise=jnp.zeros(members),
        damping=jnp.full(members, 1e-2, float),
        quiet=jnp.zeros(members, int),
        history=jnp.full((iterations, members), jnp.inf, float),
        active=jnp.zeros((iterations, members), bool),
    )
    last = jax.lax.while_loop(
        lambda state: (state.iteration < iterations) & (state.quiet < _QUIET_STEPS).any(),
        functools.partial(_iterate, objective, starts, tolerance),
        first,
    )
    best = last.best
    converged = (last.quiet >= _QUIET_STEPS) & jnp.isfinite(best.scores)
    return Descent(best.points, best.scores, best.fitted, converged, last.history.T, last.active.T)


@eqx.filter_jit
def descend(objective: Objective, starts: Starts, iterations: int, tolerance: float) -> Descent:
    size = shared_tile_size(len(starts.points), TILE)
    return spread(lambda tile: _descend_tile(objective, tile, iterations, tolerance), starts, size)


def whole_box(objective: Objective, points: Points, context: Context = None) -> Starts:
    library = library_for((objective, points))
    lower, upper = (
        library.broadcast_to(b, points.shape) for b in (objective.lower, objective.upper)
    )
    return Starts(library.asarray(points), lower, upper, context)


def polish(objective: Objective, point: np.ndarray) -> Descent:
    """From one point, with the code that a default fit has already compiled."""
    starts = whole_box(objective, np.tile(point, (STARTS, 1)))
    return jax.device_get(descend(objective, starts, ITERATIONS, TOLERANCE))


class LevenbergMarquardt(Method):
    """Damped Gauss-Newton steps within the bounds. Under a likelihood this is Fisher scoring.

    Args:
        starts: How many points to descend from.
        iterations: The most steps that each may take.
    """

    name: ClassVar[str] = "lm"
    starts: int = STARTS
    iterations: int = ITERATIONS

    def __check_init__(self) -> None:
        require_count("starts", self.starts)
        require_count("iterations", self.iterations)

    @property
    def description(self) -> str:
        return f"Levenberg-Marquardt, {self.starts} starts, at most {self.iterations} iterations"

    def optimise(self, objective: Objective, key: Key, starts: Points | None) -> Search:
        points = random_points(objective, key, self.starts) if starts is None else starts
        points = points if is_traced(points) else np.asarray(points)
        starts_in_box = whole_box(objective, points[: self.starts])
        return _summarised(descend(objective, starts_in_box, self.iterations, TOLERANCE))


@jax.jit
def _summarised(found: Descent) -> Search:
    spent = found.active.sum(0) * (1 + found.points.shape[1])
    # A start that has stopped at the best score vouches for one still creeping towards it.
    agreed = found.converged & (found.scores < found.scores.min() + 1e-2)
    converged = jnp.full_like(found.converged, agreed.any())
    return ranked(found.points, found.scores, found.history.min(0), spent, converged)
