"""The parameters of a population, and the coordinates in which they are estimated.

A patient's *coordinates* are the free parameters, each through its link, and then the logarithm of
each level of noise. Those that vary are

    typical + factor @ eta,    eta ~ N(0, I),

where `factor` is the Cholesky factor of the random effects' covariance. Its entries are estimated
as they stand, since the likelihood is smooth in them even where a standard deviation is zero.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hbvjax.common.arrays import AnyArray, SomeArray, library_for
from hbvjax.fitting.settings.checked import FitSettings
from hbvjax.fitting.settings.effects import LINKS, Link

LEAST_SPREAD = 1e-4  # of a random effect's scale
_FLAT = 1e-4  # in each parameter's scale: the information of a direction that has none
_LOG_RANGE = 250.0  # within which a logarithm's bound is kept, so that it is finite


class Population(NamedTuple):
    typical: Float[AnyArray, "*many coordinates"]
    factor: Float[AnyArray, "*many effects effects"]


class Hierarchy:
    """Which coordinates vary, and how a `Population` is written as one vector."""

    def __init__(self, settings: FitSettings):
        self.free = dict(settings.free)
        boxes = self.free.values()
        self.links: list[Link] = [
            LINKS[box.varies or ("lognormal" if box.log else "normal")] for box in boxes
        ]
        self.effects = list(settings.effects)
        self.noise = settings.estimated_noise
        self.size = len(self.free) + len(self.noise)
        self.varying: Int[np.ndarray, " effects"] = np.flatnonzero([bool(b.varies) for b in boxes])
        self.shared: Int[np.ndarray, " shared"] = np.setdiff1d(range(self.size), self.varying)
        together = np.eye(len(self.effects), dtype=bool)
        for group in settings.correlated:
            together |= np.outer(*[np.isin(self.effects, group)] * 2)
        self.together: Bool[np.ndarray, "effects effects"] = together
        self.entries = np.nonzero(np.tril(together))  # those of the factor that are estimated

    def coordinates(self, values: SomeArray) -> SomeArray:
        """Take the free parameters, along the last axis, through their links."""
        each = [link.apply(values[..., i]) for i, link in enumerate(self.links)]
        return library_for(values).stack(each, axis=-1)

    def values(self, coordinates: SomeArray) -> SomeArray:
        """Return the free parameters, without the noise."""
        each = [link.invert(coordinates[..., i]) for i, link in enumerate(self.links)]
        return library_for(coordinates).stack(each, axis=-1)

    def slopes(self, coordinates: np.ndarray) -> Float[np.ndarray, " free"]:
        """Return the derivative of each free parameter in its coordinate."""
        values = self.values(coordinates)
        lower, upper = np.array([(link.lower, link.upper) for link in self.links]).T
        above, below = np.where(lower > -np.inf, values, 1), np.where(upper < np.inf, 1 - values, 1)
        return above * below

    @property
    def bounds(self) -> Float[np.ndarray, "2 coordinates"]:
        stated = np.array([(box.lower, box.upper) for box in self.free.values()], float).T
        with np.errstate(divide="ignore"):
            ends = self.coordinates(stated)
        ends = np.where(self._is_linear, ends, ends.clip(-_LOG_RANGE, _LOG_RANGE))
        return np.hstack([ends, np.tile([[-_LOG_RANGE], [_LOG_RANGE]], len(self.noise))])

    @property
    def _is_linear(self) -> Bool[np.ndarray, " free"]:
        return np.array([link is LINKS["normal"] for link in self.links])

    def scales(self, typical: np.ndarray) -> Float[np.ndarray, " coordinates"]:
        """Return a change in each coordinate that is large, but not absurd."""
        lower, upper = self.bounds[:, : len(self.free)]
        width = np.where(np.isinf(upper), 4.0, upper - lower)
        size = np.maximum(np.abs(typical[: len(self.free)]), 1e-6 * width)
        linear = np.where((lower < 0) & (upper > 0), width / 4, np.sqrt(size * width) / 2)
        return np.append(np.where(self._is_linear, linear, 1.0), np.ones(len(self.noise)))

    def vector(self, population: Population) -> Float[np.ndarray, " parameters"]:
        return np.append(population.typical, population.factor[self.entries])

    def population(self, vector: Float[AnyArray, "*many parameters"]) -> Population:
        count = len(self.effects)
        places = np.eye(count * count)[np.ravel_multi_index(self.entries, (count, count))]
        factor = (vector[..., self.size :] @ places).reshape(*vector.shape[:-1], count, count)
        return Population(vector[..., : self.size], factor)

    def vector_scales(self, typical: np.ndarray) -> Float[np.ndarray, " parameters"]:
        scales = self.scales(typical)
        return np.append(scales, scales[self.varying][self.entries[0]])

    def vector_bounds(self, typical: np.ndarray) -> Float[np.ndarray, "2 parameters"]:
        least = LEAST_SPREAD * self.vector_scales(typical)[self.size :]
        lower = np.where(self.entries[0] == self.entries[1], least, -np.inf)
        return np.hstack([self.bounds, [lower, np.full(len(lower), np.inf)]])

    def covariance(self, vector: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Invert the information. What is on a bound counts as known, and what is flat as not."""
        scales, (lower, upper) = self.vector_scales(vector), self.vector_bounds(vector)
        is_free, sizes = (lower < vector) & (vector < upper), np.outer(scales, scales)
        scaled = np.where(np.outer(is_free, is_free), information * sizes, 0.0)
        values, vectors = np.linalg.eigh(scaled + np.diag(~is_free))
        return vectors / np.maximum(values, _FLAT) @ vectors.T * sizes

    def individuals(
        self, population: Population, eta: Float[AnyArray, "*many effects"]
    ) -> Float[AnyArray, "*many coordinates"]:
        """Return the coordinates of patients with these standardised effects."""
        return population.typical + eta @ population.factor.T @ np.eye(self.size)[self.varying]

    def standardised(self, population: Population, individuals: np.ndarray) -> np.ndarray:
        """Undo `individuals`."""
        effects = (individuals - population.typical)[..., self.varying]
        return effects @ np.linalg.inv(population.factor).T


def inverse_root(precision: Float[AnyArray, "*many n n"]) -> Float[AnyArray, "*many n n"]:
    """Return the upper triangular W with W W' = precision^-1, for a precision of at least I.

    It is Gram-Schmidt, which serves NumPy and JAX alike and never fails for one matrix of many.
    """
    xp, size = library_for(precision), precision.shape[-1]
    root = xp.zeros_like(precision)
    for place, unit in enumerate(np.eye(size)):
        column = unit - matvec(root, matvec(root.mT, precision[..., place]))
        length = xp.sqrt(xp.maximum((column * matvec(precision, column)).sum(-1), 1.0))
        root = root + (column / length[..., None])[..., None] * unit
    return root


def matvec(matrices: AnyArray, vectors: AnyArray) -> Any:  # an array of JAX if either is
    return (matrices @ vectors[..., None])[..., 0]


def log_determinant(triangular: SomeArray) -> SomeArray:
    xp = library_for(triangular)
    return xp.log(xp.diagonal(triangular, axis1=-2, axis2=-1)).sum(-1)
