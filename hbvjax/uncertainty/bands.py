"""A median with its interval, over many paths."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import InputError


class Band(NamedTuple):
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def require_level(level: float) -> None:
    if not 0 <= level <= 1:
        raise InputError(f"A band's level is a share from 0 to 1, as 0.95 is; not {level:g}.")


def band_of(paths: np.ndarray, level: float) -> Band:
    """Take the quantiles that hold a new path with the chance `level`, even if paths are few."""
    shares = [0.5, (1 - level) / 2, (1 + level) / 2]
    return Band(*np.quantile(paths, shares, axis=0, method="weibull"))


def widened(band: Band, paths: Iterable[np.ndarray]) -> Band:
    every = np.array([band.lower, band.upper, *paths])
    return Band(band.median, every.min(0), every.max(0))
