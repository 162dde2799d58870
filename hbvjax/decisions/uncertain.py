"""Draws of the parameters that are uncertain, but not fitted."""

import zlib
from collections.abc import Mapping

import numpy as np

from hbvjax.common.arrays import as_key
from hbvjax.common.errors import InputError, error_prefix
from hbvjax.common.notices import Code, Notice
from hbvjax.fitting.settings.priors import Prior, prior_of
from hbvjax.model.base import info_of, varying_in
from hbvjax.model.model import Model

_NOTICED = 1e-3  # of a distribution's mass


class Uncertain:
    """Independent distributions, each cut off at the valid range of its parameter."""

    def __init__(self, model: Model, stated: Mapping[str, str]):
        info = info_of(model, stated)
        self._priors: dict[str, tuple[Prior, float, float]] = {}
        self.warnings: list[Notice] = []
        for name, text in stated.items():
            if name in varying_in(model):
                raise InputError(f"'{name}' is a series. Make a factor of it uncertain instead.")
            if not isinstance(text, str):
                raise InputError(f"Give '{name}' a distribution, such as \"gamma(4, 0.1)\".")
            with error_prefix(f"The distribution of '{name}': "):
                prior = prior_of(text)
            (least, most), (lower, upper) = prior.support, info[name].range
            low, high = max(least, lower), min(most, upper)
            with np.errstate(divide="ignore"):
                kept = np.diff(prior.cdf(np.array([low, high])))[0] if low < high else 0.0
            where = f"'{name}', which is {lower:g} to {upper:g}"
            if kept < _NOTICED:
                raise InputError(f"{text} lies outside the range of {where}.")
            if kept < 1 - _NOTICED:
                text = f"{1 - kept:.1%} of {text} is cut off by the range of {where}."
                self.warnings.append(Notice(Code.DISTRIBUTION_CUT, text))
            self._priors[name] = prior, low, high

    @property
    def names(self) -> list[str]:
        return list(self._priors)

    def quantiles(self, name: str, shares: np.ndarray) -> np.ndarray:
        prior, low, high = self._priors[name]
        return prior.quantiles(shares, low, high)

    def draws(self, count: int, seed: int) -> dict[str, np.ndarray]:
        """Draw each from a stream of its own, so that adding one leaves the others as they were."""

        def shares(name: str) -> np.ndarray:
            return np.random.default_rng([*as_key(seed), zlib.crc32(name.encode())]).random(count)

        return {name: self.quantiles(name, shares(name)) for name in self._priors}
