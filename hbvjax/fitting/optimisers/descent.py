"""Gradient descent from many starts, with any optax optimiser."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, PyTree

from hbvjax.common.arrays import AnyArray, as_key, on_host
from hbvjax.common.errors import InputError, require_count
from hbvjax.fitting.objective.base import (
    GRADIENT_COST,
    Objective,
    Points,
    Scores,
    scores_and_gradients,
)
from hbvjax.runtime.parallel.hardware import hardware, rounded_up
from hbvjax.runtime.parallel.threads import shares_of
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import Split, program
from hbvjax.solve.tiling import spread

from .method import Key, LocalMethod, Search, prepare_search, ranked

if TYPE_CHECKING:
    import optax

_TILE = 8
_OF_ADAM = 0.2  # the share of the steps


def _inside(objective: Objective, angles: Array) -> Array:
    """Map angles into the box by a sine, which unlike a sigmoid can reach a bound and leave it."""
    inside = objective.lower + (objective.upper - objective.lower) * (1 + jnp.sin(angles)) / 2
    return jnp.where(objective.is_unbounded, angles, inside)


def _angles(objective: Objective, point: AnyArray) -> Array:
    """Undo `_inside`. A coordinate without bounds is left as it is."""
    unit = (point - objective.lower) / (objective.upper - objective.lower)
    angles = jnp.arcsin(2 * jnp.clip(unit, 1e-4, 1 - 1e-4) - 1)
    return jnp.where(objective.is_unbounded, point, angles)


def _tiled_score(size: int) -> Callable[[Objective, Array], Array]:
    """Make the score of one start, such that under `vmap` the starts share a tile."""

    @custom_vmap
    def evaluate(objective: Objective, point: Array) -> tuple[Array, Array]:
        # A whole tile here too, so that the solver is traced for one shape only.
        values, gradients = scores_and_gradients(objective, jnp.tile(point, (size, 1)))
        return values[0], gradients[0]

    @evaluate.def_vmap
    def _(
        _: int, batched: PyTree, objective: Objective, points: Points
    ) -> tuple[tuple[Scores, Points], PyTree]:
        # A mapped `cond` in a line search hands every start its own copy of the objective.
        shared = jax.tree.map(lambda a, copied: a[0] if copied else a, objective, batched[0])
        return scores_and_gradients(shared, points), (True, True)

    @jax.custom_jvp
    def score(objective: Objective, point: Array) -> Array:
        return evaluate(objective, point)[0]

    @score.defjvp
    def score_jvp(
        primals: tuple[Objective, Array], tangents: tuple[Objective, Array]
    ) -> tuple[Array, Array]:
        value, gradient = evaluate(*primals)
        return value, gradient @ tangents[1]

    return score


class _DescentState(NamedTuple):
    """One start's state. Positions are angles, which `_inside` takes into the box."""

    angles: Float[Array, " free"]
    optimiser_states: tuple[PyTree, ...]  # of each phase
    best_angles: Float[Array, " free"]
    best_score: Float[Array, ""]


class Optax(LocalMethod):
    """Gradient descent, with the gradients taken through the solver.

    It can train a network, whose weights need no bounds. The first start has the model's own.

    Args:
        optimiser: Any optax optimiser. By default, Adam with a cosine schedule for a fifth of
            the steps, and then L-BFGS. A network gets Adam alone.
        starts: How many points to descend from.
        steps: The steps that each takes.
    """

    name: ClassVar[str] = "optax"
    needs_bounds: ClassVar[bool] = False
    advice: ClassVar[str] = "Give it more steps (--iterations), or use --method hybrid."
    optimiser: "optax.GradientTransformation | None" = eqx.field(default=None, static=True)
    starts: int = 16
    steps: int = 2000

    def __check_init__(self) -> None:
        require_count("starts", self.starts)
        require_count("steps", self.steps)
        require_count("starts times steps", self.starts * self.steps)
        if self.optimiser is not None and not hasattr(self.optimiser, "update"):
            raise InputError("`optimiser` must be an optax optimiser, such as optax.lbfgs().")

    @property
    def description(self) -> str:
        which = (
            "Adam then L-BFGS (a network: Adam alone)"
            if self.optimiser is None
            else "the optimiser given"
        )
        return f"optax with {which}, {self.starts} starts, {self.steps} steps"

    def within(self, evaluations: int, free: int) -> Self:
        """Fit the budget with few starts, so that each has enough steps."""
        gradients = max(1, evaluations // GRADIENT_COST)
        starts = min(self.starts, max(1, gradients // 1000))
        return dataclasses.replace(self, starts=starts, steps=gradients // starts)

    def descend_from(self, objective: Objective, key: Key, points: Points) -> Search:
        found = _descend(dataclasses.replace(self, starts=1), objective, *_padded(points, key))
        ends, history, gradients = (on_host(part)[: len(points)] for part in found)
        return ranked(ends, history[:, -1], history.min(0), gradients.sum(0) * GRADIENT_COST)


def _padded(points: Points, key: Key) -> tuple[Points, Array]:
    """Round the starts up to whole tiles, unless very few, so that they share a program."""
    count, machine = len(points), hardware()
    step = _TILE * min(machine.devices * machine.threads, 2)
    size = count if count < 4 else rounded_up(count, step)
    return next(shares_of(points, size)), _keys(key, size)


@program(Effort.LOW, static=(1,))
def _keys(key: Key, count: int) -> Array:
    return jax.random.split(key, count)


def _adam(objective: Objective, steps: int) -> "optax.GradientTransformationExtraArgs":
    import optax  # slow to import

    # An angle has a natural size, and a coordinate without bounds takes that of its range.
    sizes = jnp.where(objective.is_unbounded, 0.15 * (objective.upper - objective.lower), 1.0)
    return optax.chain(
        optax.clip_by_global_norm(1e3),
        optax.adam(optax.cosine_decay_schedule(0.1, steps, 1e-4), 0.97, 0.99),
        optax.stateless(lambda update, _: sizes * update),
    )


def _phases(
    method: Optax, objective: Objective
) -> list[tuple["optax.GradientTransformationExtraArgs", int]]:
    """List the optimisers, each with the step at which it takes over."""
    import optax  # slow to import

    from .quasi_newton import lbfgs

    if method.optimiser is not None:
        return [(optax.with_extra_args_support(method.optimiser), 0)]
    if objective.has_many_weights:  # to converge would be to follow the noise
        return [(_adam(objective, method.steps), 0)]
    of_adam = math.ceil(_OF_ADAM * method.steps)
    return [(_adam(objective, of_adam), 0), (lbfgs(), of_adam)]


@program(Effort.FULL, static=(0,), split=Split((2, 3), _TILE))
def _descend(
    method: Optax, objective: Objective, points: Points, keys: Array
) -> tuple[Array, Array, Array]:
    """Descend from each start. Returns its best point, and each step's best score and gradients."""
    import optax  # slow to import

    optimisers, firsts = zip(*_phases(method, objective), strict=True)
    size = hardware().shared_tile_size(len(points))
    score = _tiled_score(size)

    def value_of(angles: Array) -> Array:
        return score(objective, _inside(objective, angles))

    def step(
        old: _DescentState, now: tuple[Array, Array]
    ) -> tuple[_DescentState, tuple[Array, Array]]:
        (phase, fresh), states = now, old.optimiser_states
        value, gradient = jax.value_and_grad(value_of)(old.angles)

        def updated(place: int) -> tuple[Array, tuple[PyTree, ...]]:
            update, own = optimisers[place].update(
                gradient, states[place], old.angles, value=value, grad=gradient, value_fn=value_of
            )
            return update, (*states[:place], own, *states[place + 1 :])

        update, state = jax.lax.switch(phase, [partial(updated, i) for i in range(len(states))])
        # After a failed solve, go halfway back to the best point, or anywhere if there is none.
        anywhere = jnp.arcsin(jax.random.uniform(fresh, old.angles.shape, minval=-1))
        drawn = objective.lower + (objective.upper - objective.lower) * (1 + jnp.sin(anywhere)) / 2
        anywhere = jnp.where(objective.is_unbounded, drawn, anywhere)
        retreat = jnp.where(old.best_score < jnp.inf, (old.angles + old.best_angles) / 2, anywhere)
        usable = jnp.isfinite(value) & jnp.isfinite(update).all()
        new = _DescentState(
            angles=jnp.where(usable, old.angles + update, retreat),
            optimiser_states=state,
            best_angles=jnp.where(value < old.best_score, old.angles, old.best_angles),
            best_score=jnp.minimum(value, old.best_score),
        )
        searched = optax.tree_utils.tree_get(state, "num_linesearch_steps", default=0)
        return new, (new.best_score, 1.0 + searched)

    def descend(point: AnyArray, own_key: Key) -> tuple[Array, Array, Array]:
        angles = _angles(objective, point)
        states = tuple(one.init(angles) for one in optimisers)
        first = _DescentState(angles, states, angles, jnp.array(jnp.inf, float))
        phases = (jnp.arange(method.steps)[:, None] >= np.array(firsts)).sum(1) - 1
        last, course = jax.lax.scan(step, first, (phases, jax.random.split(own_key, method.steps)))
        history, gradients = course
        return _inside(objective, last.best_angles), history, gradients

    return spread(lambda tile: jax.vmap(descend)(*tile), (points, keys), size)


@prepare_search.register
def _(method: Optax, objective: Objective) -> None:
    starts = _padded(np.tile(objective.lower, (method.starts, 1)), as_key(0))
    _descend.prepare(dataclasses.replace(method, starts=1), objective, *starts)
