"""An equilibrium and its local stability."""

import functools
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array, Float

from hbvjax.analysis.system import Matrix, System, Vector, conserved_projector, system_of
from hbvjax.analysis.threshold.reproduction import checked_threshold
from hbvjax.common.arrays import SomeArray
from hbvjax.common.errors import ComputationError
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.model import Model

from .hurwitz import MAX_ORDER, RouthHurwitz, routh_hurwitz


@dataclass(frozen=True)
class Equilibrium(Tabular):
    """A resting state. Each conserved total has a zero eigenvalue, which is left out.

    With `proportions`, the population changes at the rate `growth`, and `state` sums to 1.
    """

    state: dict[str, float]
    eigenvalues: np.ndarray
    stable: bool
    proportions: bool
    growth: float
    _jacobian: np.ndarray = field(repr=False)
    _counts: np.ndarray = field(repr=False)

    @functools.cached_property
    def routh_hurwitz(self) -> RouthHurwitz | None:
        """The conditions at this state, or None above 16 dimensions."""
        return routh_hurwitz(self._jacobian) if len(self._jacobian) <= MAX_ORDER else None

    def to_frame(self) -> Frame:
        return frame({"compartment": list(self.state), "value": list(self.state.values())})


@jax.jit
def prepared(model: Model) -> tuple[System, Matrix]:
    system = system_of(model)
    return system, conserved_projector(system)


@jax.jit
def linearised(system: System, y: Vector) -> tuple[Matrix, Float[Array, ""]]:
    return jax.jacfwd(system.rate)(y), system.growth(y)


def counts_of(state: Equilibrium) -> np.ndarray:
    """The state in the model's own units, even where it is reported as proportions."""
    return state._counts


def reduced_jacobian(state: Equilibrium) -> np.ndarray:
    """The Jacobian in the basis of `free_directions`."""
    return state._jacobian


def free_directions(conserved: Matrix) -> np.ndarray:
    """An orthonormal basis of the directions in which the state can move."""
    weights, directions = np.linalg.eigh(np.asarray(conserved))
    return directions[:, weights < 0.5] if weights.max() > 0.5 else np.eye(len(weights))


def is_growing(growth: SomeArray, jacobian: SomeArray) -> SomeArray:
    return abs(growth) > 1e-10 * abs(jacobian).max()


def describe(system: System, conserved: Matrix, y: np.ndarray) -> Equilibrium:
    jacobian, growth = jax.device_get(linearised(system, y))
    if not np.isfinite(jacobian).all():
        raise ComputationError("The model is not differentiable at an equilibrium.")
    basis, sick = free_directions(conserved), system.infected
    reduced = basis.T @ jacobian @ basis
    eigenvalues = np.sort_complex(np.linalg.eigvals(reduced))[::-1]
    zero, leading = 1e-11 * np.abs(jacobian).max(), eigenvalues.real.max(initial=-np.inf)
    stable = leading < -zero
    if not y[sick].any():
        # A closed SIR model rests anywhere on a line, so only the infected need to decay.
        invasion = np.linalg.eigvals(jacobian[np.ix_(sick, sick)]).real.max()
        stable = leading <= zero and invasion < -zero
    proportions = bool(is_growing(growth, jacobian))
    values = y / y.sum() if proportions else y
    state = dict(zip(system.model.compartments, map(float, values), strict=True))
    rate = float(growth) * proportions
    return Equilibrium(state, eigenvalues, bool(stable), proportions, rate, reduced, y)


def disease_free(model: Model) -> Equilibrium:
    """Where the infection-free system settles, with the infected put back among the susceptible.

    Args:
        model: A model that does not change in time.

    Returns:
        The `state`, with its `eigenvalues`, `stable` and `routh_hurwitz`.
    """
    state = np.asarray(checked_threshold(model).state)
    system, conserved = prepared(model)
    return describe(system, conserved, state)
