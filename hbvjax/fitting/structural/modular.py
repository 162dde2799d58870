"""Exact linear algebra, on integers modulo a prime."""

from fractions import Fraction

import numpy as np
from jaxtyping import UInt64

# Under 2^28, so that 256 products can be added before their sum is reduced.
PRIMES = (268_435_399, 268_435_367)
_TERMS = 255
_LARGEST_PART = 2000  # of a fraction that is recovered from its residue

Residues = UInt64[np.ndarray, "..."]


def sum_of_products(subscripts: str, left: Residues, right: Residues, prime: int) -> Residues:
    """Do an einsum whose one summed index is the first of both arrays."""
    total = np.einsum(subscripts, left[:_TERMS], right[:_TERMS]) % prime
    for first in range(_TERMS, len(left), _TERMS):
        own = slice(first, first + _TERMS)
        total = (total + np.einsum(subscripts, left[own], right[own])) % prime
    return total


def product(left: Residues, right: Residues, prime: int) -> Residues:
    return sum_of_products("ki,kj->ij", left.T, right, prime)


def inverses(values: Residues, prime: int) -> Residues:
    return np.array([pow(one, -1, prime) for one in values.tolist()], np.uint64)


class RowSpace:
    """The span of some rows, kept in reduced row echelon form."""

    def __init__(self, width: int, prime: int):
        self.prime, self.rows = prime, np.zeros((0, width), np.uint64)
        self.pivots: list[int] = []

    @property
    def rank(self) -> int:
        return len(self.pivots)

    def add(self, rows: Residues) -> bool:
        """Take in some rows, and return whether the rank grew."""
        prime, before = self.prime, self.rank
        rows = (rows + prime - product(rows[:, self.pivots], self.rows, prime)) % prime
        while len(rows := rows[rows.any(1)]):
            pivot = int(np.flatnonzero(rows[0])[0])
            row = rows[0] * pow(int(rows[0, pivot]), -1, prime) % prime
            kept, rows = (
                (a + np.outer(prime - a[:, pivot], row)) % prime for a in (self.rows, rows)
            )
            self.rows = np.vstack([kept, row])
            self.pivots.append(pivot)
        return self.rank > before

    @property
    def others(self) -> list[int]:
        """The columns that have no pivot."""
        return sorted(set(range(self.rows.shape[1])) - set(self.pivots))

    def kernel(self) -> UInt64[np.ndarray, "others width"]:
        """Return a basis of the null space, with a vector for each of the `others`."""
        basis = np.eye(self.rows.shape[1], dtype=np.uint64)[self.others]
        basis[:, self.pivots] = (self.prime - self.rows[:, self.others].T) % self.prime
        return basis


def span_of(rows: Residues, prime: int) -> RowSpace:
    space = RowSpace(rows.shape[1], prime)
    space.add(rows)
    return space


def as_fraction(residue: int, prime: int) -> Fraction | None:
    """Recover a small fraction from its residue, by Euclid's algorithm (Wang, 1981)."""
    (before, remainder), (earlier, factor) = (prime, residue), (0, 1)
    while remainder > _LARGEST_PART:
        quotient = before // remainder
        before, remainder = remainder, before - quotient * remainder
        earlier, factor = factor, earlier - quotient * factor
    return Fraction(remainder, factor) if abs(factor) <= _LARGEST_PART else None
