"""The states and the costates on a grid, for a problem with delays or fractional orders.

With H = cost + costate . f, a delay gives the costates an advanced term,

    -costate'(t) = dH/dy(t) + dH/dy_delayed(t + tau), while t + tau is within the horizon,

and dH/du gains the like term (Gollmann, Kern and Maurer, 2009). A fractional order puts the
right-sided derivative in place of -d/dt (Agrawal, 2004), so that

    costate(t) = integral from t to T of K(s - t) dH/dy(s) ds + K(T - t) d(terminal cost)/dy.

Both passes begin at the model's own start, since what went before the control is remembered.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.model.memory.fractional import derivative_of, orders_of
from hbvjax.model.memory.history import history_at
from hbvjax.solve.fractional.kernels import exponentials

from .galerkin import MASSES, NODES, basis_at, step_weights
from .grid import Controls, Grid, States
from .steps import Stages, implicit_stages


class _Lookup(NamedTuple):
    """Where the state at some delayed times is to be found."""

    interval: Int[Array, "... delays sources"]
    weights: Float[Array, "... delays sources 3"]  # of each such interval's nodes
    history: Float[Array, "... delays state"]  # its part

    def read(self, stages: Float[Array, "... delays sources 3 state"]) -> Array:
        states = self.history + (self.weights[..., None] * stages).sum((-3, -2))
        return states.reshape(*states.shape[:-2], -1)


class MemoryGrid:
    """A grid's intervals from the model's start on, with their nodes and their delayed times."""

    def __init__(self, grid: Grid):
        assert grid.lead_in is not None
        self.grid, self.model, self.first = grid, grid.problem.model, len(grid.lead_in)
        self.size, self.count = len(grid.initial), len(self.model.compartments)
        self.ends = jnp.concatenate([grid.lead_in, grid.times])
        self.widths = jnp.diff(self.ends)
        self.times = self.ends[:-1, None] + self.widths[:, None] * NODES
        self.is_controlled = np.arange(len(self.widths)) >= self.first
        self.lags = grid.delays.lengths(self.model)
        self.kind = derivative_of(self.model)
        self.kernel = jnp.zeros((1, self.size)), jnp.ones((1, self.size))
        if self.kind is not None:
            orders = jnp.ones(self.size).at[: self.count].set(orders_of(self.model))
            horizon = self.ends[-1] - self.ends[0]
            self.kernel = exponentials(self.kind, orders, horizon, self.widths.min())

    def _interval_of(self, times: Array) -> Int[Array, "..."]:
        return jnp.searchsorted(self.ends[1:-1], times, side="right")

    def _shares(self, times: Array, interval: Array | np.ndarray) -> Array:
        return (times - self.ends[interval]) / self.widths[interval]

    def _history(self, times: Array) -> Float[Array, "... state"]:
        if not times.size:
            return jnp.zeros((*times.shape, self.count))
        stated = jnp.vectorize(lambda t: history_at(self.model, t), signature="()->(n)")
        return stated(jnp.minimum(times, self.ends[0]))

    def lookup(self, times: Array) -> _Lookup:
        """Interpolate the delayed states at these times."""
        then = times[..., None] - self.lags
        interval, is_history = self._interval_of(then), (then < self.ends[0])[..., None]
        weights = jnp.where(is_history, 0.0, basis_at(self._shares(then, interval)))
        return _Lookup(interval[..., None], weights[..., None, :], is_history * self._history(then))

    def stage_lookup(self) -> _Lookup:
        """Project the delayed states exactly on each interval's quadratics.

        Samples would weigh the earlier intervals unevenly, and the costates would show that.
        """
        shifted = jnp.maximum(self.ends[:, None] - self.lags, self.ends[0])[..., None]
        first, last = shifted[:-1], shifted[1:]
        sources = self._interval_of(first) + np.arange(self.grid.overlaps)
        inner = jnp.clip(self.ends.at[sources[..., 1:]].get(mode="clip"), first, last)
        cuts, sources = jnp.concatenate([first, inner, last], -1), sources.clip(max=len(first) - 1)
        lengths = jnp.diff(cuts)[..., None]
        then, own = (
            cuts[..., :-1, None] + lengths * NODES,
            np.arange(len(first))[:, None, None, None],
        )
        reading = basis_at(self._shares(then + self.lags[:, None, None], own)) / MASSES
        read = basis_at(self._shares(then, sources[..., None]))
        weights = jnp.einsum(
            "idsn,idsna,idsnb->iadsb", lengths * MASSES / self.widths[own], reading, read
        )
        history = self._history(self.times[..., None] - self.lags)
        is_history = (self.ends[:-1, None] - self.lags < self.ends[0])[:, None, :, None]
        rest = jnp.where(is_history, 1 - weights.sum((-2, -1))[..., None], 0.0)
        return _Lookup(
            jnp.broadcast_to(sources[:, None], weights.shape[:-1]), weights, rest * history
        )

    def controls_at(
        self, times: Array, controls: Controls
    ) -> Float[Array, "... 1+delays controls"]:
        """Interpolate the controls, now and at each delay. Before they begin, parameters hold."""
        problem, then = self.grid.problem, times[..., None] - jnp.append(0.0, self.lags)
        held = jnp.array([self.model.parameters[name] for name in problem.controls], float)
        paths = jax.vmap(lambda u: jnp.interp(then, self.grid.times, u), 1, -1)(controls)
        return jnp.where(then[..., None] < self.grid.times[0], held, paths)

    def stage_controls(self, controls: Controls) -> Float[Array, "intervals 3 1+delays controls"]:
        """Return the controls at each interval's nodes, with the delayed ones projected too."""
        found = self.controls_at(self.times, controls)
        for place, lag in enumerate(self.lags, start=1):
            corners = jnp.minimum(self.grid.times + lag, self.ends[-1])
            cuts = jnp.sort(jnp.concatenate([self.ends, corners]))
            lengths = jnp.diff(cuts)[:, None]
            times = cuts[:-1, None] + lengths * NODES
            owner = self._interval_of(times[:, 1])
            widths = self.widths[owner, None]
            weights = basis_at(self._shares(times, owner[:, None])) / MASSES
            values = self.controls_at(times, controls)[:, :, place]
            parts = jnp.einsum("pn,pna,pnc->pac", lengths * MASSES / widths, weights, values)
            found = found.at[:, :, place].set(jax.ops.segment_sum(parts, owner, len(self.widths)))
        return found

    def counted(self, is_controlled: Bool[Array, ""]) -> Float[Array, " state"]:
        """Return 1 for each row that changes. The integrals wait for the control to begin."""
        return jnp.where(np.arange(self.size) < self.count, 1.0, is_controlled)


def _extended(y: Array, delayed: Array, u: Array) -> Array:
    return jnp.concatenate([y, delayed, u[..., 1:, :].reshape(*y.shape[:-1], -1)], axis=-1)


def forward_with_memory(
    grid: Grid, controls: Controls, initial: Array
) -> tuple[States, Float[Array, " intervals"], Float[Array, "intervals 3 state"]]:
    """Return the states at the grid's times, each interval's cost, and the states at its nodes."""
    whole = MemoryGrid(grid)
    count, intervals = whole.count, len(whole.widths)

    def step(carry: tuple[Array, Array], own: tuple) -> tuple[tuple[Array, Array], list[Array]]:
        (terms, kept), (index, t, u, lookup, weights, is_controlled) = carry, own
        earlier, is_own = kept[lookup.interval], (lookup.interval == index)[..., None, None]

        def extended(stages: Stages) -> Array:
            return _extended(stages, lookup.read(jnp.where(is_own, stages[:, :count], earlier)), u)

        def rates(stages: Stages) -> tuple[Array, Array]:
            changes, costs = jax.vmap(grid.rates)(t, extended(stages), u[:, 0])
            return changes * whole.counted(is_controlled), costs

        known = initial + weights.from_before(terms)
        stages = implicit_stages(lambda one: weights.from_within(rates(one)[0]), known, np.eye(3))
        changes, costs = rates(stages)
        terms = weights.after(terms, changes)
        kept = kept.at[index].set(stages[:, :count]) if grid.delays else kept
        return (terms, kept), [initial + terms.sum(0), MASSES @ costs, extended(stages)]

    steps = step_weights(whole.widths, *whole.kernel, is_backward=False)
    nothing = jnp.zeros(whole.kernel[0].shape), jnp.zeros((intervals, 3, count))
    u, lookup = whole.stage_controls(controls), whole.stage_lookup()
    each = (np.arange(intervals), whole.times, u, lookup, steps, whole.is_controlled)
    (_, kept), found = jax.lax.scan(step, nothing, each)
    states = jnp.concatenate([initial[None], found[0]])[whole.first :]
    at_nodes = whole.lookup(grid.node_times)
    states = _extended(
        states, at_nodes.read(kept[at_nodes.interval]), whole.controls_at(grid.node_times, controls)
    )
    return states, (whole.widths * found[1])[whole.first :], found[2]


def backward_with_memory(
    grid: Grid,
    controls: Controls,
    stages: Float[Array, "intervals 3 state"],
    jumps: Float[Array, "nodes state"],
    rate: Callable[..., Array],
    in_controls: Callable[..., Array],
) -> tuple[States, Controls, Float[Array, " state"]]:
    """Return the costates at the grid's times, and the gradients in the controls and the start.

    `rate` and `in_controls` are -dH/dy and dH/du, given (t, y, u, costate, the weight of the cost).
    `jumps` are the gradients of what is paid at the grid's times themselves.
    """
    whole = MemoryGrid(grid)
    size, count, delays = whole.size, whole.count, len(grid.delays)
    masses, weights = whole.widths[:, None] * MASSES, whole.kernel[1]

    def step(carry: tuple[Array, Array], own: tuple) -> tuple[tuple[Array, Array], list[Array]]:
        (terms, advanced), (index, t, y, u, lookup, steps, mass, jump, is_controlled) = carry, own

        def slopes(function: Callable[..., Array], costates: Stages) -> Array:
            own = costates * whole.counted(is_controlled)
            return jax.vmap(function, (0, 0, 0, 0, None))(t, y, u[:, 0], own, 1.0 * is_controlled)

        def sent_back(in_state: Array) -> Float[Array, "3 delays sources 3 state"]:
            in_delayed = in_state[:, size : size + delays * count].reshape(3, delays, 1, 1, count)
            return mass.reshape(3, 1, 1, 1, 1) * lookup.weights[..., None] * in_delayed

        def sources(costates: Stages) -> Stages:
            in_state = -slopes(rate, costates)
            is_own = (lookup.interval == index)[..., None, None]
            later = advanced[index] + jnp.where(is_own, sent_back(in_state), 0.0).sum((0, 1, 2))
            return in_state[:, :size].at[:, :count].add(later / mass[:, None])

        terms += weights * jump
        costates = implicit_stages(
            lambda one: steps.from_within(sources(one)),
            steps.from_before(terms),
            np.eye(3),
            is_linear=True,
        )
        source, in_state = sources(costates), -slopes(rate, costates)
        terms = steps.after(terms, source)
        advanced = advanced.at[lookup.interval].add(sent_back(in_state))
        in_u = [slopes(in_controls, costates), in_state[:, size + delays * count :]]
        return (terms, advanced), [
            terms.sum(0),
            mass @ source,
            jnp.concatenate(in_u, 1),
            costates[-1],
        ]

    u, to_nodes = jax.vjp(whole.stage_controls, controls)
    steps = step_weights(whole.widths, *whole.kernel, is_backward=True)
    every = jnp.pad(jumps, ((whole.first, 0), (0, 0)))
    nothing = jnp.zeros(weights.shape), jnp.zeros((len(masses), 3, count))
    each = (np.arange(len(masses)), whole.times, stages, u, whole.stage_lookup())
    found = jax.lax.scan(
        step, nothing, (*each, steps, masses, every[1:], whole.is_controlled), reverse=True
    )[1]
    (gradient,) = to_nodes((masses[..., None] * found[2]).reshape(u.shape))
    costates = jnp.pad(found[0], ((0, 1), (0, 0)))[whole.first :]
    if whole.kind is None:
        costates += jumps
    else:  # under a terminal cost it is infinite at the horizon, so the last node stands for that
        costates = costates.at[-1].set(jnp.where(jumps[-1] != 0, found[3][-1], 0.0))
    return costates, gradient, found[1].sum(0) + jumps.sum(0)
