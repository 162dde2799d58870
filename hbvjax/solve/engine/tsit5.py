"""Tsitouras' 5(4) pair as a diffrax solver, cut down to what a tile needs."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .clock import Tile, flat, interval, like, put, real_rates, row, vector_field, width

_TABLEAU = diffrax.Tsit5.tableau
_STAGES = 7
_NODES = np.concatenate([[0.0], _TABLEAU.c])
_WEIGHTS = np.zeros((_STAGES, _STAGES))
for _stage, _row in enumerate(_TABLEAU.a_lower, start=1):
    _WEIGHTS[_stage, :_stage] = _row


def _combine(weights: Any, stages: Array, which: range) -> Any:
    return sum(weights[i] * stages[i] for i in which)


def _buffer(stage: int, value: Array) -> Array:
    return jnp.zeros((_STAGES, len(value))).at[stage].set(value)


def _length(t0: Array, t1: Array, y0: Array, tile: Tile) -> Array:
    """The step in real time, to multiply a flat array by."""
    each = (t1 - t0) * width(tile, interval(t0))
    return each[0] if len(each) == 1 else jnp.tile(each, len(y0))


def _stages(
    t0: Array, t1: Array, y0: Array, tile: Tile, count: int, known: Array, first: Any = 0
) -> tuple[Array, Array]:
    """The slopes of the first `count` stages, and the state at which the last was taken.

    With `first=1`, the slope at `y0` is `known`. Slopes are flat.
    """
    length, start = _length(t0, t1, y0, tile), flat(y0)

    # A loop, so that the model is compiled once and not once for each stage. Carrying y makes XLA
    # store it, where it would otherwise recompute it inside every equation.
    def stage(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y = start + length * _combine(row(jnp.asarray(_WEIGHTS), index), carry[0], range(6))
        t = t0 + row(jnp.asarray(_NODES), index) * (t1 - t0)
        return put(carry[0], index, flat(real_rates(t, like(y0, y), tile))), y

    slopes, y = jax.lax.fori_loop(first, count, stage, (_buffer(0, known), start))
    return slopes, like(y0, y)


class TileTsit5(diffrax.AbstractAdaptiveSolver):
    """`diffrax.Tsit5` without dense output. Its `args` is a Tile."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Array:
        return jnp.zeros(y0.size)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, Any, Any, Any]:
        # The slope at the end of one step begins the next. In real time it holds across a knot
        # too, unless the model may jump there.
        stale = (t0 == 0) | (args.has_jumps & made_jump)
        slopes, y1 = _stages(t0, t1, y0, args, _STAGES, solver_state, jnp.where(stale, 0, 1))
        error = like(
            y0, _length(t0, t1, y0, args) * _combine(_TABLEAU.b_error, slopes, range(_STAGES))
        )
        return y1, error, {"y0": y0, "y1": y1}, slopes[-1], diffrax.RESULTS.successful


def advance(t0: Array, t1: Array, y0: Array, tile: Tile) -> Array:
    """One step on its own."""
    return _stages(t0, t1, y0, tile, _STAGES, jnp.zeros(y0.size))[1]


def pull_back(
    tile_of: Callable[[Any], Tile], t0: Array, t1: Array, y0: Array, leaves: Any, bars: Any
) -> tuple[Array, Any]:
    """The step's exact transpose. `bars` are the cotangents of its end state and of `leaves`.

    Autodiff of the step gives the same numbers, but saves every intermediate of every stage.
    """
    tile, (y1_bar, leaves_bar) = tile_of(leaves), bars
    slopes, _ = _stages(t0, t1, y0, tile, _STAGES - 2, jnp.zeros(y0.size))
    length, start = _length(t0, t1, y0, tile), flat(y0)

    def stage(done: Array, carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        stage_bars, leaves_bar, index = carry[0], carry[2], _STAGES - 2 - done
        y = start + length * _combine(row(jnp.asarray(_WEIGHTS), index), slopes, range(5))
        t = t0 + row(jnp.asarray(_NODES), index) * (t1 - t0)
        used_by = (t1 - t0) * row(jnp.asarray(_WEIGHTS.T), index)
        _, transpose = jax.vjp(lambda y, p: vector_field(t, y, tile_of(p)), like(y0, y), leaves)
        y_bar, share = transpose(like(y0, _combine(used_by, stage_bars, range(1, _STAGES))))
        return put(stage_bars, index, flat(y_bar)), y, jax.tree.map(jnp.add, leaves_bar, share)

    # The last stage is evaluated at y1, so its row of weights is the solution's.
    carry = (_buffer(_STAGES - 1, flat(y1_bar)), start, leaves_bar)
    stage_bars, _, leaves_bar = jax.lax.fori_loop(0, _STAGES - 1, stage, carry)
    return like(y0, _combine(np.ones(_STAGES), stage_bars, range(_STAGES))), leaves_bar
