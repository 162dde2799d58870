"""The problem on a grid: controls linear between nodes, and one step of order 4 between them."""

from collections.abc import Iterable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.arrays import AnyArray
from hbvjax.control.constraints import Constraint, integrand_of
from hbvjax.control.problem import ControlProblem, integrals_of, limits_along, limits_at_end
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import Earlier, scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, value_at
from hbvjax.model.state import State, time_of
from hbvjax.structure.delays import Delays
from hbvjax.timing.timing import rates_of

from .lagrangian import MultiplierGroup, Multipliers

Controls = Float[Array, "nodes controls"]
States = Float[Array, "nodes state"]


def sides_of(limits: Sequence[Constraint], x: State) -> Float[Array, "2 limits"]:
    """Evaluate each constraint's two sides, signed so that left must not exceed right."""
    sides = [[one.sign * value_at(x, side) for side in (one.left, one.right)] for one in limits]
    return jnp.array(sides, float).reshape(-1, 2).T


class Grid(eqx.Module):
    """A discretised problem. Its state is the compartments, then the integrals in constraints.

    The problem's bounds are finite here. The constraints enter as costs, through `multipliers`.
    With delays or fractional orders, `lead_in` has the times from the model's start up to `times`,
    and `initial` is the state at that start. The delayed compartments and then the delayed controls
    follow the state in `y`.
    """

    problem: ControlProblem
    times: Float[AnyArray, " nodes"]
    initial: Float[AnyArray, " state"]
    multipliers: Multipliers
    is_stiff: bool = eqx.field(static=True, default=False)
    lead_in: Float[AnyArray, " earlier"] | None = None
    delays: Delays = eqx.field(static=True, default=Delays())
    overlaps: int = eqx.field(static=True, default=1)  # the most intervals that a delayed one meets

    @property
    def widths(self) -> Float[Array, " intervals"]:
        return jnp.diff(self.times)

    @property
    def weights(self) -> Float[Array, "nodes 1"]:
        """The time that each node stands for."""
        return (jnp.pad(self.widths, (1, 0)) + jnp.pad(self.widths, (0, 1)))[:, None] / 2

    @property
    def stage_times(self) -> Float[Array, "intervals 3"]:
        """The start, middle and end of each interval, as seen from inside it."""
        first, last = self.times[:-1], self.times[1:]
        margin = jnp.minimum(1e-12 * (jnp.abs(last) + 1), self.widths / 10)
        return jnp.stack([first + margin, (first + last) / 2, last - margin], axis=1)

    @property
    def node_times(self) -> Float[Array, " nodes"]:
        return jnp.append(self.stage_times[:, 0], self.stage_times[-1, 2])

    @property
    def integrands(self) -> tuple[Quantity, ...]:
        return tuple(integrand_of(self.problem.model, one) for one in integrals_of(self.problem))

    @property
    def equalities(self) -> np.ndarray:
        return np.array([one.is_equality for one in limits_at_end(self.problem)], bool)

    def controlled(self, u: Iterable[Number]) -> Model:
        return with_values(self.problem.model, dict(zip(self.problem.controls, u, strict=True)))

    def scope(
        self, t: Array, y: Array, u: Array | None = None, earlier: Earlier | None = None
    ) -> State:
        model, count = self.problem.model, len(self.problem.model.compartments)
        integrals = dict(zip(integrals_of(self.problem), y[count:], strict=False))
        now = model if u is None else self.controlled(jnp.unstack(u))
        return scope(now, t, y[:count], integrals, earlier)

    def _earlier(self, y: Array) -> Earlier | None:
        if len(y) == len(self.initial):
            return None
        delays, count = len(self.delays), len(self.problem.model.compartments)
        states, controls = jnp.split(y[len(self.initial) :], [delays * count])
        controls = controls.reshape(delays, -1)
        return self.delays.reading(
            lambda k: self.controlled(controls[k]), states.reshape(delays, -1)
        )

    def discounted(self, t: Number, value: Number) -> Array:
        return value * jnp.exp(-self.problem.discount * (t - self.problem.start))

    @jax.jit
    def rates(self, t: Array, y: Array, u: Array) -> tuple[Array, Array]:
        """Return the rate of change of the state, and the running cost."""
        x = self.scope(t, y, u, self._earlier(y))
        change = rates_of(self.problem.model, self.integrands, x)
        return change, self.discounted(t, self.problem.cost(time_of(x), x))

    def terminal(self, y: Array) -> Array:
        x = self.scope(self.times[-1], y)
        return self.discounted(self.times[-1], self.problem.terminal_cost(time_of(x), x))

    def hamiltonian(self, t: Array, y: Array, u: Array, costate: Array) -> Array:
        change, cost = self.rates(t, y, u)
        return cost + jnp.sum(costate * change)

    def sides_along(self, t: Array, y: Array, u: Array) -> Float[Array, "2 limits"]:
        return sides_of(limits_along(self.problem), self.scope(t, y, u))

    def sides_at_end(self, y: Array) -> Float[Array, "2 limits"]:
        return sides_of(limits_at_end(self.problem), self.scope(self.times[-1], y))

    def penalty_along(self, t: Array, y: Array, u: Array, group: MultiplierGroup) -> Array:
        """Return what the limits at all times cost at one node, for each unit of time."""
        left, right = self.sides_along(t, y, u)
        never = np.zeros(len(left), bool)
        return group.cost(left - right, self.multipliers.weight, never) / self.problem.horizon

    def penalty_at_end(self, y: Array) -> Array:
        left, right = self.sides_at_end(y)
        return self.multipliers.at_end.cost(left - right, self.multipliers.weight, self.equalities)
