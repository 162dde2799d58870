"""One step of equations with noise, by a solver of diffrax's.

The noise is Ito's. A solver that converges to Stratonovich's solution, as Heun's does, is given the
drift that makes the two agree.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PyTree

from hbvjax.common.arrays import select
from hbvjax.common.errors import InputError
from hbvjax.model.dynamics import diffusion_matrix, scope
from hbvjax.model.model import Model
from hbvjax.solve.outputs import Flux
from hbvjax.timing.timing import rates_of

from .leaps import TURNOVER, step_for_periodic_rates
from .process import Failure, Process, RunState
from .rates import bounds_over, inside, instant
from .sampling import Stream

Field = Callable[[Any, Array], Array]  # of the time and the state

VARIANCE_OF_A_STEP = 0.01  # relative to the square of a compartment
_FINEST_FOR_NOISE = 2**-14  # of the model's span. Near zero, sqrt(I) would ask for ever less
_IN_TIME = 1e-3  # of a compartment: what the change of its rate within a step may move


class _Increments(diffrax.AbstractBrownianPath):
    """Brownian motions over one step, for which they have been drawn already."""

    drawn: diffrax.SpaceTimeLevyArea
    levy_area = diffrax.SpaceTimeLevyArea
    t0, t1 = -np.inf, np.inf

    def evaluate(
        self, t0: PyTree, t1: PyTree = None, left: bool = True, use_levy: bool = False
    ) -> PyTree:
        return self.drawn if use_levy else self.drawn.W


def checked_solver(solver: object) -> diffrax.AbstractSolver:
    """Refuse what is no solver of stochastic equations, or holds for additive noise alone."""
    is_stochastic = isinstance(
        solver, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver
    )
    limited = diffrax.SEA | diffrax.SRA1 | diffrax.ShARK | diffrax.AbstractFosterLangevinSRK
    if not is_stochastic or isinstance(solver, limited):
        raise InputError(
            "With noise, `solver` is one of diffrax's for general SDEs, such as diffrax.Heun(), "
            "diffrax.Euler() or diffrax.SPaRK()."
        )
    return solver  # type: ignore[return-value]


def _along_each(diffusion: Field, t: Array, y: Array, directions: Array) -> Float[Array, "state k"]:
    """Differentiate each column of the diffusion along its own direction."""

    def own(place: Array | int, direction: Array) -> Array:
        return jax.jvp(lambda y: diffusion(t, y), (y,), (direction,))[1][:, place]

    count = directions.shape[1]
    if count > 8:
        return jax.vmap(own, (0, 1), 1)(jnp.arange(count), directions)
    return jnp.stack([own(place, directions[:, place]) for place in range(count)], 1)


def solver_step(
    solver: diffrax.AbstractSolver | None,
    drift: Field,
    diffusion: Field,
    t: Array,
    h: Array,
    y: Array,
    stream: Stream,
) -> Array:
    """Advance dy = drift dt + diffusion dW by a step of length h."""
    solver = solver or diffrax.Heun()
    if isinstance(solver, diffrax.AbstractRungeKutta):  # its own loop has no forward mode
        solver = eqx.tree_at(
            lambda one: one.scan_kind, solver, "bounded", is_leaf=lambda x: x is None
        )

    def corrected(t: Any, y: Array, _: None) -> Array:
        if isinstance(solver, diffrax.AbstractItoSolver):
            return drift(t, y)
        columns = diffusion(t, y)
        # Where sqrt(I) is zero, so is its term, though its slope is infinite.
        terms = jnp.where(columns.any(0), _along_each(diffusion, t, y, columns), 0.0)
        return drift(t, y) - terms.sum(1) / 2

    count = jax.eval_shape(diffusion, t, y).shape[1]
    w, area = (jnp.sqrt(h) * ndtri(stream.uniform(count, first)) for first in (0, count))
    path = _Increments(diffrax.SpaceTimeLevyArea(dt=h, W=w, H=area / np.sqrt(12)))  # type: ignore[call-arg,arg-type]
    terms: diffrax.MultiTerm = diffrax.MultiTerm(
        diffrax.ODETerm(corrected), diffrax.ControlTerm(lambda t, y, _: diffusion(t, y), path)
    )
    state = solver.init(terms, t, t + h, y, None)
    return solver.step(terms, t, t + h, y, None, state, False)[0]


def _largest_eigenvalue(apply: Callable[[Array], Array], y: Array) -> Float[Array, ""]:
    """Estimate a spectral radius by the power method, from a vector of each compartment's size."""

    def iterate(v: Array, _: None) -> tuple[Array, Array]:
        size = jnp.abs(image := jnp.nan_to_num(apply(v), posinf=0, neginf=0)).max()
        return image / jnp.where(size > 0, size, 1.0), size

    start = (jnp.abs(y) + 1e-3 * jnp.abs(y).max() + 1e-100) * np.cos(2.4 * np.arange(len(y)))
    return jax.lax.scan(iterate, start, length=8)[1][4:].prod() ** 0.25


def suitable_step(drift: Field, diffusion: Field, t: Array, y: Array, span: float) -> Array:
    """Return a step that is short against the fastest rate, and in which the noise is small."""
    count = jax.eval_shape(diffusion, t, y).shape[1]

    def twice(v: Array) -> Array:
        once = _along_each(diffusion, t, y, jnp.tile(v[:, None], count))
        return _along_each(diffusion, t, y, once).sum(1)

    rate = _largest_eigenvalue(lambda v: jax.jvp(lambda y: drift(t, y), (y,), (v,))[1], y)
    of_noise = VARIANCE_OF_A_STEP / _largest_eigenvalue(twice, y)
    return jnp.minimum(TURNOVER / rate, jnp.maximum(of_noise, _FINEST_FOR_NOISE * span))


def noisy_step(
    model: Model, process: Process, run: RunState, stop: Array, stream: Stream
) -> RunState:
    """Take one step, or find that the rates change too much in time, and halve the next."""
    size, fluxes = len(run.y), [Flux(name) for name in process.counted]
    z = jnp.concatenate([run.y, run.counts])

    def drift(t: Array, z: Array) -> Array:
        return rates_of(model, fluxes, scope(model, t, z[:size]))

    def diffusion(t: Array, z: Array) -> Array:
        return jnp.pad(diffusion_matrix(scope(model, t, z[:size])), ((0, len(fluxes)), (0, 0)))

    def needed() -> Array:
        t, span = inside(model, run.t, run.t, stop), model.span[1] - model.span[0]
        suited = suitable_step(drift, diffusion, t, z, span)
        return jnp.minimum(suited, step_for_periodic_rates(model, run))

    wanted = jnp.array(jnp.inf)
    if not process.is_differentiable:
        wanted = jax.lax.cond(process.adapts, needed, lambda: wanted)
    length = jnp.minimum(jnp.minimum(run.step, process.max_step), wanted)
    end = jnp.where(stop - run.t <= length * (1 + 1e-9), stop, run.t + length)
    h = jnp.where(end > run.t, end - run.t, 1e-100)  # at zero, its root would have no derivative

    def both(t: Array) -> Array:
        return jnp.column_stack([drift(t, z), diffusion(t, z)])[:size]

    is_short = jnp.array(True)
    if bounds := bounds_over(model, both, run, end):
        spread = bounds.high - bounds.low
        scale = jnp.abs(run.y) + 1e-6 * jnp.abs(run.y).max() + 50 * h * jnp.abs(bounds.low[:, 0])
        moves = h * spread[:, 0] + jnp.sqrt(h) * spread[:, 1:].sum(1) / 10
        is_short = (moves <= _IN_TIME * scale).all() & bounds.is_quiet
        is_short |= h < 2 * instant(model, run.t)

    def within(field: Field) -> Field:
        return lambda t, z: field(inside(model, t, run.t, end), z)

    new = solver_step(process.solver, within(drift), within(diffusion), run.t, h, z, stream)
    is_finite = jnp.isfinite(new).all()
    stepped = run._replace(t=end, y=new[:size], counts=new[size:])
    failure = jnp.where(is_finite | ~is_short, run.failure, int(Failure.NOT_FINITE))
    is_too_far = stop - run.t > process.max_steps * jnp.minimum(process.max_step, wanted)
    return select(is_short & is_finite, stepped, run)._replace(
        step=jax.lax.stop_gradient(jnp.where(is_short, jnp.minimum(2 * run.step, 1e300), h / 2)),
        shortest=jnp.minimum(run.shortest, wanted),
        failure=jnp.where(is_too_far, int(Failure.OUT_OF_STEPS), failure),
    )
