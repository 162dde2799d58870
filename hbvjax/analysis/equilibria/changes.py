"""Locating each change of stability between two neighbours on a branch of equilibria."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .states import Equilibrium, instability_of

_BISECTIONS = 36
_DEEPEST_SEARCH = 4  # halvings, in search of roots that cross and return


@dataclass(frozen=True)
class Hopf:
    """A value at which a pair of eigenvalues crosses the axis, and the period of the new cycle."""

    value: float
    period: float


def hopf_at(value: float, state: Equilibrium) -> Hopf | None:
    frequency = instability_of(state).frequency
    return Hopf(value, 2 * np.pi / frequency) if frequency else None


def _may_cross_and_return(first: Equilibrium, last: Equilibrium) -> bool:
    """Whether an oscillating root is near the axis, for the distance that it has moved."""
    before, after = (one.eigenvalues[one.eigenvalues.imag > 0] for one in (first, last))
    if not (len(before) and len(after)):
        return False
    root = before[np.argmin(np.abs(before.real))]
    moved = after[np.argmin(np.abs(after - root))]
    return bool(max(abs(root.real), abs(moved.real)) < abs(moved - root) / 4)


def changes_between(
    state_at: Callable[[float], Equilibrium | None],
    first: Equilibrium,
    last: Equilibrium,
    searches: bool,
) -> Iterator[tuple[float, Equilibrium]]:
    """Yield each share of the way where the unstable directions change in number, with the state.

    `state_at` gives the state at a share, or None if it cannot. With `searches`, it also looks
    where the number is the same at both ends.
    """

    def within(low: float, high: float, a: Equilibrium, b: Equilibrium, depth: int) -> Iterator:
        differs = instability_of(a).roots != instability_of(b).roots
        if not (differs or (searches and depth < _DEEPEST_SEARCH and _may_cross_and_return(a, b))):
            return
        middle = (low + high) / 2
        if depth == _BISECTIONS or (state := state_at(middle)) is None:
            yield from [(high, b)] * differs
        else:
            yield from within(low, middle, a, state, depth + 1)
            yield from within(middle, high, state, b, depth + 1)

    previous = -1.0
    for share, state in within(0.0, 1.0, first, last, 0):
        if share - previous > 1e-6:  # rounding can make one crossing look like three
            yield share, state
        previous = share
