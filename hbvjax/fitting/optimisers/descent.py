"""Gradient descent from many starts, with any optax optimiser."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from hbvjax.common.errors import InputError, require_count
from hbvjax.solve.tiling import shared_tile_size, spread

from .objective import (
    GRADIENT_COST,
    Key,
    Method,
    Objective,
    Points,
    Search,
    random_points,
    ranked,
    scores_and_gradients,
)

_SETTLED = 1e-2


def _inside(objective: Objective, angles: Array) -> Array:
    """A sine, unlike a sigmoid, reaches the bounds and can leave them again."""
    return objective.lower + (objective.upper - objective.lower) * (1 + jnp.sin(angles)) / 2


def _tiled_score(size: int) -> Any:
    """One start's score, as optimisers and line searches want it. Mapped, starts share a tile."""

    @custom_vmap
    def evaluate(objective: Objective, point: Array) -> tuple[Array, Array]:
        # A whole tile here too, so that the solver is traced for one shape only.
        values, gradients = scores_and_gradients(objective, jnp.tile(point, (size, 1)))
        return values[0], gradients[0]

    @evaluate.def_vmap
    def _(_: int, batched: Any, objective: Objective, points: Points) -> tuple[Any, Any]:
        # A mapped `cond` in a line search hands every start its own copy of the objective.
        shared = jax.tree.map(lambda a, copied: a[0] if copied else a, objective, batched[0])
        return scores_and_gradients(shared, points), (True, True)

    @jax.custom_jvp
    def score(objective: Objective, point: Array) -> Array:
        return evaluate(objective, point)[0]

    @score.defjvp
    def score_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value, gradient = evaluate(*primals)
        return value, gradient @ tangents[1]

    return score


class Optax(Method):
    """`optimiser` is any optax optimiser; by default, Adam with a cosine schedule."""

    name: ClassVar[str] = "optax"
    optimiser: Any = eqx.field(default=None, static=True)
    starts: int = 16
    steps: int = 2000

    def __check_init__(self) -> None:
        require_count("starts", self.starts)
        require_count("steps", self.steps)
        if self.optimiser is not None and not hasattr(self.optimiser, "update"):
            raise InputError("`optimiser` must be an optax optimiser, such as optax.lbfgs().")

    @property
    def description(self) -> str:
        which = "Adam" if self.optimiser is None else "the optimiser given"
        return f"optax with {which}, {self.starts} starts, {self.steps} steps"

    @eqx.filter_jit
    def _search(self, objective: Objective, key: Key, starts: Points | None) -> Search:
        import optax  # slow to import

        schedule = optax.cosine_decay_schedule(0.1, self.steps, 1e-4)
        adam = optax.chain(optax.clip_by_global_norm(1e3), optax.adam(schedule, 0.97, 0.99))
        optimiser = optax.with_extra_args_support(self.optimiser or adam)

        starts = random_points(objective, key, self.starts) if starts is None else starts
        starts = starts[: self.starts]
        size = shared_tile_size(len(starts))
        score = _tiled_score(size)

        def value_of(angles: Array) -> Array:
            return score(objective, _inside(objective, angles))

        def step(carry: Any, _: None) -> tuple[Any, Any]:
            angles, state, best, lowest = carry
            value, gradient = jax.value_and_grad(value_of)(angles)
            best, lowest = jnp.where(value < lowest, angles, best), jnp.minimum(value, lowest)
            extras = {"value": value, "grad": gradient, "value_fn": value_of}
            update, state = optimiser.update(gradient, state, angles, **extras)
            searched = optax.tree_utils.tree_get(state, "num_linesearch_steps", default=0)
            moved = jnp.where(jnp.isfinite(update), angles + update, angles)
            return (moved, state, best, lowest), (lowest, 1.0 + searched)

        def descend(point: Array) -> Any:
            unit = (point - objective.lower) / (objective.upper - objective.lower)
            angles = jnp.arcsin(2 * jnp.clip(unit, 1e-4, 1 - 1e-4) - 1)
            start = (angles, optimiser.init(angles), angles, jnp.inf)
            (_, _, best, _), (history, gradients) = jax.lax.scan(step, start, length=self.steps)
            return _inside(objective, best), history, gradients

        points, history, gradients = spread(jax.vmap(descend), starts, size)
        lately = history[:, -1 - self.steps // 50] - history[:, -1]
        settled = (lately < _SETTLED) & (self.steps >= 50)
        spent = gradients.sum(0) * GRADIENT_COST
        return ranked(points, history[:, -1], history.min(0), spent, settled)
