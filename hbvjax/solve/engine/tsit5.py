"""Tsitouras' 5(4) pair as a diffrax solver, cut down to what a tile needs."""

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from hbvjax.runtime.parallel.hardware import hardware

from .clock import interval
from .field import SolverInputs, Tile, real_rates, restarted, vector_field, width
from .layout import Flat, Rows, combined, flat, put, put_flat, row, stage_loop, unflattened
from .memory import Polynomial
from .stepper import (
    ONE_STEP,
    SUCCESSFUL,
    Cotangents,
    Estimate,
    StartOf,
    Stepper,
    TileSolver,
    Varied,
    with_dips,
)

_TABLEAU = diffrax.Tsit5.tableau
_STAGES = 7
_NODES = np.concatenate([[0.0], _TABLEAU.c])
_WEIGHTS = np.zeros((_STAGES, _STAGES))
for _stage, _row in enumerate(_TABLEAU.a_lower, start=1):
    _WEIGHTS[_stage, :_stage] = _row


@functools.cache
def _dense_weights() -> Float[np.ndarray, "powers-1 stages"]:
    """Return the weight of each stage in each power of diffrax's dense output."""
    shares = np.linspace(0.25, 1, 4)
    with jax.ensure_compile_time_eval():
        zeros, units = jnp.zeros(_STAGES), jnp.eye(_STAGES)
        dense = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=zeros, y1=zeros, k=units)
        values = np.array([dense.evaluate(share) for share in shares])
    return np.linalg.solve(np.vander(shares, 5, increasing=True)[:, 1:], values)


Slopes: TypeAlias = Float[Array, "stages rows*members"]


def no_slopes(y0: Array) -> Slopes:
    return jnp.zeros((_STAGES, y0.size))


def _buffer(stage: int, value: Array) -> Array:
    return no_slopes(value).at[stage].set(value)


def _length(t0: Array, t1: Array, y0: Array, tile: Tile) -> Array:
    """Return the step's length in real time, shaped to multiply a flat array."""
    each = (t1 - t0) * width(tile, interval(t0))
    return each[0] if len(each) == 1 else jnp.tile(each, y0.size // len(each))


@functools.partial(jax.jit, static_argnums=4, inline=True)
def _stages(
    t0: Array,
    t1: Array,
    y0: Flat,
    tile: Tile,
    count: int,
    slopes: Slopes,
    stale: Array | None = None,
) -> tuple[Slopes, Flat]:
    """Return the slopes of the first `count` stages, and the state at which the last was taken.

    They overwrite finite `slopes`, whose first is that at `y0` where `stale` is False.
    """
    length = _length(t0, t1, y0, tile)

    # Carrying y makes XLA store it, where it would otherwise recompute it inside every equation.
    def stage(index: Array, carry: tuple[Slopes, Flat]) -> tuple[Slopes, Flat]:
        slopes, _ = carry
        y = y0 + length * combined(row(jnp.asarray(_WEIGHTS), index), slopes, range(6))
        t = t0 + row(jnp.asarray(_NODES), index) * (t1 - t0)
        rates = real_rates(t, unflattened(tile.rows, y), tile)
        if count < _STAGES:  # in the reverse pass, one copy costs less than a write per row
            return put(slopes, index, flat(rates)), y
        return put_flat(slopes, index, rates), y

    # On a GPU, one more evaluation of the rates costs less than asking whether it is needed.
    first = 0 if stale is None or hardware().unrolls_stages else jnp.where(stale, 0, 1)
    return stage_loop(first, count, stage, (slopes, y0))


class FlatStep(NamedTuple):
    y1: Flat
    error: Flat
    tangent: Flat
    slopes: Slopes  # the last is at `y1`, and so can be the first of the next step


def flat_step(
    t0: Array, t1: Array, y0: Flat, tile: Tile, slopes: Slopes, stale: Array | None
) -> FlatStep:
    """Take one step. The arguments are those of `_stages`."""
    slopes, y1 = _stages(t0, t1, y0, tile, _STAGES, slopes, stale)
    length = _length(t0, t1, y0, tile)
    error, tangent = length * combined(_TABLEAU.b_error, slopes, range(_STAGES)), length * slopes[0]
    return FlatStep(y1, with_dips(error, y0, y1, tangent, slopes[-1] > 0), tangent, slopes)


class TileTsit5(TileSolver):
    """`diffrax.Tsit5`, with its stages in a loop."""

    def init(
        self, terms: diffrax.ODETerm, t0: ScalarLike, t1: ScalarLike, y0: Rows, args: Tile
    ) -> Array:
        return jnp.zeros(y0.size)

    def step(  # type: ignore[override]
        self,
        terms: diffrax.ODETerm,
        t0: Array,
        t1: Array,
        y0: Rows,
        args: Tile,
        solver_state: Array,
        made_jump: Array,
    ) -> tuple[Rows, Estimate, dict[str, Rows], Array, diffrax.RESULTS]:
        y0 = restarted(args, t0, y0)
        # The slope at the end of one step begins the next. In real time it holds across a stop time
        # too, unless the model may jump there.
        stale = (t0 == 0) | (args.has_jumps & made_jump)
        step = flat_step(t0, t1, flat(y0), args, _buffer(0, solver_state), stale)
        y1 = unflattened(len(y0), step.y1)
        estimate = Estimate(unflattened(len(y0), step.error), step.tangent.reshape(y0.shape))
        return y1, estimate, {"y0": y0, "y1": y1}, step.slopes[-1], SUCCESSFUL


class _StageCotangents(NamedTuple):
    stages: Float[Array, "stages rows*members"]  # the cotangent of each stage's state
    y: Float[Array, " rows*members"]  # carried only so that XLA stores it, as in `_stages`
    varied: Varied


@dataclass(frozen=True)
class Tsit5(Stepper):
    gives_up_if_stiff: bool = False
    is_explicit: ClassVar[bool] = True

    def worth_in_steps(self, rows: int) -> int:
        """Return the explicit steps that cost as much as about a hundred implicit ones."""
        return min(600 + 50 * rows + 3 * rows**2, self.max_steps)

    def affordable_steps(self, rows: int) -> int | None:
        return self.worth_in_steps(rows) if self.gives_up_if_stiff else None

    def solver(self) -> TileTsit5:
        return TileTsit5()

    def advance(self, t0: Array, t1: Array, y0: Rows, start: SolverInputs) -> Rows:
        _, y1 = _stages(t0, t1, flat(y0), start.tile, _STAGES, no_slopes(y0))
        return unflattened(len(y0), y1)

    def dense_step(self, y0: Rows, tile: Tile) -> tuple[Rows, Estimate, Polynomial]:
        step = flat_step(*ONE_STEP, flat(y0), tile, no_slopes(y0), None)
        length = _length(*ONE_STEP, y0, tile)
        powers = [length * combined(row, step.slopes, range(_STAGES)) for row in _dense_weights()]
        y1, error, tangent, *powers = (unflattened(len(y0), one) for one in (*step[:3], *powers))
        return y1, Estimate(error, tangent), jnp.stack([y0, *powers])

    def pull_back(
        self, t0: Array, t1: Array, y0: Rows, start_of: StartOf, varied: Varied, after: Cotangents
    ) -> Cotangents:
        """Transpose one step by hand. Autodiff gives the same, but saves every intermediate.

        With f the vector field, stage i is taken at Y_i = y0 + h sum_j a_ij f(Y_j), and the last
        stage is the result. So, writing a prime for a cotangent and going from the last stage back,

        f(Y_j)' = h sum_i a_ij Y_i', (Y_j', a share of varied') = vjp of f at Y_j,

        and y0' = sum_i Y_i', because y0 enters every stage with a factor of 1.
        """
        tile = start_of(varied).tile
        slopes, _ = _stages(t0, t1, flat(y0), tile, _STAGES - 2, no_slopes(y0))
        length, start = _length(t0, t1, y0, tile), flat(y0)

        def stage(done: Array, later: _StageCotangents) -> _StageCotangents:
            index = _STAGES - 2 - done
            y = start + length * combined(row(jnp.asarray(_WEIGHTS), index), slopes, range(5))
            t = t0 + row(jnp.asarray(_NODES), index) * (t1 - t0)
            used_by = (t1 - t0) * row(jnp.asarray(_WEIGHTS.T), index)
            _, transpose = jax.vjp(
                lambda y, own: vector_field(t, y, start_of(own).tile),
                unflattened(len(y0), y),
                varied,
            )
            state, share = transpose(
                unflattened(len(y0), combined(used_by, later.stages, range(1, _STAGES)))
            )
            total = jax.tree.map(jnp.add, later.varied, share)
            return _StageCotangents(put(later.stages, index, flat(state)), y, total)

        last = _StageCotangents(_buffer(_STAGES - 1, flat(after.state)), start, after.varied)
        first = stage_loop(0, _STAGES - 1, stage, last)
        state = unflattened(len(y0), combined(np.ones(_STAGES), first.stages, range(_STAGES)))
        return Cotangents(state, first.varied)
