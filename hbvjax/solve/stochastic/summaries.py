"""Moments and quantiles of many runs, gathered chunk by chunk in a fixed amount of memory."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)


def share_error(share: ArrayLike, runs: int) -> np.ndarray:
    """Return the standard error of a share of runs. At none or all, that of one run more."""
    share = np.clip(share, 1 / (runs + 1), runs / (runs + 1))
    return np.sqrt(share * (1 - share) / runs)


class _EmpiricalDistribution:
    """How many values lie below, and at, each of some that the first chunk had."""

    def __init__(self, ordered: np.ndarray, most: int):
        self.points = np.unique(ordered)
        if len(self.points) > most:
            self.points = np.unique(ordered[np.linspace(0, len(ordered) - 1, most).astype(int)])
        self.below, self.at_most = np.zeros((2, len(self.points)))
        self.least, self.greatest, self.count = np.inf, -np.inf, 0

    def add(self, ordered: np.ndarray) -> None:
        self.below += np.searchsorted(ordered, self.points, "left")
        self.at_most += np.searchsorted(ordered, self.points, "right")
        self.least = np.minimum(self.least, ordered[0])
        self.greatest = np.maximum(self.greatest, ordered[-1])
        self.count += len(ordered)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        ranks = np.concatenate([[0], np.column_stack([self.below, self.at_most]).ravel()])
        values = np.concatenate([[self.least], self.points.repeat(2), [self.greatest]])
        # Just below a whole rank, so that a quantile which falls between two values is the lower.
        found = np.interp(levels * self.count - 1e-6, np.append(ranks, self.count), values)
        return np.where(np.isnan(self.greatest), np.nan, found)


class Summary:
    """The moments and the distribution of each of many quantities, over the runs so far."""

    def __init__(self, points: int = 512):
        self.count, self._points = 0, points
        self.distributions: list[_EmpiricalDistribution] = []

    @np.errstate(all="ignore")  # an output that is no number is reported by name
    def add(self, values: Float[np.ndarray, "quantities runs"]) -> None:
        if not values.shape[1]:
            return
        ordered = np.sort(values)
        if not self.count:  # about their own centre, sums of powers lose no digits
            self._centre, self._sums = ordered[:, values.shape[1] // 2].copy(), np.zeros(1)
            self.distributions = [_EmpiricalDistribution(one, self._points) for one in ordered]
        for distribution, own in zip(self.distributions, ordered, strict=True):
            distribution.add(own)
        ordered -= self._centre[:, None]
        squares = ordered**2
        higher = (np.einsum("ij,ij->i", squares, one) for one in (ordered, squares))
        self._sums = self._sums + np.array([ordered.sum(1), squares.sum(1), *higher])
        self.count += values.shape[1]

    @np.errstate(all="ignore")
    def moments(self) -> dict[str, Float[np.ndarray, " quantities"]]:
        """Return the mean and the standard deviation, each with its standard error."""
        n, (m1, m2, m3, m4) = np.float64(self.count), self._sums / self.count
        variance = np.maximum(m2 - m1**2, 0.0)
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        sd = np.sqrt(variance * n / (n - 1))
        of_variance = np.sqrt(np.maximum(fourth - variance**2 * (n - 3) / (n - 1), 0.0) / n)
        return {
            "mean": self._centre + m1,
            "sd": sd,
            "mean_error": sd / np.sqrt(n),
            "sd_error": np.where(sd == 0, 0.0, of_variance / (2 * sd)),
        }

    @np.errstate(all="ignore")
    def quantiles(self) -> tuple[Float[np.ndarray, "levels quantities"], np.ndarray]:
        """Return the quantiles, and their errors from the binomial error of each one's rank."""
        levels = np.array(LEVELS) + np.outer([0, -2, 2], share_error(LEVELS, self.count))
        found, low, high = np.stack([one.quantiles(levels) for one in self.distributions], -1)
        return found, (high - low) / 4


def by_level(rows: ArrayLike) -> dict:
    return dict(zip(LEVELS, np.asarray(rows), strict=True))


@dataclass(frozen=True)
class Distribution:
    """The distribution of one number over the runs that have it, which are a `share` of all.

    `cumulative` is the share of all the runs in which it is at most each of `values`. The mean and
    the quantiles are over those that have it. Each error is a standard error.
    """

    values: np.ndarray
    cumulative: np.ndarray
    cumulative_error: np.ndarray
    share: float
    mean: float
    mean_error: float
    sd: float
    sd_error: float
    quantiles: dict[float, float]
    quantile_errors: dict[float, float]


def distribution_of(summary: Summary, runs: int) -> Distribution | None:
    """Describe the one quantity of a summary, if any of the runs had it."""
    if not summary.count:
        return None
    (own,), (quantiles, errors) = summary.distributions, summary.quantiles()
    values, counts = own.points, own.at_most
    if own.greatest > values[-1]:
        values, counts = np.append(values, own.greatest), np.append(counts, own.count)
    return Distribution(
        values,
        counts / runs,
        share_error(counts / runs, runs),
        summary.count / runs,
        **{name: float(one[0]) for name, one in summary.moments().items()},
        quantiles=by_level(quantiles[:, 0]),
        quantile_errors=by_level(errors[:, 0]),
    )
