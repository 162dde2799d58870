"""The matrices F and V at a disease-free state, and the spectral radius of F V^-1."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, ScalarLike

from hbvjax.analysis.limits import limiting_jacobian
from hbvjax.analysis.memory.infections import delayed_infections, may_delay_infections
from hbvjax.analysis.system import System, Vector
from hbvjax.common.linear_algebra import Square
from hbvjax.model.flows import Infection

from .faults import Fault
from .perron import spectral_radius

_MOST_UNROLLED = 6
_Pair: TypeAlias = tuple[Array, Array]


class InfectionMatrices(NamedTuple):
    new: Float[Array, "*times infected infected"]
    transitions: Float[Array, "*times infected infected"]
    exists: Bool[Array, "*times"]


def linearised_infection(
    system: System, state: Vector, t: ScalarLike | None = None
) -> InfectionMatrices:
    infected, counts_delayed = system.infected, may_delay_infections(system)

    def rates(values: Array) -> Array:
        y = jnp.asarray(state).at[infected].set(values)
        new = system.new_infections(y, t)
        new += delayed_infections(system, y) if counts_delayed else 0.0
        return jnp.concatenate([new, system.rate(y, t)[infected]])

    limit = limiting_jacobian(rates, jnp.zeros(len(infected)), system.scales(state)[infected])
    new, whole = jnp.split(limit.jacobian, 2)
    return InfectionMatrices(new, new - whole, limit.exists.all())


def _eliminated(matrix: Square) -> tuple[Square, Float[Array, " n"]]:
    """Invert a matrix by Gauss-Jordan elimination, and return the pivots too.

    For a matrix with the signs of V it needs no exchange of rows. Each entry is then accurate
    whatever the units, and the pivots are all positive exactly when everyone leaves in the end.
    """
    size = len(matrix)

    def eliminate(k: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        (work, pivots), unit = carried, jnp.arange(size) == k
        pivot, column = work[k, k], work[:, k]
        row = jnp.where(unit, 1.0, work[k]) / pivot
        others = jnp.where(unit, 0.0, work) - column[:, None] * row
        return jnp.where(unit[:, None], row, others), jnp.where(unit, pivot, pivots)

    first = (matrix, jnp.zeros(size))
    return jax.lax.fori_loop(0, size, eliminate, first, unroll=size <= _MOST_UNROLLED)


@jax.custom_jvp
def _sojourn(transitions: Square) -> tuple[Square, Float[Array, " n"]]:
    return _eliminated(transitions)


@_sojourn.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[_Pair, _Pair]:
    times, pivots = _sojourn(*primals)
    return (times, pivots), (-times @ tangents[0] @ times, jnp.zeros_like(pivots))


def states_at_infection(system: System) -> np.ndarray:
    """Which of the infected compartments new infections can enter."""
    structure = system.structure
    entered = structure.mask(f.target for f in structure.flows if isinstance(f, Infection))
    return np.flatnonzero(
        entered[system.infected] | (entered.any() and may_delay_infections(system))
    )


def next_generation_radius(
    new: Square, transitions: Square, entered: np.ndarray
) -> tuple[Float[Array, ""], dict[Fault, Bool[Array, ""]]]:
    sojourn, pivots = _sojourn(transitions)
    signed = new[entered] @ sojourn[:, entered]
    unsigned = jax.lax.stop_gradient(jnp.abs(new[entered]) @ jnp.abs(sojourn[:, entered]))
    # A negative entry that is rounding, or that no chain of infection passes, changes nothing.
    value, bound = jax.vmap(spectral_radius)(jnp.stack([signed, unsigned]))
    rounding = 1e-13 * jnp.abs(jnp.diag(transitions)) + 1e-15 * jnp.abs(jnp.diag(new))
    first_bad = jnp.argmin(pivots > rounding)
    return value, {
        Fault.NO_WAY_OUT: ~(jnp.abs(pivots) > rounding)[first_bad],
        Fault.GROWS_WITHOUT_INFECTION: (pivots < -rounding)[first_bad],
        Fault.NEGATIVE: ~(jnp.abs(value - bound) <= 1e-6 * (1 + bound)),
    }
