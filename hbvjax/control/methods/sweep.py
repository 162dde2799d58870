"""The forward-backward sweep, safeguarded by a proximal term."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hbvjax.common.arrays import select, zeros_shaped_as
from hbvjax.control.discretisation.forward import Forward, run_forward
from hbvjax.control.discretisation.grid import Controls, Grid

from .base import ControlMethod, MethodResult
from .pontryagin import Backward, derived_rate, minimise_pointwise, run_backward

_MEMORY = 8
_POLISHING = 12  # sweeps


class _SweepIterate(NamedTuple):
    controls: Controls
    forward: Forward
    backward: Backward


class _SweepState(NamedTuple):
    iteration: Array
    accepted: _SweepIterate
    trial: Controls
    proximal_weight: Array  # the weight of the penalty on moving
    recent: Array  # the last few objectives. A sweep may be as bad as the worst of them
    residual: Array
    polished: Array  # sweeps since the residual was small enough


@jax.jit
def _evaluate(grid: Grid, controls: Controls) -> _SweepIterate:
    forward = run_forward(grid, controls)
    return _SweepIterate(
        controls, forward, run_backward(grid, controls, forward, derived_rate(grid))
    )


def _unseen_curvature(grid: Grid, old: _SweepIterate, new: _SweepIterate) -> Array:
    """Return the objective's curvature along the last move, less the part that H already shows."""
    move = new.controls - old.controls
    in_u = jax.vmap(jax.grad(grid.hamiltonian, argnums=2))
    seen = [
        in_u(grid.node_times, old.forward.states, controls, old.backward.costates)
        for controls in (new.controls, old.controls)
    ]
    unseen = new.backward.gradient - old.backward.gradient - (seen[0] - seen[1])
    widths = grid.problem.upper - grid.problem.lower
    move, unseen = move / widths, jnp.where(move != 0, unseen * widths, 0.0)
    length, along, across = (jnp.sum(grid.weights * a) for a in (move**2, move * unseen, unseen**2))
    # Barzilai and Borwein's two estimates. The cautious one serves where they differ widely.
    bold, cautious = along / length, across / along
    return jnp.nan_to_num(jnp.where((bold > 0) & (bold < 0.3 * cautious), cautious, bold), posinf=0)


class Sweep(ControlMethod):
    """States forward, costates backward, then the minimiser of H at each time.

    Plain averaging can cycle. Here each minimisation is held near the last control by a penalty
    whose weight is the curvature that H misses, and a sweep that raises the objective is redone.

    Args:
        iterations: Give up after this many sweeps.
        tolerance: The residual to reach: the integral of H - min H, relative to the objective.
    """

    name: ClassVar[str] = "sweep"
    iterations: int = 2000
    tolerance: float = 1e-6

    def optimise(self, grid: Grid, box: Array, guess: Controls) -> MethodResult:
        def sweep(old: _SweepState) -> _SweepState:
            new = _evaluate(grid, old.trial)
            first = old.iteration == 0
            value, size = new.forward.objective, new.forward.size
            accept = first | (value <= old.recent.max() + 1e-9 * size)
            curvature = jnp.where(first, 0.0, _unseen_curvature(grid, old.accepted, new))
            floor = 1e-3 * old.accepted.forward.size / grid.problem.horizon
            retreat = jnp.maximum(jnp.maximum(4 * old.proximal_weight, curvature), floor)
            proximal_weight = jnp.where(accept, jnp.maximum(curvature, 0.0), retreat)
            point = select(accept, new, old.accepted)
            recent = jnp.where(first, value, jnp.append(old.recent[1:], point.forward.objective))
            (_, trial), (gap, _) = jax.vmap(
                lambda weight: minimise_pointwise(
                    grid, box, point.controls, point.forward.states, point.backward, weight
                )
            )(jnp.array([0.0, proximal_weight]))
            residual = gap / point.forward.size
            polished = jnp.where(residual > self.tolerance / 200, 0, old.polished + 1)
            return _SweepState(
                old.iteration + 1, point, trial, proximal_weight, recent, residual, polished
            )

        def goes_on(state: _SweepState) -> Array:
            # The last errors gather in the first controls, which weigh little in the residual.
            is_rough = (state.polished <= _POLISHING) & (state.residual > self.tolerance * 1e-8)
            is_rough &= grid.lead_in is not None
            return (state.iteration < self.iterations) & (
                (state.residual > self.tolerance / 200) | is_rough
            )

        zero = jnp.zeros(())
        blank = zeros_shaped_as(_evaluate, grid, guess)
        start = _SweepState(
            jnp.array(0), blank, guess, zero, jnp.zeros(_MEMORY), zero + jnp.inf, jnp.array(0)
        )
        end = jax.lax.while_loop(goes_on, sweep, start)
        return MethodResult(end.accepted.controls, end.iteration)
