"""R0 of a model whose rates repeat (Wang and Zhao, 2008).

Along the disease-free cycle the infected follow w' = (F(t) - V(t)) w. R0 is the number by which F
must be divided for w to neither grow nor shrink over one period. Each step of that period is two
matrix exponentials (Blanes and Moan's fourth-order method), so fast rates need no short steps.
What a pulse does to the infected is one more matrix between two steps.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.analysis.period import cycle_start, events_repeat, period_of
from hbvjax.analysis.system import NetAndGross, System, Vector, interior_point
from hbvjax.analysis.threshold.disease_free import (
    DiseaseFreeState,
    below_zero,
    find_disease_free,
    infection_free_equilibrium,
)
from hbvjax.analysis.threshold.faults import Fault
from hbvjax.analysis.threshold.next_generation import (
    InfectionMatrices,
    linearised_infection,
    next_generation_radius,
    states_at_infection,
)
from hbvjax.analysis.threshold.perron import spectral_radius
from hbvjax.analysis.threshold.pseudo_transient import Field
from hbvjax.common.arrays import item
from hbvjax.common.linear_algebra import Square
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import right_side
from hbvjax.model.events import Events
from hbvjax.model.parameters.series import Series
from hbvjax.solve.grid import Breakpoints
from hbvjax.solve.options import SolverOptions
from hbvjax.solve.tile import solve_tile
from hbvjax.structure.tracing import TIME, symbol_values

from .pulses import TIME_OFFSET, pulse_matrices

_STEPS = (500, 353)  # the second grid checks the first, and shares no point with it
_NODES = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * np.sqrt(3) / 6
_PIECES = (8, 5)  # into which each grid cuts a stretch where a smooth term is narrow
_MOST_BREAKPOINTS = 128
_SQUARINGS = 18
_MOST_ITERATIONS = 60
_AGREEMENT = 1e-4


class Monodromy(NamedTuple):
    """The map of the infected over one period, which is exp(`log_scale`) times `matrix`."""

    matrix: Square
    log_scale: Float[Array, ""]


class _Grids(NamedTuple):
    nodes: Float[Array, "2 steps 2"]
    lengths: Float[Array, "2 steps"]
    place: Int[Array, "2 steps"]  # the breakpoint at the start of each step, or else -1


class PeriodicThreshold(NamedTuple):
    """A periodic model's R0. `new` and `transitions` are the means of F and V."""

    r0: Float[Array, ""]
    state: Vector
    new: Square
    transitions: Square
    cycle: Monodromy
    breakpoints: Breakpoints
    faults: dict[Fault, Bool[Array, ""]]
    negative: Bool[Array, " state"]


def _exponential(matrix: Square) -> Square:
    """Compute exp(X) by squaring exp(X) - 1, which keeps a slow rate accurate by a fast one."""
    small, identity = matrix / 2**_SQUARINGS, jnp.eye(len(matrix))
    series = small @ (identity + small @ (identity + small @ (identity + small / 4) / 3) / 2)
    return identity + jax.lax.fori_loop(0, _SQUARINGS, lambda _, e: 2 * e + e @ e, series)


def _monodromy(
    rates: Float[Array, "steps 2 n n"], pulses: Float[Array, "steps n n"] | None
) -> Monodromy:
    """Multiply the steps, from F - V times the length at each one's nodes, and its pulse."""
    size = rates.shape[-1]
    factors = jax.vmap(_exponential)(
        jnp.einsum("ab,sbij->saij", _WEIGHTS, rates).reshape(-1, size, size)
    )

    if pulses is not None:
        factors = factors.at[::2].set(factors[::2] @ pulses)

    def advance(old: Monodromy, factor: Square) -> tuple[Monodromy, None]:
        product = factor @ old.matrix
        scale = jax.lax.stop_gradient(jnp.abs(product).max()) + 1e-300
        return Monodromy(product / scale, old.log_scale + jnp.log(scale)), None

    return jax.lax.scan(advance, Monodromy(jnp.eye(size), jnp.zeros(())), factors)[0]


def _log_growth(new: Array, transitions: Array, pulses: Array | None, log_r0: Array) -> Array:
    cycle = _monodromy(new * jnp.exp(-log_r0) - transitions, pulses)
    return cycle.log_scale + jnp.log(spectral_radius(cycle.matrix))


class _Newton(NamedTuple):
    root: Array
    slope: Array
    move: Array
    iterations: Array


def _newton(function: Callable[[Array], Array], guess: Array) -> _Newton:
    """Find the root of a falling convex function, for which Newton's method always converges."""

    def step(old: _Newton) -> _Newton:
        value, slope = jax.jvp(function, (old.root,), (jnp.ones(()),))
        move = jnp.clip(value / jnp.abs(slope), -2, 2)
        return _Newton(old.root + move, slope, move, old.iterations + 1)

    return jax.lax.while_loop(
        lambda now: (jnp.abs(now.move) > 1e-11) & (now.iterations < _MOST_ITERATIONS),
        step,
        _Newton(guess, jnp.ones(()), jnp.ones(()), jnp.array(0)),
    )


def _path(system: System, start: Vector, times: Array) -> Float[Array, "times state"]:
    """Return the infection-free solution, with growth divided out. NaN if the solve fails."""
    model = with_values(system.model, dict(zip(system.model.compartments, start, strict=True)))
    origin = cycle_start(model)
    solver = SolverOptions("implicit", 1e-10)
    solved = solve_tile(model, {}, jnp.maximum(times, origin), solver, origin=origin)
    path = jnp.where(solved.ok[0], solved.states[0].T, jnp.nan)
    path = jnp.where((times < origin)[:, None], start, path)  # before a pulse at the very start
    return jnp.where(system.structure.is_infected, 0.0, system.rescaled(path, start))


def _cycle_end(system: System) -> Array:
    """Return a time just short of a period on, so that a pulse at the start counts once."""
    return cycle_start(system.model) + (1 - TIME_OFFSET) * period_of(system.model)


def _return_field(system: System) -> Field:
    """Make the change over one period into a field, which is zero on a cycle."""
    period = period_of(system.model)

    def field(y: Vector) -> NetAndGross:
        (end,) = _path(system, y, jnp.atleast_1d(_cycle_end(system)))
        return NetAndGross((end - y) / period, (jnp.abs(end) + jnp.abs(y)) / period)

    return field


def _is_forced_without_infection(system: System) -> bool:
    varying = {name for name, value in system.model.parameters.items() if isinstance(value, Series)}
    rows = system.structure.rows_without_infection
    is_timed = any(rows[index].reads & {TIME, *varying} for index in system.uninfected)
    return is_timed or bool(Events(system.model).all)


def _repeats(system: System) -> Bool[Array, ""]:
    model, period, y = system.model, period_of(system.model), interior_point(system)
    phases = np.arange(64) * (np.sqrt(5) - 1) / 2 % 1
    cycles = jnp.floor(jnp.linspace(0, 1, 64) ** 2 * (model.span[1] - model.span[0]) / period)
    times = model.span[0] + period * (phases + jnp.stack([0 * cycles, 1 + cycles]))
    first, later = jax.vmap(jax.vmap(lambda t: right_side(model, t, y)))(times)
    # 6.28318 for 2 pi drifts a little further with each cycle.
    allowed = 1e-3 * (1 + cycles[:, None]) ** 0.5 * jnp.ptp(first, axis=0) + 1e-10 * jnp.abs(first)
    are_alike = (jnp.abs(later - first) <= allowed)[:, system.structure.is_coupled].all()
    return (period > 0) & are_alike & events_repeat(model)


def _grids(system: System, breakpoints: Breakpoints) -> _Grids:
    """Lay two grids over the period, each with a point at every breakpoint."""
    start, period = cycle_start(system.model), period_of(system.model)
    even = start + period * np.minimum(np.arange(max(_STEPS) + 1) / np.c_[list(_STEPS)], 1)
    cuts = [breakpoints.cuts(pieces) for pieces in _PIECES]
    cuts = [jnp.append(one, jnp.full(len(cuts[0]) - len(one), start)) for one in cuts]
    plain = jnp.hstack([even, jnp.stack(cuts)])
    unsorted = jnp.hstack([plain, jnp.stack([breakpoints.times] * 2)])
    order = jnp.argsort(unsorted, stable=True)
    points, place = jnp.take_along_axis(unsorted, order, 1), jnp.maximum(order - plain.shape[1], -1)
    lengths = jnp.diff(points)
    # An empty step beside a breakpoint still has a derivative, for which it must be on its own
    # side.
    side = (place[:, :-1] >= 0).astype(float) - (place[:, 1:] >= 0)
    nodes = (points[:, :-1] + side * TIME_OFFSET * period)[..., None] + lengths[..., None] * _NODES
    return _Grids(nodes, lengths, place[:, :-1])


def _disease_free_cycle(
    system: System, times: Array
) -> tuple[DiseaseFreeState, Float[Array, "times state"]]:
    if not _is_forced_without_infection(system):
        disease_free = find_disease_free(system)
        return disease_free, jnp.broadcast_to(
            disease_free.state, (len(times), len(disease_free.state))
        )
    disease_free, order = (
        infection_free_equilibrium(system, _return_field, 1e-10),
        jnp.argsort(times),
    )
    return disease_free, _path(system, disease_free.state, times[order])[jnp.argsort(order)]


def _imports(system: System, times: Array, states: Array) -> Bool[Array, ""]:
    def one(t: Array, y: Vector) -> Array:
        table = system.structure.table_without_infection
        net, gross = table.net_and_gross(symbol_values(system.model, t, events=1.0), y, jnp)
        return (jnp.abs(net) > 1e-12 * gross)[system.infected].any()

    return jax.vmap(one)(times, states).any()


def periodic_threshold(
    system: System, among: Bool[Array, "infected infected"]
) -> PeriodicThreshold:
    from hbvjax.solve.events.breakpoints import find_breakpoints  # diffrax is slow to import

    model, period = system.model, period_of(system.model)
    breakpoints = find_breakpoints(
        model, cycle_start(model), _cycle_end(system), period / 50, _MOST_BREAKPOINTS
    )
    nodes, lengths, place = _grids(system, breakpoints)
    times = jnp.append(nodes, breakpoints.times - TIME_OFFSET * period)
    disease_free, all_states = _disease_free_cycle(system, times)
    states, before_breakpoints = jnp.split(all_states, [nodes.size])
    at_nodes: InfectionMatrices = jax.vmap(linearised_infection, (None, 0, 0))(
        system, states, nodes.ravel()
    )
    new, transitions = (
        matrices.reshape(*nodes.shape, *among.shape) * lengths[..., None, None, None]
        for matrices in (at_nodes.new * among, at_nodes.transitions)
    )
    mean_new, mean_transitions = (
        matrices[0].sum((0, 1)) / (2 * period) for matrices in (new, transitions)
    )
    pulses = None
    if Events(model).all:
        matrices, identity = (
            pulse_matrices(system, breakpoints, before_breakpoints),
            jnp.eye(len(among)),
        )
        pulses = jnp.concatenate([matrices, identity[None]])[place]
        mean_transitions += (identity - matrices).sum(0) / period
    on_grids = (new, transitions, pulses)
    fixed = jax.lax.stop_gradient(on_grids)
    guess, faults = next_generation_radius(
        *jax.lax.stop_gradient((mean_new, mean_transitions)), states_at_infection(system)
    )
    spreads = guess > 0
    found = jax.vmap(
        lambda *own: _newton(
            functools.partial(_log_growth, *own), jnp.log(jnp.where(spreads, guess, 1.0))
        )
    )(*fixed)

    # Each further step with the slope held makes one more order of derivative right.
    def refine(_: Array, root: Array) -> Array:
        return root - _log_growth(*item(on_grids, 0), root) / found.slope[0]

    r0 = jnp.where(spreads, jnp.exp(jax.lax.fori_loop(0, 2, refine, found.root[0])), 0.0)
    agree = (jnp.ptp(found.root) < _AGREEMENT) & (jnp.abs(found.move).max() < 1e-8)
    still = jax.lax.stop_gradient(system)
    faults |= disease_free.faults | {
        Fault.NOT_PERIODIC: ~_repeats(still),
        Fault.IMPORTED: _imports(still, *jax.lax.stop_gradient((times, all_states))),
        Fault.NOT_LINEAR: ~at_nodes.exists.all(),
        Fault.UNRESOLVED: (spreads & ~agree) | ~breakpoints.are_all,
    }
    first_new, first_transitions, first_pulses = item(fixed, 0)
    cycle = _monodromy(first_new - first_transitions, first_pulses)
    negative = disease_free.negative | below_zero(system, all_states)
    return PeriodicThreshold(
        r0, disease_free.state, mean_new, mean_transitions, cycle, breakpoints, faults, negative
    )
