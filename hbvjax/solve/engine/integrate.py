"""One `diffeqsolve` for a whole tile, and its derivatives in both modes."""

import functools
from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from . import tsit5
from .clock import Settings, Start, Tile, put, row, vector_field
from .controller import Progress, TileController
from .linear import linear_map

_TERM = diffrax.ODETerm(vector_field)
_REPLAYED = 64


def _solver(settings: Settings, start: Start) -> Any:
    if not settings.implicit:
        return tsit5.TileTsit5()
    tolerances: Any = jax.lax.stop_gradient({"rtol": start.rtol, "atol": start.atol.min()})
    newton = diffrax.VeryChord(**tolerances, norm=optimistix.rms_norm)
    return diffrax.Kvaerno5(root_finder=newton, scan_kind="bounded")


@functools.partial(jax.jit, static_argnums=(0, 2))
def _solve(settings: Settings, start: Start, taped: bool) -> Progress:
    solution = diffrax.diffeqsolve(
        _TERM,
        _solver(settings, start),
        t0=0.0,
        t1=2.0 * len(start.tile.knots) - 3,
        dt0=None,
        y0=start.y0,
        args=start.tile,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=TileController(start.rtol, start.atol, settings.max_steps, taped),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,  # the controller's budget for each member bounds the loop
        throw=False,
    )
    progress = solution.controller_state
    return eqx.tree_at(lambda p: p.states, progress, progress.states.reshape(-1, *start.y0.shape))


def _outcome(progress: Progress) -> tuple[Array, Array, Array]:
    return progress.states, progress.alive.astype(float), progress.reached


def integrate_forward(settings: Settings, start: Start) -> tuple[Array, Array, Array]:
    """The rows at every knot, 1 for each member that was solved, and the clock that each reached.

    For values and forward-mode derivatives.
    """
    return _outcome(_solve(settings, start, False))


integrate = jax.custom_jvp(integrate_forward, nondiff_argnums=(0,))


def _integrate_jvp(settings: Settings, primals: tuple[Start], tangents: tuple[Any]) -> Any:
    leaves, structure = jax.tree.flatten(primals[0])
    dots = jax.tree.leaves(tangents[0])
    moving = [index for index, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]
    progress, count = _solve(settings, primals[0], True), len(leaves)

    def rebuilt(constants: Sequence[Array], changed: Sequence[Array]) -> Start:
        merged = dict(enumerate(constants[:count])) | dict(zip(moving, changed, strict=True))
        return jax.tree.unflatten(structure, list(merged.values()))

    def forward(constants: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
        def states(changed: Sequence[Array]) -> Array:
            return _solve(settings, rebuilt(constants, changed), False).states

        return [jax.jvp(states, ([constants[i] for i in moving],), (list(inputs),))[1]]

    def backward(constants: Sequence[Array], outputs: Sequence[Array]) -> list[Array]:
        start_of = functools.partial(rebuilt, constants)
        changed = [constants[i] for i in moving]
        states, clocks, taken = constants[count:]
        return _pull_back(settings, start_of, changed, states, clocks, taken, outputs[0])

    constants = [*leaves, progress.states, *progress.tape]
    inputs = [dots[index] for index in moving]
    (states_dot,) = linear_map(forward, backward, constants, inputs, [progress.states.shape])
    flat = jnp.zeros_like(progress.reached)
    return _outcome(progress), (states_dot, flat, flat)


integrate.defjvp(_integrate_jvp, symbolic_zeros=True)


def _pull_back(
    settings: Settings,
    start_of: Any,
    changed: list[Array],
    states: Array,
    clocks: Array,
    taken: Array,
    states_bar: Array,
) -> list[Array]:
    """Run the accepted steps in reverse. Rejected ones, which may hold NaN, play no part."""
    solver = _solver(settings, start_of(changed))

    def tile_of(leaves: list[Array]) -> Tile:
        return start_of(leaves).tile

    def advance(t0: Array, t1: Array, y: Array, leaves: list[Array]) -> Array:
        if not settings.implicit:
            return tsit5.advance(t0, t1, y, tile_of(leaves))
        step = (_TERM, t0, t1, y, tile_of(leaves))
        return solver.step(*step, solver.init(*step), True)[0]

    def step_back(t0: Array, t1: Array, y: Array, y_bar: Array, total: Any) -> tuple[Array, Any]:
        if not settings.implicit:
            return tsit5.pull_back(tile_of, t0, t1, y, changed, (y_bar, total))
        y_bar, share = jax.vjp(functools.partial(advance, t0, t1), y, changed)[1](y_bar)
        return y_bar, jax.tree.map(jnp.add, total, share)

    def interval_back(carry: Any, k: Array) -> tuple[Any, None]:
        first, stop = row(taken, k), row(taken, k + 1)

        def ends(step: Array) -> tuple[Array, Array]:
            return row(clocks, step), jnp.where(step + 1 < stop, row(clocks, step + 1), 2.0 * k + 1)

        def replay(step: Array, ring: Array) -> Array:
            y = advance(*ends(step), row(ring, step % _REPLAYED), changed)
            return put(ring, (step + 1) % _REPLAYED, y)

        def undo(work: Any) -> Any:
            # The ring holds the latest states. When it runs out, it is refilled from the knot.
            step, y_bar, total, ring = work
            refill = (stop - 1 - step) % _REPLAYED == 0
            y = jnp.where(refill, row(states, k), row(ring, first % _REPLAYED))
            ring = put(ring, first % _REPLAYED, y)
            ring = jax.lax.fori_loop(first, jnp.where(refill, step, first), replay, ring)
            y_bar, total = step_back(*ends(step), row(ring, step % _REPLAYED), y_bar, total)
            return step - 1, y_bar, total, ring

        y_bar, total, ring = carry
        work = (stop - 1, y_bar + row(states_bar, k + 1), total, ring)
        return jax.lax.while_loop(lambda work: work[0] >= first, undo, work)[1:], None

    ring = jnp.zeros((_REPLAYED, *states.shape[1:]))
    carry = (jnp.zeros_like(states[0]), jax.tree.map(jnp.zeros_like, changed), ring)
    intervals = jnp.arange(len(states) - 1, dtype=jnp.int32)
    (y_bar, total, _), _ = jax.lax.scan(interval_back, carry, intervals, reverse=True)
    (initial,) = eqx.filter_vjp(lambda args: start_of(args).y0, changed)[1](y_bar + states_bar[0])
    complete = taken[-1] <= len(clocks)
    return jax.tree.map(lambda a, b: jnp.where(complete, a + b, jnp.nan), total, initial)
