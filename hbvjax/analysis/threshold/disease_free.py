"""The disease-free state: where the infection-free system settles from the initial population."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from hbvjax.analysis.system import Balance, System, Vector
from hbvjax.common.errors import require_known
from hbvjax.structure.tracing import symbol_values

from .faults import Fault
from .settling import Field, FieldOf, settle, with_derivatives

PRECISION = 1e-14
_STATED_PRECISION = 1e-5  # people type a state to a few digits


class Rest(NamedTuple):
    state: Vector
    faults: dict[Fault, Bool[Array, ""]]


def field_without_infection(system: System, library: ModuleType = jnp) -> Field:
    table, values = system.structure.table_without_infection, symbol_values(system.model)
    net, gross = table.coefficients(values, library)

    def field(y: Vector) -> Balance:
        drivers = table.drivers(values, y, library)
        return system.balance(Balance(net @ drivers, gross @ library.abs(drivers)), y, library)

    return field


def with_infected_put_back(system: System, library: ModuleType = jnp) -> Vector:
    """Each infected class returns to the classes that it came from. Virions come from none."""
    structure, initial = system.structure, system.initial
    shares = structure.origins * (initial + 1e-14 * system.scales(initial, library))
    shares = shares / library.where(structure.origins.any(1), shares.sum(1), 1.0)[:, None]
    return library.where(structure.sick, 0.0, initial) + initial @ shares


def _stated(system: System) -> Vector | None:
    stated, names = system.model.disease_free(), system.model.compartments
    if stated is None:
        return None
    for name in stated:
        require_known(name, names, "compartment")
    return jnp.array([stated.get(name, 0.0) for name in names], float)


def _dies_out(system: System, start: Vector, rest: Vector) -> Bool[Array, ""]:
    structure = system.structure
    living = structure.membership & structure.live & ~structure.sick
    gone = (living @ rest <= 0) & (living @ start > 0) & structure.hosts
    is_outgrown = (living & (system.scaled @ structure.scalings.members)).any(1)
    return (gone.any() & (gone | ~structure.hosts).all()) | (gone & is_outgrown).any()


def resting_state(system: System, field_of: FieldOf, precision: float, moves: bool = True) -> Rest:
    """Where the system's field rests, differentiable in the parameters."""
    still = field_of(jax.lax.stop_gradient(system))
    stated = _stated(system)
    if stated is not None:
        net, gross = still(jax.lax.stop_gradient(stated))
        restless = (jnp.abs(net) > _STATED_PRECISION * gross)[system.uninfected].any()
        return Rest(stated, {Fault.NOT_AT_REST: restless | stated[system.infected].any()})
    start = with_infected_put_back(system)
    if not moves:
        return Rest(start, {})
    fixed, origin = jax.lax.stop_gradient((system, start))
    rest, settled = settle(still, fixed, origin, precision)
    faults = {Fault.NEVER_SETTLES: ~settled, Fault.DIES_OUT: _dies_out(fixed, origin, rest)}
    return Rest(with_derivatives(field_of, system, start, rest), faults)


def find_disease_free(system: System) -> Rest:
    still = field_without_infection(jax.lax.stop_gradient(system))
    moves = any(system.structure.rows_without_infection[i] for i in system.uninfected)
    state, faults = resting_state(system, field_without_infection, PRECISION, moves)
    # Where nothing settles, the initial state still shows whether cases are imported.
    unsettled = faults.get(Fault.NEVER_SETTLES, False)
    judged = jax.lax.stop_gradient(jnp.where(unsettled, with_infected_put_back(system), state))
    net, gross = still(judged)
    faults[Fault.NOT_FINITE] = ~jnp.isfinite(net[system.structure.live]).all()
    faults[Fault.IMPORTED] = (jnp.abs(net) > 1e-12 * gross)[system.infected].any()
    return Rest(state, faults)
