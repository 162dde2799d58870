"""The method of multipliers: optimise with them fixed, correct them, and repeat."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.control.discretisation.forward import Forward, run_forward
from hbvjax.control.discretisation.grid import Controls, Grid
from hbvjax.control.discretisation.lagrangian import MultiplierGroup, Multipliers
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

from .base import ControlMethod

_CONVERGED = 3e-7  # of a limit's size
_MOST_ROUNDS = 40
_HEAVIEST = 1e10  # times the cost


class ConstrainedOptimum(NamedTuple):
    """An optimum at these `multipliers`, and the `next` multipliers that it implies."""

    controls: Controls
    multipliers: Multipliers
    next: Multipliers
    iterations: Int[Array, ""]
    multipliers_converged: Bool[Array, ""]
    is_stuck: Bool[Array, ""]  # the method did its best, and the limits came no nearer


class _OuterIterate(NamedTuple):
    found: ConstrainedOptimum
    number: Int[Array, ""]
    distance: Float[Array, ""]  # from feasible, or from idle where a multiplier is not zero
    stalls: Int[Array, ""]


def with_multipliers(grid: Grid, multipliers: Multipliers) -> Grid:
    return dataclasses.replace(grid, multipliers=multipliers)


def _sides(grid: Grid, controls: Controls, forward: Forward) -> tuple[Array, Array]:
    along = jax.vmap(grid.sides_along, out_axes=1)(grid.node_times, forward.states, controls)
    return along, grid.sides_at_end(forward.states[-1])


@program(Effort.LOW)
def initial_multipliers(grid: Grid, controls: Controls) -> Multipliers:
    """Scale each limit, and weigh the penalty so that it is about ten times the cost."""
    forward = run_forward(grid, controls)

    def sized(group: MultiplierGroup, sides: Array) -> tuple[MultiplierGroup, Array]:
        left, limit = (
            jnp.atleast_2d(jnp.abs(side)).max(0) for side in (sides[0], sides[1] + group.slack)
        )
        size = jnp.where(limit > 0, limit, jnp.where(left > 0, left, 1.0))
        group = group._replace(size=jnp.broadcast_to(size, group.size.shape))
        return group, jnp.atleast_2d(jnp.maximum(group.scaled(sides[0] - sides[1]), 0) ** 2).mean(
            0
        ).sum()

    (along, first), (at_end, second) = map(
        sized, grid.multipliers[:2], _sides(grid, controls, forward)
    )
    cost = jnp.where(forward.size > 1e-200, forward.size, 1.0)
    return Multipliers(along, at_end, 10 * cost / jnp.maximum(1.0, first + second))


def with_any_multipliers(grid: Grid, controls: np.ndarray, random: np.random.Generator) -> Grid:
    along, at_end, weight = jax.device_get(initial_multipliers(grid, controls))
    along, at_end = (
        one._replace(multiplier=weight * random.uniform(0.5, 2, one.size.shape))
        for one in (along, at_end)
    )
    # So light that no constraint is far enough from its limit to drop out.
    return with_multipliers(grid, Multipliers(along, at_end, 1e-6 * weight))


def _corrected(grid: Grid, controls: Controls) -> tuple[Multipliers, Array, Array, Array]:
    """Return the next multipliers, how far they moved, the worst excess, and the cost's size."""
    forward, (along, at_end, weight) = run_forward(grid, controls), grid.multipliers
    new, moves, excesses = [], [], []
    kinds = (np.zeros(along.size.shape[-1], bool), grid.equalities)
    for group, sides, kind in zip(
        (along, at_end), _sides(grid, controls, forward), kinds, strict=True
    ):
        g = group.scaled(sides[0] - sides[1])
        new.append(group._replace(multiplier=group.next_multiplier(g, weight, kind)))
        moves.append(jnp.abs(new[-1].multiplier - group.multiplier).max(initial=0.0) / weight)
        excesses.append(jnp.where(kind, jnp.abs(g), g).max(initial=0.0))
    return (
        Multipliers(new[0], new[1], weight),
        jnp.maximum(*moves),
        jnp.maximum(*excesses),
        forward.size,
    )


def optimise_within(
    method: ControlMethod, grid: Grid, box: Array, guess: Controls
) -> ConstrainedOptimum:
    multipliers = grid.multipliers
    if not multipliers.along.size.size + multipliers.at_end.size.size:
        controls, iterations = method.optimise(grid, box, guess)
        return ConstrainedOptimum(
            controls, multipliers, multipliers, iterations, jnp.array(True), jnp.array(False)
        )

    def one_round(old: _OuterIterate) -> _OuterIterate:
        optimum = with_multipliers(grid, old.found.next)
        controls, iterations = method.optimise(optimum, box, old.found.controls)
        new, distance, excess, size = _corrected(optimum, controls)
        is_slow = distance > old.distance / 4
        multipliers_converged = distance <= _CONVERGED
        # Where the penalties dwarf the cost and still gain nothing, the limits cannot be met.
        is_stuck = (distance > 0.99 * old.distance) & (new.weight * excess**2 > 1e3 * size)
        is_hopeless = is_stuck | ~(new.weight < _HEAVIEST * jnp.maximum(size, multipliers.weight))
        is_stuck &= iterations < method.iterations
        new = new._replace(
            weight=new.weight * jnp.where(is_slow & ~multipliers_converged, 10.0, 1.0)
        )
        total = old.found.iterations + iterations
        found = ConstrainedOptimum(
            controls, optimum.multipliers, new, total, multipliers_converged, is_stuck
        )
        return _OuterIterate(
            found, old.number + 1, distance, jnp.where(is_hopeless, old.stalls + 1, 0)
        )

    def goes_on(last: _OuterIterate) -> Array:
        return ~last.found.multipliers_converged & (last.number < _MOST_ROUNDS) & (last.stalls < 2)

    zero, no = jnp.array(0), jnp.array(False)
    first = _OuterIterate(
        ConstrainedOptimum(guess, multipliers, multipliers, zero, no, no),
        zero,
        jnp.array(np.inf),
        zero,
    )
    return jax.lax.while_loop(goes_on, one_round, first).found


def needed_share(grid: Grid, box: Array, controls: Controls, slope: Controls) -> Float[Array, ""]:
    """Find the least share of the multipliers that keeps the controls where they are.

    This is 1 unless every control is on a bound, as with a budget of nothing. Any higher multiplier
    would then do as well, but only the least is what one more unit is worth.
    """
    if not grid.problem.terminal_constraints:
        return jnp.ones(())
    of_cost = jax.grad(lambda u: run_forward(grid, u).cost)(controls) / grid.weights
    room = 1e-9 * (box[1] - box[0])
    inward = (controls <= box[0] + room).astype(float) - (controls >= box[1] - room)
    gain, loss = -inward * of_cost, inward * (slope - of_cost)
    share = jnp.where(loss > 0, gain / loss, 0.0).max().clip(0.0, 1.0)
    return jnp.where(((inward != 0) | (box[0] == box[1])).all(), share, 1.0)
