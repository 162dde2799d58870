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

from hbvjax.analysis.cycles import cycle_start, events_repeat, period_of
from hbvjax.analysis.system import Balance, System, Vector, probe
from hbvjax.common.arrays import item
from hbvjax.common.linear_algebra import Square
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import derivative
from hbvjax.model.events import Events
from hbvjax.model.series import Series
from hbvjax.solve.options import SolverOptions
from hbvjax.solve.search.marks import Landmarks
from hbvjax.solve.tile import solve_tile
from hbvjax.structure.tracing import TIME, symbol_values

from .disease_free import Rest, find_disease_free, resting_state
from .faults import Fault
from .generations import Linearised, entries, linearised_infection, radius
from .perron import spectral_radius
from .pulses import HAIR, pulse_matrices
from .settling import Field

_STEPS = (500, 353)  # the second grid checks the first, and shares no point with it
_NODES = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * np.sqrt(3) / 6
_PIECES = (8, 5)  # into which each grid cuts a stretch where a smooth term is narrow
_MOST_MARKS = 128
_SQUARINGS = 18
_MOST_ITERATIONS = 60
_AGREEMENT = 1e-4


class Cycle(NamedTuple):
    """The infected after one period are exp(`log_scale`) times `matrix` times those before."""

    matrix: Square
    log_scale: Float[Array, ""]


class _Grids(NamedTuple):
    nodes: Float[Array, "2 steps 2"]
    lengths: Float[Array, "2 steps"]
    mark: Int[Array, "2 steps"]  # the landmark at the start of each step, or else -1


class Periodic(NamedTuple):
    """`new` and `transitions` are the means of F and V over the period."""

    r0: Float[Array, ""]
    state: Vector
    new: Square
    transitions: Square
    cycle: Cycle
    marks: Landmarks
    faults: dict[Fault, Bool[Array, ""]]


def _exponential(matrix: Square) -> Square:
    """By squaring exp(X) - 1, which keeps a slow rate accurate beside a fast one."""
    small, identity = matrix / 2**_SQUARINGS, jnp.eye(len(matrix))
    series = small @ (identity + small @ (identity + small @ (identity + small / 4) / 3) / 2)
    return identity + jax.lax.fori_loop(0, _SQUARINGS, lambda _, e: 2 * e + e @ e, series)


def _cycle(rates: Float[Array, "steps 2 n n"], pulses: Float[Array, "steps n n"] | None) -> Cycle:
    """From F - V at each step's two nodes, times its length, and the pulse that comes before it."""
    size = rates.shape[-1]
    factors = jax.vmap(_exponential)(
        jnp.einsum("ab,sbij->saij", _WEIGHTS, rates).reshape(-1, size, size)
    )

    if pulses is not None:
        factors = factors.at[::2].set(factors[::2] @ pulses)

    def advance(old: Cycle, factor: Square) -> tuple[Cycle, None]:
        product = factor @ old.matrix
        scale = jax.lax.stop_gradient(jnp.abs(product).max()) + 1e-300
        return Cycle(product / scale, old.log_scale + jnp.log(scale)), None

    return jax.lax.scan(advance, Cycle(jnp.eye(size), jnp.zeros(())), factors)[0]


def _log_growth(new: Array, transitions: Array, pulses: Array | None, log_r0: Array) -> Array:
    cycle = _cycle(new * jnp.exp(-log_r0) - transitions, pulses)
    return cycle.log_scale + jnp.log(spectral_radius(cycle.matrix))


class _Newton(NamedTuple):
    root: Array
    slope: Array
    move: Array
    iterations: Array


def _newton(function: Callable[[Array], Array], guess: Array) -> _Newton:
    """The function falls and is convex, so this converges from anywhere."""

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
    """The infection-free solution, with growth divided out. NaN if the solve fails."""
    model = with_values(system.model, dict(zip(system.model.compartments, start, strict=True)))
    origin = cycle_start(model)
    solver = SolverOptions("implicit", 1e-10)
    solved = solve_tile(model, {}, jnp.maximum(times, origin), solver, origin=origin)
    path = jnp.where(solved.ok[0], solved.states[0].T, jnp.nan)
    path = jnp.where((times < origin)[:, None], start, path)  # before a pulse at the very start
    return jnp.where(system.structure.sick, 0.0, system.rescaled(path, start))


def _cycle_end(system: System) -> Array:
    """Just short of a period, so that a pulse at the start is not counted again."""
    return cycle_start(system.model) + (1 - HAIR) * period_of(system.model)


def _return_field(system: System) -> Field:
    """The change over one period, as a rate: it is zero on a cycle."""
    period = period_of(system.model)

    def field(y: Vector) -> Balance:
        (end,) = _path(system, y, jnp.atleast_1d(_cycle_end(system)))
        return Balance((end - y) / period, (jnp.abs(end) + jnp.abs(y)) / period)

    return field


def _is_forced_without_infection(system: System) -> bool:
    varying = {name for name, value in system.model.parameters.items() if isinstance(value, Series)}
    rows = system.structure.rows_without_infection
    is_timed = any(rows[index].reads & {TIME, *varying} for index in system.uninfected)
    return is_timed or bool(Events(system.model).all)


def _repeats(system: System) -> Bool[Array, ""]:
    model, period, y = system.model, period_of(system.model), probe(system)
    phases = np.arange(64) * (np.sqrt(5) - 1) / 2 % 1
    cycles = jnp.floor(jnp.linspace(0, 1, 64) ** 2 * (model.span[1] - model.span[0]) / period)
    times = model.span[0] + period * (phases + jnp.stack([0 * cycles, 1 + cycles]))
    first, later = jax.vmap(jax.vmap(lambda t: derivative(model, t, y)))(times)
    # 6.28318 for 2 pi drifts a little further with each cycle.
    allowed = 1e-3 * (1 + cycles[:, None]) ** 0.5 * jnp.ptp(first, axis=0) + 1e-10 * jnp.abs(first)
    are_alike = (jnp.abs(later - first) <= allowed)[:, system.structure.live].all()
    return (period > 0) & are_alike & events_repeat(model)


def _grids(system: System, marks: Landmarks) -> _Grids:
    """Both have a point at every landmark."""
    start, period = cycle_start(system.model), period_of(system.model)
    even = start + period * np.minimum(np.arange(max(_STEPS) + 1) / np.c_[list(_STEPS)], 1)
    cuts = [marks.cuts(pieces) for pieces in _PIECES]
    cuts = [jnp.append(one, jnp.full(len(cuts[0]) - len(one), start)) for one in cuts]
    plain = jnp.hstack([even, jnp.stack(cuts)])
    unsorted = jnp.hstack([plain, jnp.stack([marks.times] * 2)])
    order = jnp.argsort(unsorted, stable=True)
    points, mark = jnp.take_along_axis(unsorted, order, 1), jnp.maximum(order - plain.shape[1], -1)
    lengths = jnp.diff(points)
    # An empty step beside a landmark still has a derivative, for which it must be on its own side.
    side = (mark[:, :-1] >= 0).astype(float) - (mark[:, 1:] >= 0)
    nodes = (points[:, :-1] + side * HAIR * period)[..., None] + lengths[..., None] * _NODES
    return _Grids(nodes, lengths, mark[:, :-1])


def _disease_free_cycle(system: System, times: Array) -> tuple[Rest, Float[Array, "times state"]]:
    if not _is_forced_without_infection(system):
        rest = find_disease_free(system)
        return rest, jnp.broadcast_to(rest.state, (len(times), len(rest.state)))
    rest, order = resting_state(system, _return_field, 1e-10), jnp.argsort(times)
    return rest, _path(system, rest.state, times[order])[jnp.argsort(order)]


def _imports(system: System, times: Array, states: Array) -> Bool[Array, ""]:
    def one(t: Array, y: Vector) -> Array:
        table = system.structure.table_without_infection
        net, gross = table.net_and_gross(symbol_values(system.model, t, events=1.0), y, jnp)
        return (jnp.abs(net) > 1e-12 * gross)[system.infected].any()

    return jax.vmap(one)(times, states).any()


def periodic_threshold(system: System, among: Bool[Array, "infected infected"]) -> Periodic:
    from hbvjax.solve.search.landmarks import landmarks  # diffrax is slow to import

    model, period = system.model, period_of(system.model)
    marks = landmarks(model, cycle_start(model), _cycle_end(system), period / 50, _MOST_MARKS)
    nodes, lengths, mark = _grids(system, marks)
    times = jnp.append(nodes, marks.times - HAIR * period)
    rest, all_states = _disease_free_cycle(system, times)
    states, before_marks = jnp.split(all_states, [nodes.size])
    at_nodes: Linearised = jax.vmap(linearised_infection, (None, 0, 0))(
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
        matrices, identity = pulse_matrices(system, marks, before_marks), jnp.eye(len(among))
        pulses = jnp.concatenate([matrices, identity[None]])[mark]
        mean_transitions += (identity - matrices).sum(0) / period
    on_grids = (new, transitions, pulses)
    fixed = jax.lax.stop_gradient(on_grids)
    guess, faults = radius(*jax.lax.stop_gradient((mean_new, mean_transitions)), entries(system))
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
    faults |= rest.faults | {
        Fault.NOT_PERIODIC: ~_repeats(still),
        Fault.IMPORTED: _imports(still, *jax.lax.stop_gradient((times, all_states))),
        Fault.NOT_LINEAR: ~at_nodes.exists.all(),
        Fault.UNRESOLVED: (spreads & ~agree) | ~marks.are_all,
    }
    first_new, first_transitions, first_pulses = item(fixed, 0)
    cycle = _cycle(first_new - first_transitions, first_pulses)
    return Periodic(r0, rest.state, mean_new, mean_transitions, cycle, marks, faults)
