"""The custom derivative of a solve, in both modes, which both back ends share."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, PyTree

from .field import SolverInputs
from .layout import without_failures
from .linear import linear_map
from .stepper import Integration, Stepper, Varied

Integrator: TypeAlias = Callable[[Stepper, SolverInputs], Integration]


class RecordedSolve(NamedTuple):
    """The solve at which a derivative is taken."""

    varied: Varied
    fixed: SolverInputs  # the other leaves
    record: PyTree  # what the back end keeps for its reverse pass
    alive: Bool[Array, " members"]

    def start_of(self, varied: Varied) -> SolverInputs:
        return eqx.combine(varied, self.fixed)


def differentiable(
    forward: Integrator,
    recording: Callable[[Stepper, SolverInputs], tuple[Integration, PyTree]],
    reverse: Callable[[Stepper, RecordedSolve, Array], Varied],
) -> Integrator:
    """Add reverse mode to an integrator that JAX can differentiate in forward mode only.

    `recording` solves as `forward` does, and also returns a record. From that, `reverse` turns
    cotangents of the states into those of the varied inputs. Failed members take no part.
    """

    def push_forward(stepper: Stepper, at: RecordedSolve, tangents: Varied) -> Array:
        def states(varied: Varied) -> Array:
            return forward(stepper, at.start_of(varied).only(at.alive)).states

        return jnp.where(at.alive, jax.jvp(states, (at.varied,), (tangents,))[1], 0.0)

    def pull_back(stepper: Stepper, at: RecordedSolve, cotangents: Array) -> Varied:
        healthy = functools.partial(without_failures, healthy=at.alive)
        at = at._replace(varied=at.varied.map_members(healthy), fixed=at.fixed.map_members(healthy))
        gradient = reverse(stepper, at, jnp.where(at.alive, cotangents, 0.0))
        return jax.tree.map(lambda part: jnp.where(at.alive.any(), part, 0.0), gradient)

    def jvp(stepper: Stepper, primals: tuple, tangents: tuple) -> tuple[Integration, Integration]:
        (start,), (change,) = primals, tangents
        result, record = recording(stepper, start)
        moves = jax.tree.map(lambda leaf: not isinstance(leaf, SymbolicZero), change)
        in_states = linear_map(
            functools.partial(push_forward, stepper),
            functools.partial(pull_back, stepper),
            RecordedSolve(*eqx.partition(start, moves), record, result.alive),
            eqx.filter(change, moves),
            result.states.shape,
        )
        return result, jax.tree.map(jnp.zeros_like, result)._replace(states=in_states)

    solve = jax.custom_jvp(forward, nondiff_argnums=(0,))
    solve.defjvp(jvp, symbolic_zeros=True)
    return solve
