"""The equations of an equilibrium, in a form that Newton's method solves from far away.

Each compartment's gains equal its losses. In the logarithm of their ratio, against the logarithms
of the compartments, that is nearly linear, has no unit, and has no root where a class is empty.
"""

import functools
from types import ModuleType

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hbvjax.analysis.memory.totals import returned_by_delays
from hbvjax.analysis.system import System, Vector
from hbvjax.common.arrays import AnyArray
from hbvjax.structure.kind import delays_of
from hbvjax.structure.tracing import symbol_values

_SPARSE = 30  # entries of the table for each that is not zero, above which sums beat products
_TINY = 1e-150  # so that a class with no gain and no loss is in balance


def _parts(values: AnyArray, library: ModuleType) -> tuple[AnyArray, AnyArray]:
    return library.where(values > 0, values, 0.0), library.where(values > 0, 0.0, -values)


class GainsAndLosses:
    """Each compartment's gains and its losses, as a function of the state."""

    def __init__(self, system: System, library: ModuleType):
        self._system, self._library = system, library
        self._values = symbol_values(system.model)
        net, count = (
            system.structure.table.coefficients(self._values, library).net,
            len(system.initial),
        )
        self._net, (rows, columns) = net[:count], system.structure.table.cells
        self._cells = rows[rows < count], columns[rows < count]
        self._growing = net[count + system.structure.scalings.hosts].T

    def __call__(self, y: Float[AnyArray, "*batch state"]) -> tuple[AnyArray, AnyArray]:
        structure, library = self._system.structure, self._library
        drivers = structure.table.drivers(self._values, y, library)
        gains, losses = self._summed(drivers)
        growth = self._system.per_head(drivers @ self._growing, y, library)
        diluted, enriched = _parts(y * (growth @ structure.scalings.members), library)
        return gains + enriched, losses + diluted

    def _summed(self, drivers: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Sum each row's positive terms, and its negative ones."""
        rows, columns = self._cells
        if self._library is jnp and self._net.size > _SPARSE * len(rows):
            parts = _parts(self._net[rows, columns] * drivers[..., columns], jnp)
            nothing = jnp.zeros((*drivers.shape[:-1], len(self._net)))
            return nothing.at[..., rows].add(parts[0]), nothing.at[..., rows].add(parts[1])
        positive, negative = _parts(drivers, self._library)
        adding, taking = self._by_sign
        return positive @ adding + negative @ taking, positive @ taking + negative @ adding

    @functools.cached_property
    def _by_sign(self) -> tuple[AnyArray, AnyArray]:
        return _parts(self._net.T, self._library)


def imbalance(
    system: System,
    conserved: Float[AnyArray, "totals state"],
    free: Bool[AnyArray, " state"],
    y: Vector,
) -> Float[Array, " state"]:
    """Evaluate a residual that is zero at an equilibrium with the initial state's totals.

    A total that is too small adds to the gains of its members. Their true rates sum to zero, so no
    state can balance that addition unless it vanishes.
    """
    gains, losses = GainsAndLosses(system, jnp)(y)
    added, taken = _parts(conserved, jnp)
    due, held = added @ system.initial + taken @ y, taken @ system.initial + added @ y
    if len(conserved) and delays_of(system.model):
        gained, lost = _parts(conserved @ returned_by_delays(system, y), jnp)
        due, held = due + gained, held + lost
    short = jnp.log((due + _TINY) / (held + _TINY))
    pull = y * ((short / (jnp.abs(conserved) @ y + _TINY)) @ conserved)
    return jnp.where(free, jnp.log(gains + _TINY) - jnp.log(losses + _TINY) + pull, 0.0)
