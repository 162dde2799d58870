"""Tsitouras' 5(4) pair as a diffrax solver, cut down to what a tile needs."""

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from .clock import interval
from .field import SolverInputs, Tile, real_rates, restarted, vector_field, width
from .layout import Rows, combined, flat, put, row, unflattened
from .stepper import (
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


def _buffer(stage: int, value: Array) -> Array:
    return jnp.zeros((_STAGES, len(value))).at[stage].set(value)


def _length(t0: Array, t1: Array, y0: Array, tile: Tile) -> Array:
    """Return the step's length in real time, shaped to multiply a flat array."""
    each = (t1 - t0) * width(tile, interval(t0))
    return each[0] if len(each) == 1 else jnp.tile(each, len(y0))


@functools.partial(jax.jit, static_argnums=4, inline=True)
def _stages(
    t0: Array, t1: Array, y0: Array, tile: Tile, count: int, known: Array, first: Array | int = 0
) -> tuple[Array, Array]:
    """Return the slopes of the first `count` stages, and the state at which the last was taken.

    With `first=1`, the slope at `y0` is `known`. Slopes are flat.
    """
    length, start = _length(t0, t1, y0, tile), flat(y0)

    # A loop, so that the model is compiled once and not once for each stage. Carrying y makes XLA
    # store it, where it would otherwise recompute it inside every equation.
    def stage(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes, _ = carry
        y = start + length * combined(row(jnp.asarray(_WEIGHTS), index), slopes, range(6))
        t = t0 + row(jnp.asarray(_NODES), index) * (t1 - t0)
        return put(slopes, index, flat(real_rates(t, unflattened(y0, y), tile))), y

    slopes, y = jax.lax.fori_loop(first, count, stage, (_buffer(0, known), start))
    return slopes, unflattened(y0, y)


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
        slopes, y1 = _stages(t0, t1, y0, args, _STAGES, solver_state, jnp.where(stale, 0, 1))
        length = _length(t0, t1, y0, args)
        error = length * combined(_TABLEAU.b_error, slopes, range(_STAGES))
        error = unflattened(
            y0, with_dips(error, flat(y0), flat(y1), length * slopes[0], slopes[-1] > 0)
        )
        estimate = Estimate(error, (length * slopes[0]).reshape(y0.shape))
        return y1, estimate, {"y0": y0, "y1": y1}, slopes[-1], SUCCESSFUL


class _StageCotangents(NamedTuple):
    stages: Float[Array, "stages rows*members"]  # the cotangent of each stage's state
    y: Float[Array, " rows*members"]  # carried only so that XLA stores it, as in `_stages`
    varied: Varied


@dataclass(frozen=True)
class Tsit5(Stepper):
    gives_up_if_stiff: bool = False
    is_explicit: ClassVar[bool] = True

    def affordable_steps(self, rows: int) -> int | None:
        """Return the explicit steps that cost as much as about a hundred implicit ones."""
        worth = min(600 + 50 * rows + 3 * rows**2, self.max_steps)
        return worth if self.gives_up_if_stiff else None

    def solver(self) -> TileTsit5:
        return TileTsit5()

    def advance(self, t0: Array, t1: Array, y0: Rows, start: SolverInputs) -> Rows:
        return _stages(t0, t1, y0, start.tile, _STAGES, jnp.zeros(y0.size))[1]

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
        slopes, _ = _stages(t0, t1, y0, tile, _STAGES - 2, jnp.zeros(y0.size))
        length, start = _length(t0, t1, y0, tile), flat(y0)

        def stage(done: Array, later: _StageCotangents) -> _StageCotangents:
            index = _STAGES - 2 - done
            y = start + length * combined(row(jnp.asarray(_WEIGHTS), index), slopes, range(5))
            t = t0 + row(jnp.asarray(_NODES), index) * (t1 - t0)
            used_by = (t1 - t0) * row(jnp.asarray(_WEIGHTS.T), index)
            _, transpose = jax.vjp(
                lambda y, own: vector_field(t, y, start_of(own).tile), unflattened(y0, y), varied
            )
            state, share = transpose(
                unflattened(y0, combined(used_by, later.stages, range(1, _STAGES)))
            )
            total = jax.tree.map(jnp.add, later.varied, share)
            return _StageCotangents(put(later.stages, index, flat(state)), y, total)

        last = _StageCotangents(_buffer(_STAGES - 1, flat(after.state)), start, after.varied)
        first = jax.lax.fori_loop(0, _STAGES - 1, stage, last)
        state = unflattened(y0, combined(np.ones(_STAGES), first.stages, range(_STAGES)))
        return Cotangents(state, first.varied)
