"""Upper bounds on each population's size, from samples of its rate of change."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hbvjax.expressions.arithmetic import Number
from hbvjax.runtime.time_limit import check_time
from hbvjax.structure.conserved import conserved_totals
from hbvjax.structure.derived import ModelStructure
from hbvjax.structure.table import Coefficients

_SAMPLES = 512
_BEYOND = np.array([1 + 1e-6, 2, 1e3, 1e6])


class Bound(NamedTuple):
    size: float | None
    message: str


def typical_sizes(structure: ModelStructure, y: np.ndarray) -> Float[np.ndarray, " populations"]:
    sizes = structure.sizes @ y
    return np.where(sizes > 0, sizes, 1.0)


def compositions(structure: ModelStructure, weights: np.ndarray) -> np.ndarray:
    """Normalise weights into states in which every population has the size 1."""
    states = np.zeros_like(weights)
    for population in structure.populations:
        members = structure.mask(population.with_total) & structure.is_coupled
        # A total's own weight stands for the people who have no compartment.
        states[:, members] = weights[:, members] / weights[:, members].sum(1, keepdims=True)
        states[:, structure.mask([population.total])] = 1.0
    return states


class _GrowthSampler:
    """Samples one population's rate of change at a given size, with others within `limits`."""

    def __init__(
        self,
        structure: ModelStructure,
        values: Mapping[str, Number],
        index: int,
        limits: np.ndarray,
    ):
        random, count = np.random.default_rng(0), len(structure.compartments)
        weights = np.vstack([random.gamma(0.3, size=(_SAMPLES, count)), np.eye(count)]) + 1e-12
        self._shares = compositions(structure, weights)
        # The extremes matter most: a population all in one class, and another full or empty.
        for members in structure.sizes > 0:
            own = np.where(members, weights, 0.0)
            vertex = (own == own.max(1, keepdims=True))[::2]
            self._shares[::2] = np.where(members, vertex, self._shares[::2])
        self._shares[self._shares < 1e-11] = 0
        filled = (3 * random.uniform(size=(len(weights), len(limits))) - 1).clip(1e-30, 1)
        self._others = (filled * limits) @ structure.membership
        self._own, self._table, self._values = structure.membership[index], structure.table, values
        self._net = np.asarray(self._table.coefficients(values).net[count + index])

    def gain(self, size: float) -> np.ndarray:
        check_time()
        states, used = self._shares * np.where(self._own, size, self._others), self._net != 0
        with np.errstate(all="ignore"):
            terms = np.asarray(self._table.drivers(self._values, states))[:, used] * self._net[used]
            gain = terms.sum(1)
            return np.where(np.abs(gain) <= 1e-13 * np.abs(terms).sum(1), 0.0, gain)

    def falls_beyond(self, size: float) -> bool:
        return all((self.gain(size * factor) <= 0).all() for factor in _BEYOND)

    def is_least(self, size: float) -> bool:
        return self.falls_beyond(size) and not self.falls_beyond(0.99 * size)


def _bound(sampler: _GrowthSampler, typical: float, initial: float) -> Bound:
    gain, doubled, births = (
        sampler.gain(typical),
        sampler.gain(2 * typical),
        sampler.gain(1e-15 * typical).max(),
    )
    if gain.max() > 0 and np.allclose(sampler.gain(2.0**40 * typical), 2.0**40 * gain, 1e-9, 0):
        rates = gain / typical
        message = (
            "Every flow scales with the population, so the total has no bound: it changes by "
            f"{rates.min():.3g} to {rates.max():.3g} per head, depending on the state."
        )
        return Bound(None, message)
    decay = min((births - gain).min() / typical, (births - doubled).min() / (2 * typical))
    has_births = births > 1e-9 * np.abs(gain).max()
    if has_births and decay * typical > 1e-12 * births and sampler.is_least(births / decay):
        message = (
            f"dN/dt <= {births:.6g} - {decay:.6g} N at every sampled state, so the total ends "
            f"at or below {births / decay:.6g}."
        )
        return Bound(float(births / decay), message)
    if all((sampler.gain(factor * typical) <= 0).all() for factor in np.logspace(-9, 3, 13)):
        return Bound(initial, f"The total never grows, so it stays at or below {initial:.6g}.")
    low, high = 1e-9 * typical, 1e15 * typical
    if not sampler.falls_beyond(high):
        return Bound(None, "No bound of the form dN/dt <= a - b N holds at the sampled states.")
    for _ in range(32):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if sampler.falls_beyond(middle) else (middle, high)
    size = float(high * _BEYOND[0])
    message = (
        f"dN/dt <= 0 at every sampled state above {size:.4g}, so the total ends at or below that."
    )
    return Bound(size, message)


def _conserved(
    structure: ModelStructure, table: Coefficients, index: int, initial: np.ndarray
) -> Bound | None:
    """Return a population's size if it is conserved, alone or with its counters."""
    own = structure.sizes[index] > 0
    for members in (own, structure.mask(structure.populations[index].compartments)):
        totals = conserved_totals(members, table)
        if np.allclose(members @ np.linalg.pinv(totals) @ totals, members, atol=1e-9):
            size = float(members @ initial)
            return Bound(size, f"The total is conserved, at {size:.6g}.")
    return None


def population_bounds(
    structure: ModelStructure, values: Mapping[str, Number], initial: np.ndarray, usual: np.ndarray
) -> list[Bound]:
    """Bound each population: hosts first, since virions are bounded only if they are."""
    typical, first = typical_sizes(structure, usual), structure.sizes @ initial
    table = structure.in_lowest_terms.coefficients(values)
    bounds = [_conserved(structure, table, index, initial) for index in range(len(typical))]
    order = np.argsort(~structure.hosts, kind="stable")
    for index in [*order, *order] if len(order) > 1 else order:
        if (known := bounds[index]) and known.size is not None:
            continue
        # A bound must not rest on a guess at another population's size.
        tried = []
        for guess in (1e6, 1e12)[: len(order)]:
            limits = [
                b.size if b and b.size is not None else guess * t
                for b, t in zip(bounds, typical, strict=True)
            ]
            sampler = _GrowthSampler(structure, values, index, np.array(limits))
            tried.append(_bound(sampler, typical[index], float(first[index])))
        sizes = np.array([one.size for one in tried], float)
        if tried[0].message == tried[-1].message or np.ptp(sizes) <= 0.01 * sizes[-1]:
            bounds[index] = tried[-1]
        else:
            bounds[index] = Bound(None, "No bound was found.")
    return [bound for bound in bounds if bound]
