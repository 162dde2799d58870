"""The direct method: `jax.grad` of the discretised objective, and optax's L-BFGS, within bounds."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from hbvjax.common.arrays import select
from hbvjax.control.discretisation.forward import run_forward
from hbvjax.control.discretisation.grid import Controls, Grid

from .base import ControlMethod, MethodResult

_PATIENCE = 30


class _DirectState(NamedTuple):
    iteration: Array
    point: Controls
    value: Array
    gradient: Controls
    direction: Controls
    length: Array  # of the next step, as a share of `direction`
    memory: PyTree  # that of L-BFGS
    idle: Array  # steps in a row that gained next to nothing


class Direct(ControlMethod):
    """Projected L-BFGS. It uses no costate; Pontryagin's residual only judges its result.

    Args:
        iterations: Give up after this many.
        tolerance: The residual to reach: the integral of H - min H, relative to the objective.
    """

    name: ClassVar[str] = "direct"
    iterations: int = 5000
    tolerance: float = 1e-6

    def optimise(self, grid: Grid, box: Array, guess: Controls) -> MethodResult:
        import optax  # slow to import

        # In these units, Euclidean length is the root mean square over time of a control's range.
        unit = (grid.problem.upper - grid.problem.lower) / jnp.sqrt(
            grid.weights / grid.problem.horizon
        )
        low, high = box[0] / unit, box[1] / unit
        lbfgs = optax.scale_by_lbfgs(memory_size=20)

        def objective(point: Controls) -> tuple[Array, Array]:
            forward = run_forward(grid, point * unit)
            return forward.objective, forward.size

        def step(old: _DirectState) -> _DirectState:
            point = optax.projections.projection_box(
                old.point - old.length * old.direction, low, high
            )
            (value, size), gradient = jax.value_and_grad(objective, has_aux=True)(point)
            promised = jnp.sum(old.gradient * (old.point - point))
            accept = old.value - value >= 1e-4 * jnp.maximum(promised, 0)
            held = ((point <= low) & (gradient >= 0)) | ((point >= high) & (gradient <= 0))
            free = jnp.where(held, 0.0, gradient)
            direction, memory = lbfgs.update(free, old.memory, point)
            direction = jnp.where(held, 0.0, direction)
            # Curvature gathered while other bounds held can point uphill. Then begin afresh.
            misled = (old.length < 0.01) & (old.memory.count > 1)
            stale = ~(jnp.sum(direction * free) > 0) | misled | (old.iteration == 0)
            fresh = lbfgs.update(free, lbfgs.init(point), point)[1]
            steepest = free / (jnp.linalg.norm(free) + 1e-300)
            direction, memory = select(stale, (steepest, fresh), (direction, memory))
            idle = jnp.where(old.value - value > 1e-8 * self.tolerance * size, 0, old.idle + 1)
            idle = jnp.where(accept & ~free.any(), _PATIENCE, idle)
            moved = _DirectState(
                old.iteration, point, value, gradient, direction, jnp.ones(()), memory, idle
            )
            new = select(accept, moved, old._replace(length=old.length / 4, idle=idle))
            return new._replace(iteration=old.iteration + 1)

        guess = guess / unit
        start = _DirectState(
            iteration=jnp.array(0),
            point=guess,
            value=jnp.array(jnp.inf, float),
            gradient=jnp.zeros_like(guess),
            direction=jnp.zeros_like(guess),
            length=jnp.ones(()),
            memory=lbfgs.init(guess),
            idle=jnp.array(0),
        )
        end = jax.lax.while_loop(
            lambda s: (s.iteration < self.iterations) & (s.idle < _PATIENCE), step, start
        )
        return MethodResult(jnp.clip(end.point * unit, box[0], box[1]), end.iteration)
