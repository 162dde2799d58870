"""One `diffeqsolve` for a whole tile, with derivatives in both modes."""

import functools
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from .controller import Tape, TileController
from .field import Start
from .linear import linear_map
from .reverse import ForwardPass, pull_back
from .stepper import TERM, Stepper, Varied


class Integration(NamedTuple):
    states: Float[Array, "knots rows members"]
    alive: Float[Array, " members"]  # 1 or 0: a custom derivative wants floats
    clock: Float[Array, " members"]  # as far as each member was solved


@functools.partial(jax.jit, static_argnums=(0, 2))
def _solve(stepper: Stepper, start: Start, taped: bool) -> tuple[Integration, Tape]:
    solution = diffrax.diffeqsolve(
        TERM,
        stepper.solver(start),
        t0=0.0,
        t1=2.0 * len(start.tile.knots) - 3,  # the end of the last interval
        dt0=None,
        y0=start.y0,
        args=start.tile,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=TileController(start.rtol, start.atol, stepper.max_steps, taped),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,  # the controller's budget for each member bounds the loop
        throw=False,
    )
    progress = solution.controller_state
    states = progress.states.reshape(-1, *start.y0.shape)
    return Integration(states, progress.alive.astype(float), progress.reached), progress.tape


def integrate_forward(stepper: Stepper, start: Start) -> Integration:
    """For values and forward-mode derivatives, which then cost no tape."""
    return _solve(stepper, start, False)[0]


integrate = jax.custom_jvp(integrate_forward, nondiff_argnums=(0,))


class _Linearised(NamedTuple):
    """The point at which a solve is differentiated."""

    varied: Varied
    fixed: Start  # the other leaves
    forward: ForwardPass

    def start_of(self, varied: Varied) -> Start:
        return eqx.combine(varied, self.fixed)


def _push_forward(stepper: Stepper, at: _Linearised, tangents: Varied) -> Array:
    def states(varied: Varied) -> Array:
        return integrate_forward(stepper, at.start_of(varied)).states

    return jax.jvp(states, (at.varied,), (tangents,))[1]


def _pull_back(stepper: Stepper, at: _Linearised, cotangents: Array) -> Varied:
    return pull_back(stepper, at.start_of, at.varied, at.forward, cotangents)


def _integrate_jvp(
    stepper: Stepper, primals: tuple[Start], tangents: tuple[Start]
) -> tuple[Integration, Integration]:
    """The derivative as a linear map, which JAX applies or, in reverse mode, transposes."""
    (start,), (change,) = primals, tangents
    result, tape = _solve(stepper, start, True)
    moves = jax.tree.map(lambda leaf: not isinstance(leaf, SymbolicZero), change)
    varied, fixed = eqx.partition(start, moves)
    in_states = linear_map(
        functools.partial(_push_forward, stepper),
        functools.partial(_pull_back, stepper),
        _Linearised(varied, fixed, ForwardPass(result.states, tape)),
        eqx.filter(change, moves),
        result.states.shape,
    )
    zeros = jnp.zeros_like(result.clock)
    return result, Integration(in_states, zeros, zeros)


integrate.defjvp(_integrate_jvp, symbolic_zeros=True)
