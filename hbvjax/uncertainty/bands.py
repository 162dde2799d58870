"""A median with its interval, over many paths."""

from typing import NamedTuple

import numpy as np


class Band(NamedTuple):
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def band_of(paths: np.ndarray, level: float) -> Band:
    return Band(*np.quantile(paths, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0))
