"""The disease-free state: where the infection-free system settles from the initial population."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hbvjax.analysis.system import System, probe, value_and_jacobian
from hbvjax.common.errors import require_known
from hbvjax.common.linear_algebra import inverse, solve_linear

_LONGEST_STEP = 1e8  # in units of the fastest rate; rounding drifts a conserved total beyond it
_MAX_STEPS = 400
_REFINEMENTS = 6


def find_disease_free(system: System) -> tuple[Float[Array, " state"], Bool[Array, ""]]:
    """The state, differentiable in the parameters, and whether it is an equilibrium."""
    healthy, size = system.uninfected, len(system.initial)
    stated = system.model.disease_free()
    if stated is not None:
        for name in stated:
            require_known(name, system.model.compartments, "compartment")
        y = jnp.array([stated.get(name, 0.0) for name in system.model.compartments], float)
        return y, jnp.array(True)

    def whole(part: Array) -> Array:
        return jnp.zeros(size).at[healthy].set(part)

    still = jax.lax.stop_gradient(system)
    start = _with_infected_put_back(system)
    rest, settled = _settle(lambda z: still.rate(whole(z))[healthy], jax.lax.stop_gradient(start))
    moved = _retrace(lambda z: system.rate(whole(z))[healthy], start, rest)
    return whole(rest + (moved - jax.lax.stop_gradient(moved))), settled


def _with_infected_put_back(system: System) -> Array:
    """Each infected class returns to the classes that it is infected from."""
    still, sick, healthy = jax.lax.stop_gradient(system), system.infected, system.uninfected
    y = probe(system.initial)
    new = jax.jacfwd(still.new_infections)(y)
    others = jax.jacfwd(still.rate)(y)[sick] - new
    progression = (others[:, sick] > 0) / (2.0 * len(sick))
    reaches = solve_linear(jnp.eye(len(sick)) - progression, 1.0 * (new[:, healthy] > 0)) > 0
    anywhere = reaches.any(0) | ~reaches.any()
    origins = jnp.where(reaches.any(1, keepdims=True), reaches, anywhere)
    shares = origins * (system.initial[healthy] + 1e-14 * system.total)
    return system.initial[healthy] + system.initial[sick] @ (shares / shares.sum(1, keepdims=True))


def _speed(jacobian: Array) -> Array:
    fastest = jax.lax.stop_gradient(jnp.abs(jacobian).max())
    return jnp.where(fastest > 1e-14, fastest, 1.0)


class _Settling(NamedTuple):
    state: Array
    step_length: Array
    at_rest: Bool[Array, ""]
    steps: Int[Array, ""]


def _settle(rate: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Implicit Euler steps that lengthen into Newton's, and keep every conserved total."""

    def step(old: _Settling) -> _Settling:
        z, length = old.state, old.step_length
        change, jacobian = value_and_jacobian(rate, z)
        speed = _speed(jacobian)
        move = solve_linear(jnp.eye(len(z)) * speed / length - jacobian, change)
        size = jnp.abs(z).max()
        # A long step through exponential growth overshoots into negative numbers.
        allowed = (z + move >= -1e-9 * size).all()
        gross = jnp.abs(jacobian) @ jnp.abs(z) + 1e-6 * speed * size
        at_rest = (jnp.abs(change) <= 1e-14 * gross).all()
        return _Settling(
            state=jnp.where(allowed & ~at_rest, z + move, z),
            step_length=jnp.minimum(jnp.where(allowed, 8 * length, length / 3), _LONGEST_STEP),
            at_rest=at_rest,
            steps=old.steps + 1,
        )

    first = _Settling(start, jnp.array(0.25), jnp.array(False), jnp.array(0))
    last = jax.lax.while_loop(lambda now: ~now.at_rest & (now.steps < _MAX_STEPS), step, first)
    z = last.state
    alive = z.sum() > 1e-12 * jnp.minimum(start.sum(), 1.0)
    return jnp.where(z > 1e-18 * z.max(), z, 0.0), last.at_rest & alive & (z.max() < 1e100)


def _retrace(rate: Callable[[Array], Array], start: Array, rest: Array) -> Array:
    """The way from `start` to `rest` again, in a few very long steps that autodiff can follow.

    The implicit function theorem alone would not do: with a conserved total the Jacobian is
    singular, and the resting state depends on the start.
    """
    change, jacobian = value_and_jacobian(rate, rest)
    long_step = inverse(jnp.eye(len(rest)) * _speed(jacobian) / _LONGEST_STEP - jacobian)
    near = start + long_step @ (change + jacobian @ (start - rest))
    return jax.lax.fori_loop(0, _REFINEMENTS, lambda _, z: z + long_step @ rate(z), near)
