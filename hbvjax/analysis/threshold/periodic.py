"""R0 of a model whose rates repeat (Wang and Zhao, 2008).

Along the disease-free cycle the infected follow w' = (F(t) - V(t)) w. R0 is the number by which F
must be divided for w to neither grow nor shrink over one period. Each step of that period is two
matrix exponentials (Blanes and Moan's fourth-order method), so fast rates need no short steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.analysis.system import Balance, System, Vector, probe
from hbvjax.common.linear_algebra import Square
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import derivative
from hbvjax.model.series import Series
from hbvjax.model.timing import Timing
from hbvjax.solve.solver import checked_solver
from hbvjax.solve.tile import solve_tile
from hbvjax.structure.stated import stated_period
from hbvjax.structure.switches import switching_times
from hbvjax.structure.tracing import TIME, symbol_values

from .disease_free import Rest, find_disease_free, resting_state
from .faults import Fault
from .generations import Linearised, entries, linearised_infection, radius
from .perron import spectral_radius
from .settling import Field

_STEPS = (500, 353)  # the second grid checks the first, and shares no point with it
_NODES = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * np.sqrt(3) / 6
_LOOKS = 200  # at the infection-free system in each period, so that no season is stepped over
_SQUARINGS = 18
_MOST_ITERATIONS = 60
_AGREEMENT = 1e-4


class Cycle(NamedTuple):
    """The infected after one period are exp(`log_scale`) times `matrix` times those before."""

    matrix: Square
    log_scale: Float[Array, ""]


class Periodic(NamedTuple):
    """`new` and `transitions` are the means of F and V over the period."""

    r0: Float[Array, ""]
    state: Vector
    new: Square
    transitions: Square
    cycle: Cycle
    faults: dict[Fault, Bool[Array, ""]]


def _exponential(matrix: Square) -> Square:
    """By squaring exp(X) - 1, which keeps a slow rate accurate beside a fast one."""
    small, identity = matrix / 2**_SQUARINGS, jnp.eye(len(matrix))
    series = small @ (identity + small @ (identity + small @ (identity + small / 4) / 3) / 2)
    return identity + jax.lax.fori_loop(0, _SQUARINGS, lambda _, e: 2 * e + e @ e, series)


def _cycle(rates: Float[Array, "steps 2 n n"]) -> Cycle:
    """From F - V at each step's two nodes, times the length of the step."""
    size = rates.shape[-1]
    factors = jax.vmap(_exponential)(
        jnp.einsum("ab,sbij->saij", _WEIGHTS, rates).reshape(-1, size, size)
    )

    def advance(old: Cycle, factor: Square) -> tuple[Cycle, None]:
        product = factor @ old.matrix
        scale = jax.lax.stop_gradient(jnp.abs(product).max())
        return Cycle(product / scale, old.log_scale + jnp.log(scale)), None

    return jax.lax.scan(advance, Cycle(jnp.eye(size), jnp.zeros(())), factors)[0]


def _log_growth(new: Array, transitions: Array, log_r0: Array) -> Float[Array, ""]:
    cycle = _cycle(new * jnp.exp(-log_r0) - transitions)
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
    solved = solve_tile(model, {}, times, checked_solver("implicit", 1e-10))
    path = jnp.where(solved.ok[0], solved.states[0].T, jnp.nan)
    grown = (path @ system.measures.T) / (system.measures @ start)
    excess = jnp.where(system.scaled, grown - 1, 0.0) @ system.structure.scalings.members
    return jnp.where(system.structure.sick, 0.0, path / (1 + excess))


def _return_field(system: System) -> Field:
    """The change over one period, as a rate: it is zero on a cycle."""
    period = stated_period(system.model)

    def field(y: Vector) -> Balance:
        end = _path(system, y, system.model.span[0] + period * np.linspace(0, 1, _LOOKS))[-1]
        return Balance((end - y) / period, (jnp.abs(end) + jnp.abs(y)) / period)

    return field


def _is_forced_without_infection(system: System) -> bool:
    varying = {name for name, value in system.model.parameters.items() if isinstance(value, Series)}
    rows = system.structure.rows_without_infection
    return any(rows[index].reads & {TIME, *varying} for index in system.uninfected)


def _repeats(system: System) -> Bool[Array, ""]:
    model, period, y = system.model, stated_period(system.model), probe(system)
    phases = np.arange(64) * (np.sqrt(5) - 1) / 2 % 1
    cycles = jnp.floor(jnp.linspace(0, 1, 64) ** 2 * (model.span[1] - model.span[0]) / period)
    times = model.span[0] + period * (phases + jnp.stack([0 * cycles, 1 + cycles]))
    first, later = jax.vmap(jax.vmap(lambda t: derivative(model, t, y)))(times)
    # 6.28318 for 2 pi drifts a little further with each cycle.
    allowed = 1e-3 * (1 + cycles[:, None]) ** 0.5 * jnp.ptp(first, axis=0) + 1e-10 * jnp.abs(first)
    return (period > 0) & (jnp.abs(later - first) <= allowed)[:, system.structure.live].all()


def _grids(system: System) -> tuple[Float[Array, "2 steps 2"], Float[Array, "2 steps"]]:
    """Each grid's nodes and step lengths. Both have a point at every jump."""
    start, period = system.model.span[0], stated_period(system.model)
    even = start + period * np.minimum(np.arange(max(_STEPS) + 1) / np.c_[list(_STEPS)], 1)
    switches = switching_times(system.model, start, start + period)
    jumps = jnp.concatenate([Timing(system.model).jumps(), switches]).clip(start, start + period)
    points = jnp.sort(jnp.concatenate([even, jnp.stack([jumps, jumps])], axis=1))
    lengths = jnp.diff(points)
    return points[:, :-1, None] + lengths[..., None] * _NODES, lengths


def _disease_free_cycle(system: System, times: Array) -> tuple[Rest, Float[Array, "times state"]]:
    if not _is_forced_without_infection(system):
        rest = find_disease_free(system)
        return rest, jnp.broadcast_to(rest.state, (len(times), len(rest.state)))
    field, still = map(_return_field, (system, jax.lax.stop_gradient(system)))
    rest, order = resting_state(system, field, still, 1e-10), jnp.argsort(times)
    return rest, _path(system, rest.state, times[order])[jnp.argsort(order)]


def _imports(system: System, times: Array, states: Array) -> Bool[Array, ""]:
    def one(t: Array, y: Vector) -> Array:
        table = system.structure.table_without_infection
        net, gross = table.net_and_gross(symbol_values(system.model, t), y, jnp)
        return (jnp.abs(net) > 1e-12 * gross)[system.infected].any()

    return jax.vmap(one)(times, states).any()


def periodic_threshold(system: System, among: Bool[Array, "infected infected"]) -> Periodic:
    nodes, lengths = _grids(system)
    rest, states = _disease_free_cycle(system, nodes.ravel())
    at_nodes: Linearised = jax.vmap(linearised_infection, (None, 0, 0))(
        system, states, nodes.ravel()
    )
    new, transitions = (
        matrices.reshape(*nodes.shape, *among.shape) * lengths[..., None, None, None]
        for matrices in (at_nodes.new * among, at_nodes.transitions)
    )
    fixed_new, fixed_transitions = jax.lax.stop_gradient((new, transitions))
    mean_new, mean_transitions = (
        matrices[0].sum((0, 1)) / (2 * lengths[0].sum()) for matrices in (new, transitions)
    )
    guess, faults = radius(*jax.lax.stop_gradient((mean_new, mean_transitions)), entries(system))
    spreads = guess > 0
    found = jax.vmap(
        lambda f, v: _newton(
            lambda s: _log_growth(f, v, s), jnp.log(jnp.where(spreads, guess, 1.0))
        )
    )(fixed_new, fixed_transitions)

    # Each further step with the slope held makes one more order of derivative right.
    def refine(_: Array, root: Array) -> Array:
        return root - _log_growth(new[0], transitions[0], root) / found.slope[0]

    r0 = jnp.where(spreads, jnp.exp(jax.lax.fori_loop(0, 2, refine, found.root[0])), 0.0)
    agree = (jnp.ptp(found.root) < _AGREEMENT) & (jnp.abs(found.move).max() < 1e-8)
    still = jax.lax.stop_gradient(system)
    faults |= rest.faults | {
        Fault.NOT_PERIODIC: ~_repeats(still),
        Fault.IMPORTED: _imports(still, *jax.lax.stop_gradient((nodes.ravel(), states))),
        Fault.NOT_LINEAR: ~at_nodes.exists.all(),
        Fault.UNRESOLVED: spreads & ~agree,
    }
    cycle = _cycle(fixed_new[0] - fixed_transitions[0])
    return Periodic(r0, rest.state, mean_new, mean_transitions, cycle, faults)
