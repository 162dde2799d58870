"""The disease-free state: where the infection-free system settles from the initial population."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hbvjax.analysis.memory.totals import returned_by_delays
from hbvjax.analysis.system import NetAndGross, System, Vector, value_and_jacobian
from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import require_known
from hbvjax.common.linear_algebra import solve_linear
from hbvjax.structure.kind import delays_of
from hbvjax.structure.tracing import symbol_values

from .faults import Fault
from .pseudo_transient import Field, FieldOf, pseudo_transient_continuation, with_derivatives

PRECISION = 1e-14
_STATED_PRECISION = 1e-5  # people type a state to a few digits


class DiseaseFreeState(NamedTuple):
    state: Vector
    faults: dict[Fault, Bool[Array, ""]]
    negative: Bool[Array, " state"]  # the compartments that it puts, or would put, below zero


def field_without_infection(system: System, library: ModuleType = jnp) -> Field:
    table, values = system.structure.table_without_infection, symbol_values(system.model)
    net, gross = table.coefficients(values, library)

    def field(y: Vector) -> NetAndGross:
        drivers = table.drivers(values, y, library)
        return system.balance(NetAndGross(net @ drivers, gross @ library.abs(drivers)), y, library)

    return field


def infection_free_start(system: System, library: ModuleType = jnp) -> Vector:
    """Return the initial state with the infected moved back to where they came from."""
    structure, initial = system.structure, system.initial
    shares = structure.origins * (initial + 1e-14 * system.scales(initial, library))
    shares = shares / library.where(structure.origins.any(1), shares.sum(1), 1.0)[:, None]
    return library.where(structure.is_infected, 0.0, initial) + initial @ shares


def _stated(system: System) -> Vector | None:
    stated, names = system.model.disease_free(), system.model.compartments
    if stated is None:
        return None
    for name in stated:
        require_known(name, names, "compartment")
    return jnp.array([stated.get(name, 0.0) for name in names], float)


def below_zero(system: System, states: Float[AnyArray, "*times state"]) -> Bool[Array, " state"]:
    """Mark the hosts' classes that are negative in any of these states, beyond rounding."""
    structure, states = system.structure, jnp.atleast_2d(jax.lax.stop_gradient(states))
    are_hosts = structure.membership[structure.hosts].any(0) & structure.is_coupled
    return are_hosts & (states < -1e-8 * jax.lax.stop_gradient(system).scales(states)).any(0)


def _dies_out(system: System, start: Vector, steady: Vector) -> Bool[Array, ""]:
    structure = system.structure
    living = structure.membership & structure.is_coupled & ~structure.is_infected
    gone = (living @ steady <= 0) & (living @ start > 0) & structure.hosts
    is_outgrown = (living & (system.scaled @ structure.scalings.members)).any(1)
    return (gone.any() & (gone | ~structure.hosts).all()) | (gone & is_outgrown).any()


def infection_free_equilibrium(
    system: System, field_of: FieldOf, precision: float, moves: bool = True
) -> DiseaseFreeState:
    """Find the equilibrium of a field without infection, differentiably."""
    still = field_of(jax.lax.stop_gradient(system))
    stated = _stated(system)
    if stated is not None:
        net, gross = still(jax.lax.stop_gradient(stated))
        is_moving = (jnp.abs(net) > _STATED_PRECISION * gross)[system.uninfected].any()
        faults = {Fault.NOT_AN_EQUILIBRIUM: is_moving | stated[system.infected].any()}
        return DiseaseFreeState(stated, faults, below_zero(system, stated))
    start = infection_free_start(system)
    if not moves:
        return DiseaseFreeState(start, {}, jnp.zeros(len(start), bool))
    fixed, origin = jax.lax.stop_gradient((system, start))
    steady, settled = pseudo_transient_continuation(still, fixed, origin, precision)
    faults = {Fault.NEVER_SETTLES: ~settled, Fault.DIES_OUT: _dies_out(fixed, origin, steady)}
    # The continuation never steps below zero, and so stalls where an empty class still drains.
    is_empty = (steady <= 1e-9 * fixed.scales(origin)) & fixed.structure.is_coupled
    net, gross = still(jnp.where(is_empty, 0.0, steady))
    drains = ~settled & is_empty & (net < -1e-6 * gross)
    state = with_derivatives(field_of, system, start, steady)
    if delays_of(system.model):
        state = _with_delayed_returns(field_of, system, start, state)
        net, gross = still(jax.lax.stop_gradient(state))
        faults[Fault.NEVER_SETTLES] |= (jnp.abs(net) > 1e-6 * gross + 1e-30)[
            system.uninfected
        ].any()
    return DiseaseFreeState(state, faults, drains)


def _with_delayed_returns(
    field_of: FieldOf, system: System, start: Vector, steady: Vector
) -> Vector:
    """Move along a family of equilibria, to the one whose totals allow for those in a delay."""
    fixed = jax.lax.stop_gradient((system, start, steady))
    along = jax.jacfwd(lambda own: with_derivatives(field_of, fixed[0], own, fixed[2]))(fixed[1])
    scales = fixed[0].scales(fixed[2])
    along = jnp.where(jnp.abs(along) * scales > 1e-9 * scales[:, None], along, 0.0)

    def moved(y: Array) -> Array:
        return jnp.add(steady, along @ returned_by_delays(system, y, start))

    value, slopes = value_and_jacobian(moved, steady)
    return steady + solve_linear(jnp.eye(len(steady)) - slopes, value - steady)


def find_disease_free(system: System) -> DiseaseFreeState:
    still = field_without_infection(jax.lax.stop_gradient(system))
    moves = any(system.structure.rows_without_infection[i] for i in system.uninfected)
    state, faults, negative = infection_free_equilibrium(
        system, field_without_infection, PRECISION, moves or bool(delays_of(system.model))
    )
    # Where nothing settles, the initial state still shows whether cases are imported.
    unsettled = faults.get(Fault.NEVER_SETTLES, False)
    judged = jax.lax.stop_gradient(jnp.where(unsettled, infection_free_start(system), state))
    net, gross = still(judged)
    faults[Fault.NOT_FINITE] = ~jnp.isfinite(net[system.structure.is_coupled]).all()
    faults[Fault.IMPORTED] = (jnp.abs(net) > 1e-12 * gross)[system.infected].any()
    return DiseaseFreeState(state, faults, negative)
