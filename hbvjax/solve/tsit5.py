"""Tsitouras' 5(4) pair as a diffrax solver, cut down to what a tile needs."""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .clock import put, row

_TABLEAU = diffrax.Tsit5.tableau
_STAGES = 7
_NODES = np.concatenate([[0.0], _TABLEAU.c])
_WEIGHTS = np.zeros((_STAGES, _STAGES))
for _stage, _row in enumerate(_TABLEAU.a_lower, start=1):
    _WEIGHTS[_stage, :_stage] = _row


def _combine(weights: Any, slopes: Array, first: int = 0, last: int = _STAGES - 1) -> Array:
    return sum(weights[stage] * slopes[stage] for stage in range(first, last))


def _stages(
    term: Any, t0: Array, t1: Array, y0: Array, args: Any, count: int
) -> tuple[Array, Array]:
    """The slopes of the first `count` stages, and the state at which the last was taken."""

    # A loop, so that the model is compiled once and not once for each stage. Carrying y makes XLA
    # store it, where it would otherwise recompute it inside every equation.
    def stage(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y = y0 + _combine((t1 - t0) * row(jnp.asarray(_WEIGHTS), index), carry[0])
        t = t0 + row(jnp.asarray(_NODES), index) * (t1 - t0)
        return put(carry[0], index, term.vf(t, y, args)), y

    return jax.lax.fori_loop(0, count, stage, (jnp.zeros((_STAGES, *y0.shape)), y0))


class TileTsit5(diffrax.AbstractAdaptiveSolver):
    """`diffrax.Tsit5` without dense output, and with its own reverse step."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, Any, Any, Any]:
        slopes, y1 = _stages(terms, t0, t1, y0, args, _STAGES)
        error = _combine((t1 - t0) * _TABLEAU.b_error, slopes, last=_STAGES)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def pull_back(
        self, term: Any, t0: Array, t1: Array, y0: Array, args: Any, y1_bar: Array, args_bar: Any
    ) -> tuple[Array, Any]:
        """The step's exact transpose: the cotangent of `y0`, and `args_bar` with its share added.

        `args` holds the differentiated leaves. Autodiff of `step` gives the same numbers, but
        saves every intermediate of every stage.
        """
        slopes, _ = _stages(term, t0, t1, y0, args, _STAGES - 2)

        def stage(done: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            stage_bars, args_bar = carry
            index = _STAGES - 2 - done
            y = y0 + _combine((t1 - t0) * row(jnp.asarray(_WEIGHTS), index), slopes, last=5)
            t = t0 + row(jnp.asarray(_NODES), index) * (t1 - t0)
            used_by = (t1 - t0) * row(jnp.asarray(_WEIGHTS.T), index)
            _, transpose = jax.vjp(lambda y, args: term.vf(t, y, args), y, args)
            y_bar, share = transpose(_combine(used_by, stage_bars, first=1, last=_STAGES))
            return put(stage_bars, index, y_bar), jax.tree.map(jnp.add, args_bar, share)

        # The last stage is evaluated at y1, so its row of weights is the solution's.
        stage_bars = jnp.zeros_like(slopes).at[-1].set(y1_bar)
        stage_bars, args_bar = jax.lax.fori_loop(0, _STAGES - 1, stage, (stage_bars, args_bar))
        return _combine(np.ones(_STAGES), stage_bars, last=_STAGES), args_bar
