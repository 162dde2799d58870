"""Levenberg-Marquardt within bounds, for a tile of starts at once.

optimistix has this method without bounds and for one start; mapped over starts, it would solve
each on its own and lose the tile.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import is_traced
from hbvjax.common.errors import require_count
from hbvjax.solve.tiling import shared_tile_size, spread

from .objective import (
    Key,
    Method,
    Objective,
    Points,
    Scores,
    Search,
    jacobians,
    random_points,
    ranked,
    score,
)

STARTS, TILE = 16, 8
_ITERATIONS, _TOLERANCE = 300, 1e-6
_WINDOW, _CRAWL = 20, 2e-3


class Starts(NamedTuple):
    """Each start has its own box, so that a profile can hold one coordinate still."""

    points: Points
    lower: Points
    upper: Points
    context: Any = None


class Descent(NamedTuple):
    points: Points
    scores: Scores
    fitted: Float[Array, "members values"]
    converged: Bool[Array, " members"]
    history: Float[Array, "members iterations"]
    active: Bool[Array, "members iterations"]


class _Local(NamedTuple):
    """A member's quadratic model of the misfit and linear model of the slack, on the unit box."""

    point: Array
    score: Array
    fitted: Array
    gradient: Array
    hessian: Array
    slack: Array
    slopes: Array


class _State(NamedTuple):
    iteration: Array
    best: _Local
    trial: Array
    promise: Array
    damping: Array
    quiet: Array
    history: Array
    active: Array


def _choose(which: Array, first: _Local, second: _Local) -> _Local:
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), first, second)


def _step(local: _Local, damping: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The damped step within [low, high], and the fall in score that the model predicts.

    An active-set method. Clipping an unbounded step instead stalls in narrow valleys.
    """
    identity = jnp.eye(len(low))
    damped = local.hessian + damping * (jnp.diag(local.hessian).max() + 1e-12) * identity

    def refine(carry: Any) -> Any:
        step, held, biting, _, count = carry
        rows = local.slopes * biting[:, None]
        hessian = damped + 2 * rows.T @ rows
        slope = local.gradient + 2 * rows.T @ local.slack + hessian @ step
        system = jnp.where(held[:, None] | held, identity, hessian)
        move = jnp.linalg.solve(system, jnp.where(held, 0.0, -slope))

        slack, closing = local.slack + local.slopes @ step, local.slopes @ move
        to_bound = jnp.where(move != 0, (jnp.where(move > 0, high, low) - step) / move, jnp.inf)
        to_bite = jnp.where(~biting & (closing < 0), jnp.maximum(slack, 0) / -closing, jnp.inf)
        length = jnp.minimum(to_bound.min(), to_bite.min(initial=1.0))
        step = jnp.where(to_bound <= length, jnp.where(move > 0, high, low), step + length * move)

        inward = (slope + hessian @ move) * jnp.sign(2 * step - low - high) * held
        freed = (length == 1) & (inward > 0) & (inward == inward.max())
        eased = (length == 1) & biting & (slack + closing > 0)
        held, biting = (
            (held | (to_bound <= length)) & ~freed,
            (biting | (to_bite <= length)) & ~eased,
        )
        return step, held, biting, (length < 1) | freed.any() | eased.any(), count + 1

    start = (jnp.zeros_like(low), (low >= -1e-12) | (high <= 1e-12), local.slack < 0, True, 0)
    step = jax.lax.while_loop(lambda c: c[3] & (c[4] < 2 * len(low) + 8), refine, start)[0]
    before, after = jnp.minimum(local.slack, 0), jnp.minimum(local.slack + local.slopes @ step, 0)
    rise = step @ (local.gradient + 0.5 * local.hessian @ step) + after @ after - before @ before
    return step, -rise


def _descend_tile(objective: Objective, starts: Starts, iterations: int, tolerance: Any) -> Descent:
    width, members = objective.upper - objective.lower, len(starts.points)

    def look(points: Points) -> _Local:
        measured, slopes, slack_slopes = jacobians(objective, points)
        slopes = slopes * width
        pull = jax.vmap(jax.grad(objective._misfit))(measured.fitted, starts.context)
        weights = jax.vmap(objective._curvature)(measured.fitted, starts.context)
        gradient = jnp.einsum("mv,mvp->mp", pull, slopes)
        hessian = jnp.einsum("mvp,mvq->mpq", slopes * weights[..., None], slopes)
        values = score(objective, measured, starts.context)
        values = jnp.where(jnp.isfinite(gradient).all(1), values, jnp.inf)
        slack = (measured.slack, slack_slopes * width)
        return _Local(points, values, measured.fitted, gradient, hessian, *slack)

    def iterate(old: _State) -> _State:
        running, tried = old.quiet < 3, look(old.trial)
        gain = jnp.where(old.iteration == 0, jnp.inf, old.best.score - tried.score)
        better = running & (gain > 0)
        eased = jnp.where(gain > 0.3 * old.promise, 0.25, 1.0)
        damping = jnp.clip(old.damping * jnp.where(better, eased, 5.0), 1e-15, 1e8)
        best = jax.vmap(_choose)(better, tried, old.best)
        room = ((bound - best.point) / width for bound in (starts.lower, starts.upper))
        step, promise = jax.vmap(_step)(best, damping, *room)
        trial = jnp.clip(best.point + jnp.nan_to_num(step) * width, starts.lower, starts.upper)
        # Done after three steps in a row that neither promised nor brought a fall worth having,
        # or after a long crawl along a valley that is flat for any statistical purpose.
        small = ~(jnp.abs(promise) > tolerance) & ~(gain > tolerance)
        earlier = jnp.where(old.iteration >= _WINDOW, old.history[old.iteration - _WINDOW], jnp.inf)
        quiet = jnp.where(small, old.quiet + 1, 0)
        quiet = jnp.where(~running | (earlier - best.score < _CRAWL), 3, quiet)
        records = (
            old.history.at[old.iteration].set(best.score),
            old.active.at[old.iteration].set(running),
        )
        return _State(old.iteration + 1, best, trial, promise, damping, quiet, *records)

    blank = jax.tree.map(lambda s: jnp.zeros(s.shape), jax.eval_shape(look, starts.points))
    zeros, grid = jnp.zeros(members), (iterations, members)
    first = jnp.clip(starts.points, starts.lower, starts.upper)
    records = jnp.full(grid, jnp.inf, float), jnp.zeros(grid, bool)
    state = _State(jnp.array(0), blank, first, zeros, zeros + 1e-2, zeros.astype(int), *records)
    end = jax.lax.while_loop(
        lambda s: (s.iteration < iterations) & (s.quiet < 3).any(), iterate, state
    )
    best, converged = end.best, (end.quiet >= 3) & jnp.isfinite(end.best.score)
    return Descent(best.point, best.score, best.fitted, converged, end.history.T, end.active.T)


@eqx.filter_jit
def descend(objective: Objective, starts: Starts, iterations: int, tolerance: float) -> Descent:
    size = shared_tile_size(len(starts.points), TILE)
    return spread(lambda tile: _descend_tile(objective, tile, iterations, tolerance), starts, size)


def whole_box(objective: Objective, points: Points, context: Any = None) -> Starts:
    library: Any = jnp if is_traced((objective, points)) else np
    lower, upper = (
        library.broadcast_to(b, points.shape) for b in (objective.lower, objective.upper)
    )
    return Starts(points if library is jnp else np.asarray(points), lower, upper, context)


def polish(objective: Objective, point: np.ndarray) -> Descent:
    """From one point, with the code that a default fit has already compiled."""
    starts = whole_box(objective, np.tile(point, (STARTS, 1)))
    return jax.device_get(descend(objective, starts, _ITERATIONS, _TOLERANCE))


class LevenbergMarquardt(Method):
    """Under a likelihood this is Fisher scoring with damping."""

    name: ClassVar[str] = "lm"
    starts: int = STARTS
    iterations: int = _ITERATIONS

    def __check_init__(self) -> None:
        require_count("starts", self.starts)
        require_count("iterations", self.iterations)

    @property
    def description(self) -> str:
        return f"Levenberg-Marquardt, {self.starts} starts, at most {self.iterations} iterations"

    def _search(self, objective: Objective, key: Key, starts: Points | None) -> Search:
        points: Any = random_points(objective, key, self.starts) if starts is None else starts
        points = points if is_traced(points) else np.asarray(points)
        starts_in_box = whole_box(objective, points[: self.starts])
        return _summarised(descend(objective, starts_in_box, self.iterations, _TOLERANCE))


@jax.jit
def _summarised(found: Descent) -> Search:
    spent = found.active.sum(0) * (1 + found.points.shape[1])
    # A start that has stopped at the best score vouches for one still creeping towards it.
    agreed = found.converged & (found.scores < found.scores.min() + 1e-2)
    converged = jnp.full_like(found.converged, agreed.any())
    return ranked(found.points, found.scores, found.history.min(0), spent, converged)
