"""Fixed-step RK4 in Numba: one set at a time, and vectorised by hand across a tile of sets."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .burkina import YEARS, rates

_COUNT, _TILE = len(YEARS), 64
_FAST: Any = {"fastmath": True, "error_model": "numpy"}
_inline = numba.njit(inline="always", **_FAST)
_rates = _inline(rates)


@_inline
def _ahead(y: Any, h: float, k: Any) -> Any:
    # Tuples stay in registers, where arrays would go through memory.
    return (
        y[0] + h * k[0], y[1] + h * k[1], y[2] + h * k[2], y[3] + h * k[3], y[4] + h * k[4],
        y[5] + h * k[5], y[6] + h * k[6], y[7] + h * k[7], y[8] + h * k[8],
    )  # fmt: skip


@_inline
def _step(y: Any, p: Any, h: float) -> Any:
    k1 = _rates(y, p)
    k2 = _rates(_ahead(y, h / 2, k1), p)
    k3 = _rates(_ahead(y, h / 2, k2), p)
    k4 = _rates(_ahead(y, h, k3), p)
    return _ahead(_ahead(_ahead(_ahead(y, h / 6, k1), h / 3, k2), h / 3, k3), h / 6, k4)


@_inline
def _nine(a: Any, first: int, step: int) -> Any:
    return (
        a[first], a[first + step], a[first + 2 * step], a[first + 3 * step], a[first + 4 * step],
        a[first + 5 * step], a[first + 6 * step], a[first + 7 * step], a[first + 8 * step],
    )  # fmt: skip


@_inline
def _parameters(a: Any, first: int, step: int) -> Any:
    return (
        _nine(a, first, step) + _nine(a, first + 9 * step, step) + _nine(a, first + 18 * step, step)
    )


def _each_set(sets: np.ndarray, initial: np.ndarray, steps: int) -> np.ndarray:
    infected = np.empty((len(sets), _COUNT))
    for member in numba.prange(len(sets)):
        y, p = _nine(initial, 0, 1), _parameters(sets[member], 0, 1)
        for year in range(_COUNT):
            for _ in range(steps if year else 0):
                y = _step(y, p, 1 / steps)
            infected[member, year] = y[5] + y[6] + y[7]
    return infected


@numba.njit(**_FAST)
def _advance_tile(work: np.ndarray, h: float) -> None:
    """One array, at fixed offsets, so that the compiler can see that lanes do not overlap."""
    for lane in range(_TILE):
        y = _step(_nine(work, lane, _TILE), _parameters(work, 9 * _TILE + lane, _TILE), h)
        work[lane], work[lane + _TILE], work[lane + 2 * _TILE] = y[0], y[1], y[2]
        work[lane + 3 * _TILE], work[lane + 4 * _TILE], work[lane + 5 * _TILE] = y[3], y[4], y[5]
        work[lane + 6 * _TILE], work[lane + 7 * _TILE], work[lane + 8 * _TILE] = y[6], y[7], y[8]


def _each_tile(sets: np.ndarray, initial: np.ndarray, steps: int) -> np.ndarray:
    infected = np.empty((len(sets), _COUNT))
    for tile in numba.prange(-(-len(sets) // _TILE)):
        work, first = np.empty(36 * _TILE), tile * _TILE
        for lane in range(_TILE):
            for row in range(36):
                member = min(first + lane, len(sets) - 1)
                work[row * _TILE + lane] = initial[row] if row < 9 else sets[member, row - 9]
        for year in range(_COUNT):
            for _ in range(steps if year else 0):
                _advance_tile(work, 1 / steps)
            for lane in range(min(_TILE, len(sets) - first)):
                total = work[5 * _TILE + lane] + work[6 * _TILE + lane] + work[7 * _TILE + lane]
                infected[first + lane, year] = total
    return infected


def solver(tiled: bool, parallel: bool) -> Callable[..., np.ndarray]:
    return numba.njit(parallel=parallel, **_FAST)(_each_tile if tiled else _each_set)
