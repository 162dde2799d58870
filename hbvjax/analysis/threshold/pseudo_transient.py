"""Pseudo-transient continuation to the infection-free equilibrium, and that state's derivatives."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.analysis.system import NetAndGross, System, Vector
from hbvjax.common.derivatives import perturbation
from hbvjax.common.linear_algebra import inverse, solve_linear

Field: TypeAlias = Callable[[Vector], NetAndGross]
FieldOf: TypeAlias = Callable[[System], Field]

_MOST_STEPS = 400
# Steps, in units of the time that the fastest rate takes:
_LONGEST = 1e14
_LONGEST_IF_CONSERVED = 1e8  # rounding would move a conserved total in a longer one
_REFINEMENTS = 4


class _LinearisedField(NamedTuple):
    """The field near a state, with each compartment in units of its population's size."""

    balance: NetAndGross
    columns: Float[Array, "state moving"]  # the Jacobian of every row, in the model's own units
    jacobian: Float[Array, "moving moving"]
    scales: Float[Array, " moving"]
    speeds: Float[Array, " moving"]


def _linear(field: Field, system: System, y: Vector) -> _LinearisedField:
    moving = system.uninfected
    balance, push = jax.linearize(field, y)
    columns = jax.vmap(push, out_axes=-1)(jnp.eye(len(y))[moving]).net
    scales = system.scales(y)[moving]
    jacobian = columns[moving] * scales / scales[:, None]
    speeds = jnp.maximum(jnp.abs(jnp.diag(jacobian)), balance.gross[moving] / scales)
    return _LinearisedField(balance, columns, jacobian, scales, speeds)


def _together(system: System) -> Bool[np.ndarray, "moving moving"]:
    return system.structure.together[np.ix_(system.uninfected, system.uninfected)]


def _or_one(speed: Array) -> Array:
    return jnp.where(speed > 0, speed, 1.0)


class _Iterate(NamedTuple):
    state: Vector
    step_length: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def pseudo_transient_continuation(
    field: Field, system: System, start: Vector, precision: float
) -> tuple[Vector, Array]:
    """Find the uninfected's equilibrium, and whether it was reached to this precision.

    Implicit Euler steps keep every conserved total, and lengthen into Newton's.
    """
    moving, counting = system.uninfected, ~system.structure.is_coupled
    first_scales = system.scales(start)[moving]

    def step(old: _Iterate) -> _Iterate:
        here, z = _linear(field, system, old.state), old.state[moving]
        change = here.balance.net[moving]
        is_moving = ~(jnp.abs(change) <= precision * here.balance.gross[moving])
        # A population that is at equilibrium must not drift on rounding while a slower one settles.
        change = jnp.where((_together(system) & is_moving).any(1), change, 0.0)
        length = old.step_length / _or_one(here.speeds.max())
        matrix = jnp.eye(len(z)) / length - here.jacobian
        move = here.scales * solve_linear(matrix, change / here.scales)
        # A long step through growth would run backward, to an unstable state or below zero.
        backward = (length * jnp.diag(here.jacobian) > 1) & (move * change < 0) & is_moving
        allowed = (z + move >= -1e-12 * here.scales).all() & ~backward.any()
        emptied = (move < 0) & (z + move < 1e-20 * jnp.maximum(first_scales, here.scales))
        counted = length * (here.balance.net + here.columns @ move)
        state = jnp.where(counting, old.state + counted, old.state)
        state = state.at[moving].set(jnp.where(emptied, 0.0, z + move))
        return _Iterate(
            state=jnp.where(allowed & is_moving.any(), state, old.state),
            step_length=jnp.minimum(old.step_length * jnp.where(allowed, 8, 1 / 3), _LONGEST),
            converged=~is_moving.any(),
            # No step mends a rate that is NaN, and in a batch all the others would wait for it.
            steps=jnp.where(jnp.isnan(change).any(), _MOST_STEPS, old.steps + 1),
        )

    first = _Iterate(start, jnp.array(0.25), jnp.array(False), jnp.array(0))
    last = jax.lax.while_loop(lambda now: ~now.converged & (now.steps < _MOST_STEPS), step, first)
    return last.state, last.converged & (last.state[moving].max() < 1e100)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(field_of: FieldOf, system: System, start: Vector, steady: Vector) -> Vector:
    """Return the equilibrium. Its derivatives are compiled only if they are taken."""
    return steady


@with_derivatives.defjvp
def _derivatives(field_of: FieldOf, primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    return jax.jvp(functools.partial(_differentiable, field_of), primals, tangents)


def _differentiable(field_of: FieldOf, system: System, start: Vector, steady: Vector) -> Vector:
    """Give the equilibrium derivatives, by reaching it again in a few very long steps.

    The implicit function theorem alone would not do. With a conserved total the Jacobian is
    singular, and the equilibrium depends on the start.
    """
    moving, together = system.uninfected, _together(system)
    field, (fixed, steady) = field_of(system), jax.lax.stop_gradient((system, steady))
    here = _linear(field_of(fixed), fixed, steady)
    speeds = jnp.where(together, here.speeds, 0.0).max(1)
    speeds = jnp.where(speeds > 0, speeds, _or_one(speeds.max()))

    def long_step(damping: Array) -> Array:
        return inverse(jnp.diag(damping) - here.jacobian)

    # Damping times the step projects on whatever does not move in it.
    damping = 10 * speeds / _LONGEST
    conserves = jnp.abs(together @ (damping * jnp.diag(long_step(damping)))) > 0.01
    fastest = jnp.where(conserves, speeds, 0.0).max()
    damping = jnp.where(conserves, fastest / _LONGEST_IF_CONSERVED, damping)
    step = here.scales[:, None] * long_step(damping) / here.scales

    def refine(_: Array, y: Array) -> Array:
        return y.at[moving].add(step @ field(y).net[moving])

    shift = perturbation(jnp.asarray(start))[moving]
    near = jnp.asarray(steady).at[moving].add(step @ (damping * shift))
    moved = jax.lax.fori_loop(0, _REFINEMENTS, refine, near)
    return steady + perturbation(moved)
