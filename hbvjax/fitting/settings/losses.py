"""Observation models: how the data of a series come about, given the model's value for it.

Arrays have a row for each observed series and a column for each time.
"""

import abc
import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy  # it imports its parts when they are first used
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float, PyTree

from hbvjax.common.arrays import AnyArray, library_for

SeriesGrid: TypeAlias = Float[AnyArray, "series times"]
Noise: TypeAlias = Float[AnyArray, "series 1"]

FLOOR = 1e-100


class Observed(NamedTuple):
    """The data as grids, with their weights.

    A blank has weight 0 and a harmless value. Each row's sigma is the noise times `sigmas`.
    A value at or under `below`, or at or over `above`, is censored.
    """

    values: SeriesGrid
    weights: SeriesGrid
    trials: SeriesGrid
    sigmas: SeriesGrid
    below: SeriesGrid | None = None
    above: SeriesGrid | None = None


class Loss(eqx.Module):
    """The base of distributions of the data, as a fit, its residuals and its draws need them."""

    is_likelihood: ClassVar[bool] = True

    @abc.abstractmethod
    def terms(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        """Return the negative log-likelihood of each point."""

    @abc.abstractmethod
    def information(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        """Return the Fisher information of each point about its mean."""

    @abc.abstractmethod
    def estimate_noise(self, mean: SeriesGrid, data: Observed) -> Noise:
        """Return the noise parameter that fits best at these means."""

    @abc.abstractmethod
    def draw(
        self, random: np.random.Generator, mean: np.ndarray, data: Observed, noise: np.ndarray
    ) -> np.ndarray:
        """Data as they could have come about at these means."""

    @abc.abstractmethod
    def standardised(self, mean: np.ndarray, data: Observed, noise: np.ndarray) -> np.ndarray:
        """Return the data less the model, in standard deviations of the noise."""


class ObservationModel(Loss):
    """The distribution of one series. Other code asks these attributes, and never for its name."""

    noise_name: ClassVar[str | None] = None
    is_of_counts: ClassVar[bool] = False
    needs_trials: ClassVar[bool] = False
    takes_sigmas: ClassVar[bool] = False  # a sigma for each row, from a column or a formula
    is_normal: ClassVar[bool] = False  # so that a model of zero can give any value
    has_rows: ClassVar[bool] = True  # its terms belong to rows of data, which can be drawn anew
    if_overdispersed: ClassVar[str] = "Leave `noise` out, so that it is estimated."

    @abc.abstractmethod
    def quantile(
        self, share: np.ndarray, mean: np.ndarray, data: Observed, noise: np.ndarray
    ) -> np.ndarray:
        """Return the value below which this share of what `draw` gives would lie."""

    @abc.abstractmethod
    def refuses(self, values: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, str]:
        """Mark the values that cannot occur, and give the remedy."""

    def central_noise(self, mean: SeriesGrid, data: Observed) -> Noise:
        """Return a noise parameter within a factor of e^10 of the best, even for censored data."""
        return self.estimate_noise(mean, data)

    def kurtosis(self, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return the excess kurtosis of the standardised residuals, roughly."""
        return 1 / mean if self.is_of_counts else np.zeros(1)

    def widened(self, noise: np.ndarray, factor: float) -> np.ndarray:
        """Return the noise parameter that accounts for so many times the variance."""
        return noise * np.sqrt(factor)


def _deviation(
    residuals: SeriesGrid, weights: SeriesGrid, size: SeriesGrid | float, axis: int | None
) -> Noise:
    squares = (weights * (residuals**2 + (1e-10 * size) ** 2 + FLOOR)).sum(axis, keepdims=True)
    return jnp.sqrt(squares / weights.sum(axis, keepdims=True))


def _normal(residuals: SeriesGrid, sigma: Noise) -> SeriesGrid:
    return 0.5 * (residuals / sigma) ** 2 + jnp.log(sigma) + 0.5 * math.log(2 * math.pi)


def _count_log(count: SeriesGrid, mean: SeriesGrid) -> SeriesGrid:
    """Compute count * log(mean), with a value and a gradient of 0 at a count of 0."""
    return count * jnp.log(jnp.where(count > 0, jnp.maximum(mean, FLOOR), 1.0))


def _size(mean: SeriesGrid) -> SeriesGrid:
    return jnp.where(mean >= 0, mean, -mean)  # jnp.abs would have no slope at 0


def _not_counts(values: np.ndarray) -> np.ndarray:
    return (values < 0) | (values != np.round(values))


class _Normal(ObservationModel):
    noise_name = "sigma"
    is_normal = True

    def information(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        return (noise * data.sigmas) ** -2

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, data: Observed, noise: np.ndarray
    ) -> np.ndarray:
        weights = np.where(data.weights > 0, data.weights, 1.0)
        return random.normal(mean, noise * data.sigmas / np.sqrt(weights))

    def quantile(
        self, share: np.ndarray, mean: np.ndarray, data: Observed, noise: np.ndarray
    ) -> np.ndarray:
        return mean + scipy.special.ndtri(share) * noise * data.sigmas / np.sqrt(data.weights)

    def refuses(self, values: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, str]:
        return np.zeros(values.shape, bool), ""


class Gaussian(_Normal):
    takes_sigmas = True

    def terms(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        return _normal(mean - data.values, noise * data.sigmas)

    def estimate_noise(self, mean: SeriesGrid, data: Observed) -> Noise:
        return _deviation(mean - data.values, data.weights, data.values, 1)

    def standardised(self, mean: np.ndarray, data: Observed, noise: np.ndarray) -> np.ndarray:
        return (np.asarray(data.values) - mean) / (noise * data.sigmas)


class Squares(_Normal):
    """Least squares, searched as the Gaussian likelihood with one sigma, which has its minimum."""

    is_likelihood = False

    def estimate_noise(self, mean: SeriesGrid, data: Observed) -> Noise:
        points = (data.weights > 0).sum()
        pooled = _deviation(mean - data.values, data.weights, data.values, None)
        return jnp.broadcast_to(pooled * jnp.sqrt(data.weights.sum() / points), (len(mean), 1))

    def terms(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        # A weight divides its point's variance, so the scale of the weights does not matter.
        weights = jnp.where(data.weights > 0, data.weights, 1.0)
        return _normal((mean - data.values) * jnp.sqrt(weights), noise) / weights

    def standardised(self, mean: np.ndarray, data: Observed, noise: np.ndarray) -> np.ndarray:
        return (np.asarray(data.values) - mean) * np.sqrt(data.weights) / noise


class Integral(Squares):
    """The integral of the squared error, as a weighted sum over the nodes of a quadrature."""

    has_rows = False


class LogNormal(ObservationModel):
    """Log-normal noise. The model gives the median, and sigma is that of the logarithm."""

    noise_name = "sigma"
    takes_sigmas = True

    def residuals(self, mean: SeriesGrid, data: Observed) -> SeriesGrid:
        return jnp.log(jnp.maximum(mean, FLOOR) / data.values)

    def terms(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        return _normal(self.residuals(mean, data), noise * data.sigmas) + jnp.log(data.values)

    def information(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        return jnp.where(mean > FLOOR, (noise * data.sigmas * jnp.maximum(mean, FLOOR)) ** -2, 0.0)

    def estimate_noise(self, mean: SeriesGrid, data: Observed) -> Noise:
        return _deviation(self.residuals(mean, data), data.weights, 1.0, 1)

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, data: Observed, noise: np.ndarray
    ) -> np.ndarray:
        return np.maximum(mean, FLOOR) * np.exp(
            noise * data.sigmas * random.normal(size=mean.shape)
        )

    def quantile(
        self, share: np.ndarray, mean: np.ndarray, data: Observed, noise: np.ndarray
    ) -> np.ndarray:
        return np.maximum(mean, FLOOR) * np.exp(noise * data.sigmas * scipy.special.ndtri(share))

    def refuses(self, values: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, str]:
        return values <= 0, "it needs values above zero. Use a count or the gaussian loss"

    def standardised(self, mean: np.ndarray, data: Observed, noise: np.ndarray) -> np.ndarray:
        return np.log(np.asarray(data.values) / np.maximum(mean, FLOOR)) / (noise * data.sigmas)


class _Counts(ObservationModel):
    """Counts, whose variance gives their information and their Pearson residuals."""

    is_of_counts = True

    @abc.abstractmethod
    def variance(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid: ...

    def information(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        return 1 / jnp.maximum(self.variance(mean, data, noise), 1e-12)

    def estimate_noise(self, mean: SeriesGrid, data: Observed) -> Noise:
        return jnp.ones((len(mean), 1))

    def standardised(self, mean: np.ndarray, data: Observed, noise: np.ndarray) -> np.ndarray:
        variance = np.maximum(self.variance(mean, data, noise), 1e-12)
        return (np.asarray(data.values) - mean) / np.sqrt(variance)

    def refuses(self, values: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, str]:
        remedy = (
            "counts are whole numbers of 0 or more. For rates, use the gaussian or lognormal loss"
        )
        return _not_counts(values), remedy


class Poisson(_Counts):
    if_overdispersed = "Use the negative_binomial loss."

    def terms(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        return _size(mean) - _count_log(data.values, mean) + gammaln(data.values + 1)

    def variance(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        return mean

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, data: Observed, noise: np.ndarray
    ) -> np.ndarray:
        return random.poisson(np.maximum(mean, 0))

    def quantile(
        self, share: np.ndarray, mean: np.ndarray, data: Observed, noise: np.ndarray
    ) -> np.ndarray:
        return scipy.stats.poisson.ppf(share, np.maximum(mean, 0))


class NegativeBinomial(_Counts):
    """Negative binomial counts, whose variance is mean + mean^2 / size."""

    noise_name = "size"

    def kurtosis(self, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return 1 / mean + 6 / noise

    def widened(self, noise: np.ndarray, factor: float) -> np.ndarray:
        return noise * (1 / factor)

    def terms(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        count, size = data.values, noise
        ways = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
        excess = (count + size) * jnp.log1p(_size(mean) / size)
        return excess - ways - _count_log(count, mean / size)

    def variance(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        return mean + mean**2 / noise

    def central_noise(self, mean: SeriesGrid, data: Observed) -> Noise:
        return jnp.full((len(mean), 1), math.exp(4))

    def estimate_noise(self, mean: SeriesGrid, data: Observed) -> Noise:
        # At its optimum the size has no first-order effect, so it needs no gradient.
        mean, count = jax.lax.stop_gradient(_size(mean)), data.values

        def halve(step: Array, log_size: Noise) -> Noise:
            size = jnp.exp(log_size)
            slope = digamma(count + size) - digamma(size) - jnp.log1p(mean / size)
            total = (data.weights * (slope + (mean - count) / (size + mean))).sum(1, keepdims=True)
            return log_size + jnp.sign(total) * 5 * 0.5**step

        return jnp.exp(jax.lax.fori_loop(0, 24, halve, jnp.log(self.central_noise(mean, data))))

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, data: Observed, noise: np.ndarray
    ) -> np.ndarray:
        return random.negative_binomial(noise, noise / (noise + np.maximum(mean, 0)))

    def quantile(
        self, share: np.ndarray, mean: np.ndarray, data: Observed, noise: np.ndarray
    ) -> np.ndarray:
        return scipy.stats.nbinom.ppf(share, noise, noise / (noise + np.maximum(mean, 0)))


class Binomial(_Counts):
    """Binomial counts, whose mean is the number of trials times the model's probability."""

    needs_trials = True
    if_overdispersed = "If the samples are clustered, divide counts and trials by that factor."

    def terms(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        hits, misses, chance = data.values, data.trials - data.values, mean / data.trials
        ways = gammaln(data.trials + 1) - gammaln(hits + 1) - gammaln(misses + 1)
        chance = jnp.where(chance > 1, 1.0, jnp.where(chance < 0, 0.0, chance))
        return -ways - _count_log(hits, chance) - _count_log(misses, 1 - chance)

    def variance(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        return mean * (1 - mean / data.trials)

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, data: Observed, noise: np.ndarray
    ) -> np.ndarray:
        return random.binomial(data.trials.astype(int), np.clip(mean / data.trials, 0, 1))

    def quantile(
        self, share: np.ndarray, mean: np.ndarray, data: Observed, noise: np.ndarray
    ) -> np.ndarray:
        return scipy.stats.binom.ppf(share, data.trials, np.clip(mean / data.trials, 0, 1))

    def refuses(self, values: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, str]:
        bad = _not_counts(values) | _not_counts(trials) | (values > trials)
        return bad, "counts are whole numbers from 0 to a whole number of trials"


class BySeries(Loss):
    """A loss in which each series has its own observation model."""

    models: tuple[Loss, ...]

    def _by_row(self, *grids: PyTree) -> Iterator[tuple[Loss, PyTree]]:
        """Pair each model with its row of the grids. A grid of one row serves all."""
        for row, model in enumerate(self.models):
            own = slice(row, row + 1)
            yield model, jax.tree.map(lambda g, own=own: g if len(g) == 1 else g[own], grids)

    def _each(self, method: str, *grids: PyTree) -> SeriesGrid:
        rows = [getattr(model, method)(*own) for model, own in self._by_row(*grids)]
        return library_for(rows).concatenate(rows)

    def terms(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        return self._each("terms", mean, data, noise)

    def information(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        return self._each("information", mean, data, noise)

    def estimate_noise(self, mean: SeriesGrid, data: Observed) -> Noise:
        return self._each("estimate_noise", mean, data)

    def standardised(self, mean: np.ndarray, data: Observed, noise: np.ndarray) -> np.ndarray:
        return np.asarray(self._each("standardised", mean, data, noise))

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, data: Observed, noise: np.ndarray
    ) -> np.ndarray:
        rows = self._by_row(mean, data, noise)
        return np.concatenate([model.draw(random, *own) for model, own in rows])


LOSSES: dict[str, ObservationModel] = {
    "squares": Squares(),
    "integral": Integral(),
    "gaussian": Gaussian(),
    "lognormal": LogNormal(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "binomial": Binomial(),
}
