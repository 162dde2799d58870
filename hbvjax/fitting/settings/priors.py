"""What is known of a parameter before the data: a density in its unit, cut off at its bounds."""

import abc
import functools
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from hbvjax.common.errors import InputError, choose, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

_TINY = 1e-100  # keeps a density finite on a bound at the end of its support
_FAR = 3
_POSITIVE = "all but a mean must be positive"
_ALMOST_ONE = 1 - 1e-15

Scalar = Float[Array, ""]


@dataclass(frozen=True)
class Prior(abc.ABC):
    first: float
    second: float

    form: ClassVar[str]

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @abc.abstractmethod
    def log_density(self, value: Scalar) -> Scalar: ...

    @abc.abstractmethod
    def information(self, value: Scalar) -> Scalar:
        """Return the curvature that it adds to the fit. It is never negative."""

    @abc.abstractmethod
    def cdf(self, value: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def inverse_cdf(self, share: np.ndarray) -> np.ndarray: ...

    def quantiles(self, shares: np.ndarray, lower: float, upper: float) -> np.ndarray:
        """Return the quantiles of the distribution when it is cut off at these bounds."""
        with np.errstate(divide="ignore"):
            low, high = self.cdf(np.array([lower, upper]))
            return np.clip(self.inverse_cdf(low + shares * (high - low)), lower, upper)

    def per_unit(self, value: Scalar) -> Scalar:
        """Return the log-density per unit of the parameter, which is what a sampler needs."""
        return self.log_density(value)

    def natural_coordinate(self, value: Scalar) -> Scalar:
        """Return the coordinate in which a slope added to the log-density only moves the prior."""
        return jnp.log(_positive(value))

    @property
    def is_valid(self) -> bool:
        return self.first > 0 and self.second > 0


def _positive(value: Scalar) -> Scalar:
    return jnp.where(value > _TINY, value, _TINY)


def _normal_log_density(value: Scalar, centre: float, width: float) -> Scalar:
    return -0.5 * ((value - centre) / width) ** 2 - math.log(width * math.sqrt(2 * math.pi))


class NormalPrior(Prior):
    form = "normal(mean, sd)"

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def log_density(self, value: Scalar) -> Scalar:
        return _normal_log_density(value, self.first, self.second)

    def information(self, value: Scalar) -> Scalar:
        return jnp.full_like(value, self.second**-2)

    def cdf(self, value: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr((value - self.first) / self.second)

    def inverse_cdf(self, share: np.ndarray) -> np.ndarray:
        return self.first + self.second * scipy.special.ndtri(share)

    def natural_coordinate(self, value: Scalar) -> Scalar:
        return value

    @property
    def is_valid(self) -> bool:
        return self.second > 0


class LogNormalPrior(Prior):
    form = "lognormal(median, sd of the logarithm)"

    def log_density(self, value: Scalar) -> Scalar:
        logarithm = self.natural_coordinate(value)
        return _normal_log_density(logarithm, math.log(self.first), self.second) - logarithm

    def information(self, value: Scalar) -> Scalar:
        return (self.second * _positive(value)) ** -2

    def cdf(self, value: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr(np.log(value / self.first) / self.second)

    def inverse_cdf(self, share: np.ndarray) -> np.ndarray:
        return self.first * np.exp(self.second * scipy.special.ndtri(share))


class NormalOfLogPrior(LogNormalPrior):
    """The same distribution as a density of the logarithm, so that its peak is at the median."""

    form = "normal_of_log(median, sd of the logarithm)"

    def log_density(self, value: Scalar) -> Scalar:
        return self.per_unit(value) + self.natural_coordinate(value)

    def per_unit(self, value: Scalar) -> Scalar:
        return super().log_density(value)


class GammaPrior(Prior):
    form = "gamma(shape, rate)"

    def log_density(self, value: Scalar) -> Scalar:
        scale = self.first * math.log(self.second) - math.lgamma(self.first)
        return (self.first - 1) * self.natural_coordinate(value) - self.second * value + scale

    def information(self, value: Scalar) -> Scalar:
        return max(self.first - 1, 0) / _positive(value) ** 2

    def cdf(self, value: np.ndarray) -> np.ndarray:
        return scipy.special.gammainc(self.first, self.second * value)

    def inverse_cdf(self, share: np.ndarray) -> np.ndarray:
        return scipy.special.gammaincinv(self.first, share) / self.second


class BetaPrior(Prior):
    form = "beta(a, b)"

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _shares(self, value: Scalar) -> tuple[Scalar, Scalar]:
        return _positive(value), 1 - jnp.where(value < _ALMOST_ONE, value, _ALMOST_ONE)

    def log_density(self, value: Scalar) -> Scalar:
        a, b = self.first, self.second
        share, rest = self._shares(value)
        scale = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
        return (a - 1) * jnp.log(share) + (b - 1) * jnp.log(rest) + scale

    def information(self, value: Scalar) -> Scalar:
        share, rest = self._shares(value)
        return max(self.first - 1, 0) / share**2 + max(self.second - 1, 0) / rest**2

    def natural_coordinate(self, value: Scalar) -> Scalar:
        share, rest = self._shares(value)
        return jnp.log(share / rest)

    def cdf(self, value: np.ndarray) -> np.ndarray:
        return scipy.special.betainc(self.first, self.second, value)

    def inverse_cdf(self, share: np.ndarray) -> np.ndarray:
        return scipy.special.betaincinv(self.first, self.second, share)


class UniformPrior(Prior):
    """Uniform in the parameter's own unit, also where the search is on a log scale."""

    form = "uniform(lower, upper)"

    @property
    def support(self) -> tuple[float, float]:
        return self.first, self.second

    def log_density(self, value: Scalar) -> Scalar:
        return jnp.full_like(value, -math.log(self.second - self.first))

    def information(self, value: Scalar) -> Scalar:
        return jnp.zeros_like(value)

    def natural_coordinate(self, value: Scalar) -> Scalar:
        return value

    def cdf(self, value: np.ndarray) -> np.ndarray:
        return (value - self.first) / (self.second - self.first)

    def inverse_cdf(self, share: np.ndarray) -> np.ndarray:
        return self.first + share * (self.second - self.first)

    @property
    def is_valid(self) -> bool:
        return self.first < self.second


_KINDS = {
    "normal": NormalPrior,
    "lognormal": LogNormalPrior,
    "gamma": GammaPrior,
    "beta": BetaPrior,
    "normal_of_log": NormalOfLogPrior,
    "uniform": UniformPrior,
}


@functools.cache
def prior_of(text: str) -> Prior:
    """Parse a prior from "lognormal(0.2, 0.3)" or "lognormal:0.2:0.3"."""
    name, *numbers = re.split(r"[(,:]", text.replace("\u2212", "-").strip().removesuffix(")"))
    kind = choose(name.strip().lower(), _KINDS, "prior")
    try:
        first, second = map(float, numbers)
    except ValueError:
        raise InputError(f"Write this prior as {kind.form}, with two numbers.") from None
    prior = kind(first, second)  # type: ignore[abstract]
    if not (prior.is_valid and math.isfinite(first + second)):
        rule = "the lower end comes first" if kind is UniformPrior else _POSITIVE
        raise InputError(f"{text} is no distribution. In {kind.form}, {rule}.")
    return prior


def require_support(name: str, text: str, lower: float, upper: float) -> None:
    low, high = prior_of(text).support
    if lower < low or upper > high:
        raise InputError(
            f"The prior {text} of '{name}' allows only {low:g} to {high:g}. Narrow its bounds."
        )


@program(Effort.LOW, static=(0,))
def prior_gradients(
    priors: Sequence[Prior], values: Float[Array, " priors"]
) -> Float[Array, "2 priors"]:
    """Return each negative log-density's slope and root curvature, in its natural coordinate."""

    def one(prior: Prior, value: Scalar) -> Array:
        column = [-jax.grad(prior.log_density)(value), jnp.sqrt(prior.information(value))]
        return jnp.stack(column) / jax.grad(prior.natural_coordinate)(value)

    rows = jnp.zeros((2, len(priors)))
    for prior in dict.fromkeys(priors):
        own = np.flatnonzero([other == prior for other in priors])
        rows = rows.at[:, own].set(jax.vmap(functools.partial(one, prior), out_axes=1)(values[own]))
    return jnp.nan_to_num(rows, posinf=0, neginf=0)


def prior_conflicts(priors: Mapping[str, Prior], estimates: Mapping[str, float]) -> list[Notice]:
    if not priors:
        return []
    values = np.array([estimates[name] for name in priors])
    gradients, spreads = np.asarray(prior_gradients(tuple(priors.values()), values))
    is_far = (spreads > 0) & (np.abs(gradients) > _FAR * spreads)
    names = listing(itertools.compress(priors, is_far), 30)
    text = (
        f"The data disagree with the prior, and pull the estimate over {_FAR} of its standard "
        f"deviations away, for: {names}. Check the prior's unit, and the model."
    )
    return [Notice(Code.PRIOR_CONFLICT, text)] if names else []
