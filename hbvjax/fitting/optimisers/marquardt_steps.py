"""The iterations of Levenberg-Marquardt within bounds, for a tile of starts at once.

optimistix has this method without bounds and for one start; mapped over starts, it would solve
each on its own and lose the tile. The compiled loop runs for a fixed number of iterations, a
*chunk*. Between chunks, Python decides which starts go on.

In a curved valley a long step climbs the wall, and the plain method crawls. So a step that goes
uphill is given one more from where it ended, damped so that it only returns to the floor, before
both are rejected. That is the watchdog technique (Chamberlain et al., 1982), and it needs no solve
that the method would not make anyway.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.arrays import AnyArray, select, zeros_shaped_as
from hbvjax.fitting.objective.arrowhead import BlockRows
from hbvjax.fitting.objective.base import (
    Context,
    Inspection,
    Linearisation,
    Objective,
    Points,
    Scores,
    jacobians,
    score,
    written_out,
)
from hbvjax.runtime.parallel.hardware import hardware
from hbvjax.runtime.parallel.threads import shares_of
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.tiling import spread

from .bounded_step import LocalModel, bounded_step

TILE = 8
CHUNK_LENGTH = 24
FIRST_DAMPING = 1e-2
_RETREAT = 5.0  # the most by which one step changes the damping
_CORRECTING = 10.0  # the damping of the step that follows one uphill, in that of the first
_QUIET_STEPS = 3
_LEAST_GAIN = 1e-6


class Patience(NamedTuple):
    """A start ends once so many iterations gain less than this, in a valley too flat to matter."""

    iterations: int
    gain: float


PATIENCE = Patience(CHUNK_LENGTH, 2e-3)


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

    def finished(self, patience: Patience = PATIENCE) -> np.ndarray:
        is_whole = self.active.sum(1) >= patience.iterations
        return self.stopped | (is_whole & (self.gains < patience.gain))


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
    corrects: Bool[Array, " members"]  # the trial sets out from the last one, which went uphill
    promise: Scores  # the fall in score that the local model predicts for the trial
    damping: Float[Array, " members"]
    quiet: Int[Array, " members"]  # steps in a row that gained nothing worth having
    tried: Float[Array, "iterations members"]
    promised: Float[Array, "iterations members"]
    active: Bool[Array, "iterations members"]


def _local_model(objective: Objective, linear: Linearisation, context: Context) -> LocalModel:
    """Model one member's score near its point, on the unit box and in the order of the blocks."""
    width, blocks = objective.upper - objective.lower, objective.blocks
    if blocks is None:
        of_fitted, of_slack = (BlockRows.dense(one * width) for one in linear[1:])
    else:
        of_fitted, of_slack = (
            BlockRows.of(one * jnp.asarray(width)[blocks.columns(owners)], blocks, owners)
            for one, owners in zip(linear[1:], (blocks.of_fitted, blocks.of_slack), strict=True)
        )
    fitted, slack, _ = linear.measured
    gradient = of_fitted.transposed_times(jax.grad(objective.misfit)(fitted, context))
    return LocalModel(
        gradient, of_fitted.gram(objective.curvature(fitted, context)), slack, of_slack
    )


def _evaluate(
    objective: Objective, points: Points, context: Context
) -> tuple[_Iterate, Inspection]:
    linear = jacobians(objective, points)
    model = jax.vmap(functools.partial(_local_model, objective))(linear, context)
    values = score(objective, linear.measured, context)
    values = jnp.where(jnp.isfinite(model.gradient).all(1), values, jnp.inf)
    return _Iterate(points, values, linear.measured.fitted, model), linear.first


def _proposal(
    objective: Objective, at: _Iterate, damping: Array, lower: AnyArray, upper: AnyArray
) -> tuple[Array, Array]:
    """Return one member's next point, and the fall in score that its model predicts."""
    width, blocks = objective.upper - objective.lower, objective.blocks
    low, high = (jnp.asarray(bound - at.points) / width for bound in (lower, upper))
    if blocks is not None:
        low, high = blocks.ordered(low), blocks.ordered(high)
    step = bounded_step(at.model, damping, low, high)
    move = step if blocks is None else blocks.restored(step, len(width))
    return jnp.clip(at.points + jnp.nan_to_num(move) * width, lower, upper), at.model.fall(step)


def _iterate(objective: Objective, starts: Starts, old: _MarquardtState) -> _MarquardtState:
    """Judge the last trial, and propose the next."""
    running, is_first = old.quiet < _QUIET_STEPS, old.iteration == 0
    points = jnp.where(running[:, None], old.trial, jnp.nan)
    tried, latest = _evaluate(objective, points, starts.context)
    gain = jnp.where(is_first, jnp.inf, old.best.scores - tried.scores)
    better = is_first | (gain > 0)
    best = jax.vmap(select)(better, tried, old.best)
    corrects = ~better & ~old.corrects & jnp.isfinite(tried.scores) & (old.promise > _LEAST_GAIN)

    # Nielsen's rule (1999), by the share of the promise that came true.
    share = jnp.nan_to_num(jnp.clip(gain / old.promise, 0.0, 1.0), nan=1.0)
    easing = jnp.maximum(1 - (2 * share - 1) ** 3, 1 / _RETREAT)
    factor = jnp.where(is_first | corrects, 1.0, jnp.where(better, easing, _RETREAT))
    damping = jnp.clip(old.damping * factor, 1e-15, 1e8)
    trial, promise = jax.vmap(functools.partial(_proposal, objective))(
        jax.vmap(select)(corrects, tried, best),
        damping * jnp.where(corrects, _CORRECTING, 1.0),
        starts.lower,
        starts.upper,
    )
    promise = jnp.where(corrects, old.promise, promise)

    # Done after a few steps in a row that neither promised nor brought a fall worth having.
    small = ~(jnp.abs(promise) > _LEAST_GAIN) & ~(gain > _LEAST_GAIN)
    quiet = jnp.where(small, old.quiet + 1, 0)
    return _MarquardtState(
        iteration=old.iteration + 1,
        best=best,
        latest=latest,
        trial=trial,
        corrects=corrects,
        promise=promise,
        damping=jnp.where(running, damping, old.damping),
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
        corrects=jnp.zeros(members, bool),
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
    damping = last.damping * jnp.where(last.corrects, _RETREAT, 1.0)
    records = (last.tried.T, last.promised.T, last.active.T)
    return _ChunkOutput(
        (best.points, best.scores, best.fitted, damping, stopped, *records),
        jax.tree.map(lambda one: jnp.resize(one, (members, -(-one.size // members))), last.latest),
    )


@program(Effort.FULL)
def _chunk(objective: Objective, starts: Starts, iterations: Array) -> _ChunkOutput:
    size = hardware().shared_tile_size(len(starts.points), TILE)
    return spread(lambda tile: _chunk_of_tile(objective, tile, iterations), starts, size)


def _blocks(objective: Objective, starts: Starts) -> Iterator[Starts]:
    """Split starts into blocks of one size, so that one program serves any number of them."""
    count, size = len(starts.points), hardware().share(hardware().starts)
    if starts.context is None and (usual := objective.usual_context) is not None:
        starts = starts._replace(context=np.broadcast_to(usual, (count, len(usual))))
    for first, block in zip(range(0, count, size), shares_of(starts, size), strict=True):
        block.points[count - first :] = np.nan
        yield block


def _in_blocks(objective: Objective, starts: Starts, iterations: int) -> list[_ChunkOutput]:
    length = min(iterations, CHUNK_LENGTH)
    return list(_chunk.each((objective, block, length) for block in _blocks(objective, starts)))


def prepare_chunk(objective: Objective, context: np.ndarray | None = None) -> None:
    (block,) = _blocks(objective, starts_at(objective, objective.lower[None], context))
    _chunk.prepare(objective, block, CHUNK_LENGTH)


def run_chunk(objective: Objective, starts: Starts, iterations: int = CHUNK_LENGTH) -> ChunkResult:
    blocks = (one.chunk for one in _in_blocks(objective, starts, iterations))
    whole = map(np.concatenate, zip(*blocks, strict=True))
    return ChunkResult(*(part[: len(starts.points)] for part in whole))


def inspect_by_chunk(objective: Objective, point: np.ndarray) -> Inspection:
    """Inspect a point by one iteration, which saves compiling the solver once more."""
    (ended,) = _in_blocks(objective, starts_at(objective, point[None]), 1)
    values = ChunkResult(*map(np.asarray, ended.chunk)).fitted.shape[1]
    blocks = objective.blocks
    columns = len(point) if blocks is None else len(blocks.shared) + blocks.own.shape[1]
    shapes = (values,), (values, columns), ()
    return written_out(objective, Inspection(*map(np.resize, ended.latest, shapes)))
