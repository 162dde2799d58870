"""The iterations of Levenberg-Marquardt within bounds, for a tile of starts at once.

optimistix has this method without bounds and for one start; mapped over starts, it would solve
each on its own and lose the tile. The compiled loop runs for a fixed number of iterations, a
*chunk*. Between chunks, Python decides which starts go on.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.arrays import AnyArray, item, select, zeros_shaped_as
from hbvjax.fitting.objective.base import (
    Context,
    Inspection,
    Objective,
    Points,
    Scores,
    jacobians,
    score,
)
from hbvjax.runtime.parallel.hardware import hardware
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.tiling import spread

from .bounded_step import LocalModel, bounded_step

LANES = 16  # starts that run side by side
TILE = 8
CHUNK_LENGTH = 24
FIRST_DAMPING = 1e-2
_QUIET_STEPS = 3
_LEAST_GAIN = 1e-6
# A whole chunk that gains less than this is a crawl along a valley too flat to matter.
_LEAST_CHUNK_GAIN = 2e-3


class Starts(NamedTuple):
    """Starting points, each with its own box, so that a profile can hold one coordinate fixed.

    A start whose point is NaN is idle, and costs nothing.
    """

    points: Float[np.ndarray, "members free"]
    lower: Float[np.ndarray, "members free"]
    upper: Float[np.ndarray, "members free"]
    damping: Float[np.ndarray, " members"]
    context: np.ndarray | None = None


def starts_at(
    objective: Objective, points: np.ndarray, context: np.ndarray | None = None
) -> Starts:
    """Make starts at these points, each with the whole box."""
    lower, upper = (np.tile(bound, (len(points), 1)) for bound in objective.bounds)
    return Starts(np.array(points), lower, upper, np.full(len(points), FIRST_DAMPING), context)


class ChunkResult(NamedTuple):
    """The point that each start has reached. The first iteration only measures the start."""

    points: Float[np.ndarray, "members free"]
    scores: Float[np.ndarray, " members"]
    fitted: Float[np.ndarray, "members values"]
    damping: Float[np.ndarray, " members"]
    stopped: Bool[np.ndarray, " members"]
    tried: Float[np.ndarray, "members iterations"]  # the score of each trial point
    promised: Float[np.ndarray, "members iterations"]  # the gain predicted for the next
    active: Bool[np.ndarray, "members iterations"]

    @property
    def gains(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # a start that failed has no gain
            return self.tried[:, 0] - self.scores

    @property
    def finished(self) -> np.ndarray:
        return self.stopped | (self.active.all(1) & (self.gains < _LEAST_CHUNK_GAIN))


class _Iterate(NamedTuple):
    """A point of each member, and what was found there. The model is on the unit box."""

    points: Points
    scores: Scores
    fitted: Float[Array, "members values"]
    model: LocalModel


class _MarquardtState(NamedTuple):
    iteration: Int[Array, ""]
    best: _Iterate
    latest: Inspection  # of the first member alone, since a Jacobian can be large
    trial: Points
    promise: Scores  # the fall in score that the local model predicts for the trial
    damping: Float[Array, " members"]
    quiet: Int[Array, " members"]  # steps in a row that gained nothing worth having
    tried: Float[Array, "iterations members"]
    promised: Float[Array, "iterations members"]
    active: Bool[Array, "iterations members"]


def _evaluate(
    objective: Objective, points: Points, context: Context
) -> tuple[_Iterate, Inspection]:
    width = objective.upper - objective.lower
    linear = jacobians(objective, points)
    measured, jacobian = linear.measured, linear.fitted_jacobian * width
    in_fitted = jax.vmap(jax.grad(objective.misfit))(measured.fitted, context)
    weights = jax.vmap(objective.curvature)(measured.fitted, context)
    gradient = jnp.einsum("mv,mvp->mp", in_fitted, jacobian)
    hessian = jnp.einsum("mvp,mvq->mpq", jacobian * weights[..., None], jacobian)
    values = jnp.where(jnp.isfinite(gradient).all(1), score(objective, measured, context), jnp.inf)
    model = LocalModel(gradient, hessian, measured.slack, linear.slack_jacobian * width)
    return _Iterate(points, values, measured.fitted, model), linear.first


def _iterate(objective: Objective, starts: Starts, old: _MarquardtState) -> _MarquardtState:
    """Judge the last trial, and propose the next."""
    running = old.quiet < _QUIET_STEPS
    points = jnp.where(running[:, None], old.trial, jnp.nan)
    tried, latest = _evaluate(objective, points, starts.context)
    gain = jnp.where(old.iteration == 0, jnp.inf, old.best.scores - tried.scores)
    better = (old.iteration == 0) | (gain > 0)
    best = jax.vmap(select)(better, tried, old.best)
    easing = jnp.where(gain > 0.3 * old.promise, 0.25, 1.0)
    factor = jnp.where(old.iteration == 0, 1.0, jnp.where(better, easing, 5.0))
    damping = jnp.clip(old.damping * factor, 1e-15, 1e8)

    width = objective.upper - objective.lower
    low, high = (starts.lower - best.points) / width, (starts.upper - best.points) / width
    step = jax.vmap(bounded_step)(best.model, damping, jnp.asarray(low), jnp.asarray(high))
    promise = jax.vmap(LocalModel.fall)(best.model, step)
    trial = jnp.clip(best.points + jnp.nan_to_num(step) * width, starts.lower, starts.upper)

    # Done after a few steps in a row that neither promised nor brought a fall worth having.
    small = ~(jnp.abs(promise) > _LEAST_GAIN) & ~(gain > _LEAST_GAIN)
    quiet = jnp.where(small, old.quiet + 1, 0)
    return _MarquardtState(
        iteration=old.iteration + 1,
        best=best,
        latest=latest,
        trial=trial,
        promise=promise,
        damping=damping,
        quiet=jnp.where(~running | ~jnp.isfinite(best.scores), _QUIET_STEPS, quiet),
        tried=old.tried.at[old.iteration].set(tried.scores),
        promised=old.promised.at[old.iteration].set(promise),
        active=old.active.at[old.iteration].set(running),
    )


class _ChunkOutput(NamedTuple):
    """A chunk's results with a row for each member, over which `latest` is laid out flat."""

    chunk: tuple[AnyArray, ...]  # the fields of a ChunkResult
    latest: Inspection


def _chunk_of_tile(objective: Objective, starts: Starts, iterations: Array) -> _ChunkOutput:
    members = len(starts.points)
    best, latest = zeros_shaped_as(_evaluate, objective, starts.points, starts.context)
    first = _MarquardtState(
        iteration=jnp.array(0),
        best=best,
        latest=latest,
        trial=jnp.clip(starts.points, starts.lower, starts.upper),
        promise=jnp.zeros(members),
        damping=jnp.asarray(starts.damping),
        quiet=jnp.where(jnp.isnan(starts.points).any(1), _QUIET_STEPS, 0),
        tried=jnp.full((CHUNK_LENGTH, members), jnp.inf, float),
        promised=jnp.zeros((CHUNK_LENGTH, members)),
        active=jnp.zeros((CHUNK_LENGTH, members), bool),
    )

    def running(state: _MarquardtState) -> Array:
        someone = (state.iteration == 0) | (state.quiet < _QUIET_STEPS).any()
        return someone & (state.iteration < iterations)

    last = jax.lax.while_loop(running, functools.partial(_iterate, objective, starts), first)
    best, stopped = last.best, last.quiet >= _QUIET_STEPS
    records = (last.tried.T, last.promised.T, last.active.T)
    return _ChunkOutput(
        (best.points, best.scores, best.fitted, last.damping, stopped, *records),
        jax.tree.map(lambda one: jnp.resize(one, (members, -(-one.size // members))), last.latest),
    )


@program(Effort.FULL)
def _chunk(objective: Objective, starts: Starts, iterations: Array) -> _ChunkOutput:
    size = hardware().shared_tile_size(len(starts.points), TILE)
    return spread(lambda tile: _chunk_of_tile(objective, tile, iterations), starts, size)


def _blocks(objective: Objective, starts: Starts) -> Iterator[Starts]:
    """Split starts into blocks of `LANES`, so that one program serves any number of them."""
    count = len(starts.points)
    if starts.context is None and (usual := objective.usual_context) is not None:
        starts = starts._replace(context=np.broadcast_to(usual, (count, len(usual))))
    lanes = hardware().starts
    for first in range(0, count, lanes):
        places = np.arange(first, first + lanes)
        block = jax.tree.map(lambda array, at=places: array.take(at, axis=0, mode="clip"), starts)
        block.points[places >= count] = np.nan
        yield block


def _in_blocks(objective: Objective, starts: Starts, iterations: int) -> list[_ChunkOutput]:
    length = min(iterations, CHUNK_LENGTH)
    return [_chunk(objective, block, length) for block in _blocks(objective, starts)]


def prepare_chunk(objective: Objective, context: np.ndarray | None = None) -> None:
    (block,) = _blocks(objective, starts_at(objective, objective.lower[None], context))
    _chunk.prepare(objective, block, CHUNK_LENGTH)


def run_chunk(objective: Objective, starts: Starts, iterations: int = CHUNK_LENGTH) -> ChunkResult:
    blocks = (one.chunk for one in _in_blocks(objective, starts, iterations))
    whole = map(np.concatenate, zip(*blocks, strict=True))
    return ChunkResult(*(part[: len(starts.points)] for part in whole))


def inspect_by_chunk(objective: Objective, point: np.ndarray) -> Inspection:
    """Inspect a point by one iteration, which saves compiling the solver once more."""
    (ended,) = jax.device_get(_in_blocks(objective, starts_at(objective, point[None]), 1))
    values = ChunkResult(*ended.chunk).fitted.shape[1]
    shapes = (values,), (values, len(point)), ()
    return Inspection(*map(np.resize, ended.latest, shapes))


class Descent(NamedTuple):
    points: Float[np.ndarray, "members free"]
    scores: Float[np.ndarray, " members"]
    fitted: Float[np.ndarray, "members values"]
    converged: Bool[np.ndarray, " members"]


def descend(objective: Objective, starts: Starts, iterations: int) -> Descent:
    """Iterate each start until it has finished, or has had about so many iterations."""
    found = jax.tree.map(np.array, run_chunk(objective, starts, iterations))
    finished = found.finished
    for done in range(CHUNK_LENGTH, iterations, CHUNK_LENGTH):
        going = np.flatnonzero(~finished)
        if not going.size:
            break
        resumed = starts._replace(points=found.points, damping=found.damping)
        more = run_chunk(objective, item(resumed, going), iterations - done)
        for whole, part in zip(found, more, strict=True):
            whole[going] = part
        finished[going] = more.finished
    return Descent(found.points, found.scores, found.fitted, finished & np.isfinite(found.scores))
