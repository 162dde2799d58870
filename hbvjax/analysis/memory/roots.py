"""The rightmost roots of det(s I - A - sum_k B_k exp(-s tau_k)) = 0.

They are eigenvalues of the operator that moves a history forward. Collocation at Chebyshev's points
makes that a matrix (Breda, Maset and Vermiglio, 2005), whose eigenvalues are then corrected by
Newton's method, or dropped if it finds no root beside them. The number of points follows from how
far from the origin a root on the right can lie (Wu and Michiels, 2012).
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from hbvjax.common.graphs import strong_components

from .linearisation import DelayedLinearisation

_FEWEST_POINTS, _LARGEST = 16, 1500  # the second is the most rows of the matrix
_AFFORDABLE = 300  # rows, for roots that do not decide stability
_PHASES = 24
_LISTED = 8  # stable roots, at least


class CharacteristicRoots(NamedTuple):
    """`is_complete` says that no root on the right can have been missed."""

    values: Complex[np.ndarray, " roots"]
    is_complete: bool


def _points_for(linear: DelayedLinearisation, depth: float) -> int:
    """Count the points that resolve every root whose real part is above -depth."""
    present, delayed, lags = linear
    turns = np.outer(np.arange(_PHASES) / _PHASES, 1 + np.sqrt(np.arange(len(lags)) * 37))
    factors = np.exp(np.minimum(depth * lags, 30) + 2j * np.pi * turns)
    values = np.linalg.eigvals(present + np.tensordot(factors, delayed, 1))
    radius = np.abs(values[values.real >= -depth]).max(initial=0.0)
    return _FEWEST_POINTS + int(min(0.6 * radius * lags.max(), 1e9))


def _collocated(linear: DelayedLinearisation, count: int) -> Float[np.ndarray, "rows rows"]:
    """Build the matrix for the present state, and the past of the compartments that are delayed."""
    present, delayed, lags = linear
    size, read = len(present), delayed.any((0, 1))
    nodes = lags.max() * (np.cos(np.pi * np.arange(count + 1) / count) - 1) / 2
    weights = (-1.0) ** np.arange(count + 1) * np.r_[0.5, np.ones(count - 1), 0.5]
    slopes = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(count + 1))
    slopes -= np.diag(slopes.sum(1))
    gaps = -lags[:, None] - nodes
    shares = weights / np.where(gaps == 0, 1e-100 * lags.max(), gaps)  # the barycentric formula
    shares /= shares.sum(1, keepdims=True)
    at_nodes = np.einsum("kp,kij->ipj", shares, delayed)
    return np.block(
        [
            [present + at_nodes[:, 0], at_nodes[:, 1:, read].reshape(size, -1)],
            [
                np.kron(slopes[1:, :1], np.eye(size)[read]),
                np.kron(slopes[1:, 1:], np.eye(read.sum())),
            ],
        ]
    )


def _corrected(linear: DelayedLinearisation, guess: complex, rounding: float) -> complex | None:
    """Correct a root by successive linear problems, which is Newton's method on the matrix."""
    present, delayed, lags = linear
    root, identity = guess, np.eye(len(present))
    for _ in range(8):
        terms = np.exp(-root * lags)[:, None, None] * delayed
        if not np.isfinite(terms).all():
            return None
        slope = identity + np.tensordot(lags, terms, 1)
        moves = scipy.linalg.eigvals(root * identity - present - terms.sum(0), slope)
        move = moves[np.argmin(np.nan_to_num(np.abs(moves), nan=np.inf))]
        root -= move if guess.imag else move.real
        if not abs(root - guess) + abs(move) <= 1e-3 * abs(guess) + rounding:
            return None
        if abs(move) <= 1e-12 * abs(root):
            break
    return root


def _verified(linear: DelayedLinearisation, count: int) -> Complex[np.ndarray, " roots"]:
    guesses = np.sort_complex(np.linalg.eigvals(_collocated(linear, count)))[::-1]
    rounding, found = 1e-11 * np.abs(guesses).max(), list[complex]()
    for guess in guesses[guesses.imag >= 0]:
        if guess.real < 0 and sum(one.real < 0 for one in found) >= max(_LISTED, len(linear[0])):
            break
        if (root := _corrected(linear, guess, rounding)) is not None:
            found += [root, root.conjugate()] if guess.imag else [root]
    return np.array(found, complex)


def _of_block(linear: DelayedLinearisation) -> CharacteristicRoots:
    acts = (linear.lags > 0) & linear.delayed.any((1, 2))
    present, delayed = linear.present + linear.delayed[~acts].sum(0), linear.delayed[acts]
    if not acts.any():
        return CharacteristicRoots(np.linalg.eigvals(present).astype(complex), True)
    sizes = np.abs(present) + np.abs(delayed).sum(0)
    units = scipy.linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]
    ratios = units / units[:, None]
    linear = DelayedLinearisation(present * ratios, delayed * ratios, linear.lags[acts])
    read, depth = int(delayed.any((0, 1)).sum()), 0.5 / linear.lags.max()
    needed, most = _points_for(linear, depth), max(_LARGEST // read, _FEWEST_POINTS)
    values = _verified(linear, min(needed, most))
    if (leading := values.real.max(initial=-60 * depth)) < -depth:
        further = min(_points_for(linear, -leading), _AFFORDABLE // read)
        values = _verified(linear, further) if further > needed else values
    return CharacteristicRoots(values, needed <= most)


def rightmost_roots(linear: DelayedLinearisation) -> CharacteristicRoots:
    """Return every root on the right, and the nearest on the left, from right to left."""
    links = (linear.present != 0) | linear.delayed.any(0)
    with np.errstate(all="ignore"):
        blocks = [_of_block(linear.among(block)) for block in strong_components(links)]
    values = np.concatenate([np.zeros(0, complex), *(one.values for one in blocks)])
    values = np.sort_complex(values)[::-1]
    last = min(int((values.real >= 0).sum()) + max(_LISTED, len(links)), len(values)) - 1
    kept = values[values.real >= values.real[last]] if len(values) else values
    return CharacteristicRoots(kept, all(one.is_complete for one in blocks))
