"""Censored data: a value at or beyond its limit counts by the probability of that whole tail."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammainc, gammaincc, log_ndtr
from jaxtyping import Array

from .losses import (
    FLOOR,
    Binomial,
    Gaussian,
    LogNormal,
    Loss,
    NegativeBinomial,
    Noise,
    ObservationModel,
    Observed,
    Poisson,
    SeriesGrid,
)

_UNDERFLOW = 1e-200
_BELOW_ONE = 1 - 1e-15
_SIZE_STEP = 1e-3  # in the logarithm
_BISECTIONS, _NEWTON_STEPS = 6, 3


def sides(data: Observed) -> SeriesGrid:
    """Return -1 for each value that is censored below, 1 above, and 0 for the others."""
    if data.below is None or data.above is None:
        return np.zeros(np.shape(data.values), int)
    return (1 * (data.values >= data.above) - 1 * (data.values <= data.below)) * (data.weights > 0)


def within_limits(values: np.ndarray, data: Observed) -> np.ndarray:
    """Censor values, as the data would have been."""
    return values if data.below is None else np.clip(values, data.below, data.above)


def errors(mean: np.ndarray, data: Observed) -> np.ndarray:
    """Return the model less the data. It is 0 where both are beyond the same limit."""
    differences = mean - data.values
    return np.where(sides(data) * differences > 0, 0.0, differences)


@functools.singledispatch
def log_tail(
    model: ObservationModel, mean: Array, data: Observed, noise: Noise, side: Array
) -> Array:
    """Return log P(X <= value) where `side` is -1, and log P(X >= value) where it is 1."""
    raise NotImplementedError(model)


@log_tail.register
def _(model: Gaussian, mean: Array, data: Observed, noise: Noise, side: Array) -> Array:
    return log_ndtr(side * (mean - data.values) / (noise * data.sigmas))


@log_tail.register
def _(model: LogNormal, mean: Array, data: Observed, noise: Noise, side: Array) -> Array:
    return log_ndtr(side * model.residuals(mean, data) / (noise * data.sigmas))


def _log_or_mass(tail: Array, log_mass: SeriesGrid) -> Array:
    """Take the logarithm of a tail of counts. One that underflows is nearly all at its limit."""
    is_clear = tail > _UNDERFLOW
    return jnp.where(is_clear, jnp.log(jnp.where(is_clear, tail, 1.0)), log_mass)


def _beta_tail(count: SeriesGrid, other: SeriesGrid, chance: Array, side: Array) -> Array:
    """Return I(count, other; chance) above, and its complement at count + 1 below."""
    a, b = jnp.where(side > 0, count, other), jnp.where(side > 0, other, count + 1)
    x = jnp.clip(jnp.where(side > 0, chance, 1 - chance), FLOOR, _BELOW_ONE)
    return jnp.where(a > 0, betainc(jnp.where(a > 0, a, 1.0), b, x), 1.0)


@log_tail.register
def _(model: Poisson, mean: Array, data: Observed, noise: Noise, side: Array) -> Array:
    rate, count = jnp.maximum(mean, FLOOR), data.values
    upper = jnp.where(count > 0, gammainc(jnp.maximum(count, 1), rate), 1.0)
    tail = jnp.where(side > 0, upper, gammaincc(count + 1, rate))
    return _log_or_mass(tail, -model.terms(mean, data, noise))


@log_tail.register
def _(model: Binomial, mean: Array, data: Observed, noise: Noise, side: Array) -> Array:
    misses = data.trials - data.values + (side > 0)
    tail = _beta_tail(data.values, misses, mean / data.trials, side)
    return _log_or_mass(tail, -model.terms(mean, data, noise))


@log_tail.register
def _(model: NegativeBinomial, mean: Array, data: Observed, noise: Noise, side: Array) -> Array:
    # JAX's betainc has no derivative in its shapes, so a parabola in log(size) supplies two.
    fixed, rate = jax.lax.stop_gradient(jnp.asarray(noise)), jnp.maximum(mean, FLOOR)
    sizes = fixed * np.exp(_SIZE_STEP * np.array([-1.0, 0.0, 1.0]))[:, None, None]
    tails = _beta_tail(data.values, sizes, rate / (rate + sizes), side)
    less, own, more = _log_or_mass(tails, -model.terms(mean, data, sizes))
    steps = jnp.log(noise / fixed) / _SIZE_STEP
    return own + steps * (more - less) / 2 + steps**2 * (more - 2 * own + less) / 2


def _derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Differentiate a function in which each output depends on the one input in its place."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


class Censored(Loss):
    """An observation model, for data that have the limits `below` and `above`."""

    model: ObservationModel

    def terms(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        side = sides(data)
        data = data._replace(values=jnp.clip(data.values, data.below, data.above))
        tails = log_tail(self.model, jnp.asarray(mean), data, noise, jnp.where(side, side, -1))
        return jnp.where(side, -tails, self.model.terms(mean, data, noise))

    def information(self, mean: SeriesGrid, data: Observed, noise: Noise) -> SeriesGrid:
        """Return each point's information: for a censored one, the observed information."""
        whole, mean = self.model.information(mean, data, noise), jnp.asarray(mean)

        def along(shift: Array) -> Array:  # in the logarithm, where the tails are log-concave
            moved = mean + shift if self.model.is_normal else mean * jnp.exp(shift)
            return jnp.asarray(self.terms(moved, data, noise))

        curvature = _derivative(_derivative(along))(jnp.zeros_like(mean))
        curvature /= 1.0 if self.model.is_normal else jnp.maximum(mean, FLOOR) ** 2
        return jnp.where(sides(data), jnp.clip(curvature, 0, whole), whole)

    def estimate_noise(self, mean: SeriesGrid, data: Observed) -> Noise:
        """Find the noise that fits best, by bisection on its slope and then Newton's method."""
        if not self.model.noise_name:
            return self.model.estimate_noise(mean, data)

        def slope_at(mean: SeriesGrid, data: Observed) -> Callable[[Array], Array]:
            def total(log_noise: Array) -> Array:
                terms = self.terms(mean, data, jnp.exp(log_noise))
                return jnp.sum(data.weights * terms, 1, keepdims=True)

            return _derivative(total)

        def newton(slope: Callable[[Array], Array], at: Array) -> Array:
            value, curvature = jax.jvp(slope, (at,), (jnp.ones_like(at),))
            return at - value / jnp.maximum(curvature, 4 * jnp.abs(value) + 1e-6)

        fixed_mean, fixed = jax.lax.stop_gradient((jnp.asarray(mean), data))
        slope = slope_at(fixed_mean, fixed)
        at = jnp.log(self.model.central_noise(fixed_mean, fixed))
        at = jax.lax.fori_loop(0, _BISECTIONS, lambda i, x: x - jnp.sign(slope(x)) * 5 / 2**i, at)
        at = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: newton(slope, x), at)
        if self.model.is_of_counts:  # at its optimum the size has no first-order effect
            return jnp.exp(at)
        return jnp.exp(newton(slope_at(mean, data), at))  # which has the optimum's derivative

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, data: Observed, noise: np.ndarray
    ) -> np.ndarray:
        return within_limits(self.model.draw(random, mean, data, noise), data)

    def standardised(self, mean: np.ndarray, data: Observed, noise: np.ndarray) -> np.ndarray:
        """Return the residuals. A censored value has its expected one (Gourieroux et al., 1987)."""
        expected = _expected_residuals(self, np.maximum(mean, _least_mean(self.model)), data, noise)
        return np.where(sides(data), expected, self.model.standardised(mean, data, noise))


def _least_mean(model: ObservationModel) -> float:
    return -np.inf if model.is_normal else 1e-12 if model.is_of_counts else 10 * FLOOR


@jax.jit
def _expected_residuals(loss: Censored, mean: Array, data: Observed, noise: Noise) -> Array:
    scores = -_derivative(lambda own: jnp.asarray(loss.terms(own, data, noise)))(mean)
    return scores / jnp.sqrt(loss.model.information(mean, data, noise))
