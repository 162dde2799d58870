"""The system that is analysed: the model's own, or its proportions where populations grow."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, ScalarLike

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import InputError
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.base import held_time, varying_in
from hbvjax.model.closures import traced_model
from hbvjax.model.dynamics import net_rates, right_side, scope
from hbvjax.model.events import Events
from hbvjax.model.flows import Infection
from hbvjax.model.model import Model
from hbvjax.model.parameters.series import Series
from hbvjax.model.state import flows_at
from hbvjax.model.values import infected_mask, initial_numbers, initial_vector
from hbvjax.runtime.precision import require_double_precision
from hbvjax.structure.derived import ModelStructure, structure_of
from hbvjax.structure.kind import Kind, kind_of, require_ode
from hbvjax.structure.tracing import TIME, symbol_values

from .period import period_of, require_repeating_pulses

Vector: TypeAlias = Float[AnyArray, " state"]
Matrix: TypeAlias = Float[AnyArray, "state state"]

_FAR = 2.0**40  # a power of two scales a rate exactly, and this one makes any small term large

_derivative = jax.jit(right_side)


class NetAndGross(NamedTuple):
    """A sum of terms, `net`, and the sum of their sizes, `gross`, which sets its precision."""

    net: Float[AnyArray, "*batch state"]
    gross: Float[AnyArray, "*batch state"]


class System(eqx.Module):
    """A model's rates, with growth divided out wherever they scale with a population.

    Its size then stays at the initial one, and a state divided by that is a state of x' = f(x) - x
    sum(f(x)). `scaled` marks the sets in `structure.scalings` for which this is so.
    """

    model: Model
    initial: Vector
    scaled: Bool[AnyArray, " sets"]
    structure: ModelStructure = eqx.field(static=True)

    @property
    def infected(self) -> np.ndarray:
        return np.flatnonzero(infected_mask(self.model))

    @property
    def uninfected(self) -> np.ndarray:
        """The indices of the uninfected compartments, without the counters."""
        return np.flatnonzero(~self.structure.is_infected & self.structure.is_coupled)

    @property
    def measures(self) -> Float[np.ndarray, "sets state"]:
        """The weights that give the size of each set that may be scaled."""
        return self.structure.sizes[self.structure.scalings.hosts]

    def scales(self, y: Vector, library: ModuleType = jnp) -> Vector:
        """Return the size of each compartment's population: in `y`, or else at the start, or 1."""
        sizes, members = self.structure.sizes, self.structure.membership
        states: tuple[Number, Number] = y, self.initial
        now, first = (abs(state) @ sizes.T @ members for state in states)
        return library.where(now > 0, now, library.where(first > 0, first, 1.0))

    def per_head(self, change: AnyArray, y: Vector, library: ModuleType = jnp) -> AnyArray:
        """Return a change in the size of each set, divided by that size where the set is scaled."""
        sizes = y @ self.measures.T
        return library.where(self.scaled, change / library.where(sizes > 0, sizes, 1.0), 0.0)

    def rescaled(self, y: AnyArray, like: Vector) -> Array:
        """Bring each scaled set to the size that it has in `like`."""
        sizes = self.measures @ like
        grown = (y @ self.measures.T) / jnp.where(sizes > 0, sizes, 1.0)
        excess = jnp.where(self.scaled, grown - 1, 0.0) @ self.structure.scalings.members
        return jnp.divide(y, 1 + excess)

    def growth(self, y: Vector, t: ScalarLike | None = None) -> Float[AnyArray, " sets"]:
        return self.per_head(self.measures @ self._unscaled(y, t), y)

    def rate(self, y: Vector, t: ScalarLike | None = None) -> Float[Array, " state"]:
        change = self._unscaled(y, t)
        growth = self.per_head(self.measures @ change, y)
        return change - y * (growth @ self.structure.scalings.members)

    def _unscaled(self, y: Vector, t: ScalarLike | None) -> Float[Array, " state"]:
        return _derivative(
            traced_model(self.model), jnp.asarray(self.model.span[0] if t is None else t, float), y
        )

    def new_infections(self, y: Vector, t: ScalarLike | None = None) -> Float[Array, " infected"]:
        flows = flows_at(scope(self.model, self.model.span[0] if t is None else t, y))
        arrivals = [Infection(None, f.target, f.rate) for f in flows if isinstance(f, Infection)]
        return net_rates(self.model.compartments, arrivals)[self.infected]

    def rows(self, y: Vector) -> NetAndGross:
        """Evaluate the structure's table: each compartment's rate, and then each population's."""
        return NetAndGross(*self.structure.table.net_and_gross(symbol_values(self.model), y, jnp))

    def as_reported(self, y: Vector, rows: NetAndGross) -> Vector:
        """Put each population that grows or shrinks into proportions."""
        scalings = self.structure.scalings
        hosts = len(y) + scalings.hosts
        growing = self.scaled & (jnp.abs(rows.net[hosts]) > 1e-11 * rows.gross[hosts])
        return y / (1 + jnp.where(growing, self.measures @ y - 1, 0.0) @ scalings.members)

    def balance(self, rows: NetAndGross, y: Vector, library: ModuleType = jnp) -> NetAndGross:
        """Compute `rate` and its precision from the rows of one of the structure's tables."""
        count, scalings = len(self.initial), self.structure.scalings
        growth, spread = (
            self.per_head(part[..., count + scalings.hosts], y, library) @ scalings.members
            for part in rows
        )
        return NetAndGross(
            rows.net[..., :count] - y * growth, rows.gross[..., :count] + library.abs(y) * spread
        )


def changes_in_time(model: Model) -> bool:
    if held_time(model) is not None:
        return False
    if Events(model).all:
        return True
    has_series = any(isinstance(value, Series) for value in varying_in(model).values())
    return has_series or any(
        TIME in terms.reads for terms in structure_of(model).equations.values()
    )


def is_periodic(model: Model) -> bool:
    return changes_in_time(model) and period_of(model) is not None


def require_steady(model: Model) -> None:
    if is_periodic(model):
        raise InputError(
            "The model changes in time, so it has cycles and no fixed equilibria. Hold it at one "
            "time with model.at(time), or --at TIME, to analyse those conditions."
        )
    if Events(model).all:
        raise InputError(
            "The model has events, so it has no fixed equilibria and no single R0. Hold it at one "
            "time with model.at(time), or --at TIME, to analyse what they leave by then."
        )
    if changes_in_time(model):
        raise InputError(
            "The model changes in time, so it has no fixed equilibria and no single R0. If its "
            "rates repeat, give its `period`. Or hold it at one time with model.at(time), or "
            "--at TIME, for the R0 of those conditions."
        )


def require_infected(model: Model) -> None:
    if not model.infected:
        raise InputError(
            "The model names no infected compartments. List them in `infected` to analyse it, or "
            "for SBML or equations with --infected A,B."
        )


def generic_factors(count: int, phase: int = 1) -> np.ndarray:
    """Numbers near 1 of which no two are alike, so that nothing cancels by chance."""
    return 1 + 0.5 * np.sin(phase * (1 + np.arange(count)))


def interior_point(system: System, library: ModuleType = jnp) -> Vector:
    """Return a state near the initial one, with every compartment occupied."""
    count = len(system.initial)
    return (
        system.initial
        + 0.1 * system.scales(system.initial, library) * generic_factors(count) / count
    )


def _scaled_sets(system: System, t: ScalarLike | None, library: ModuleType) -> AnyArray:
    structure, members = system.structure, system.structure.scalings.members
    if not len(members):
        return np.zeros(0, bool)
    factors = np.repeat([_FAR, 1 / _FAR], len(members))[:, None]
    inside = np.vstack([members, members])
    states = np.vstack([np.ones(members.shape[1]), np.where(inside, factors, 1.0)])
    values = symbol_values(system.model, t, events=1.0)
    coefficients = structure.table.coefficients(values, library).net[: members.shape[1]]
    # XLA would work out what follows from constants while compiling, and far more slowly.
    states = states if library is np else jax.lax.optimization_barrier(states)
    drivers = structure.table.drivers(values, states * interior_point(system, library), library)

    def rows_unchanged(far: AnyArray) -> AnyArray:
        # Only the terms that change set the tolerance, or a fast flow would hide a slow one.
        change = far - drivers[0]
        changes = ~(library.abs(change) <= 1e-9 * library.abs(drivers[0]))
        sizes = library.abs(changes * drivers[0]) @ library.abs(coefficients).T
        return library.abs((changes * change) @ coefficients.T) <= 1e-9 * sizes

    alike = library.where(
        inside, rows_unchanged(drivers[1:] / factors), rows_unchanged(drivers[1:])
    )
    scales = (alike | ~structure.is_coupled).all(1).reshape(2, -1).all(0)
    # Of two sets that overlap, the earlier is chosen.
    rivals = np.tril(members.astype(float) @ members.T > 0, -1)
    for index in np.flatnonzero(rivals.any(1)):
        scales &= ~((np.arange(len(members)) == index) & (scales & rivals[index]).any())
    return scales


def system_of(model: Model, library: ModuleType = jnp) -> System:
    """Build the system to analyse. With NumPy as the library, nothing is compiled."""
    require_double_precision()
    model = traced_model(model)
    periodic = is_periodic(model)
    if periodic:
        require_ode(model, "The R0 of a periodic model")
        require_repeating_pulses(model)
    else:
        require_steady(model)
    initial = initial_vector(model) if library is jnp else initial_numbers(model)
    system = System(model, initial, np.zeros(0, bool), structure_of(model))
    still = jax.lax.stop_gradient(system) if library is jnp else system
    # At the very start of a cycle, a seasonal term may happen to be zero.
    t = model.span[0] + 0.37 * period_of(still.model) if periodic else None
    if kind_of(model) is not Kind.ODE:  # its proportions obey no equation of their own
        unscaled = np.zeros(len(system.structure.scalings.members), bool)
        return System(model, initial, unscaled, system.structure)
    with np.errstate(all="ignore"):
        return System(model, initial, _scaled_sets(still, t, library), system.structure)


def value_and_jacobian(function: Callable[[Array], Array], y: AnyArray) -> tuple[Array, Array]:
    value, push = jax.linearize(function, y)
    return value, jax.vmap(push, out_axes=-1)(jnp.eye(len(y)))
