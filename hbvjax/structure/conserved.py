"""Conserved totals: the sums of compartments whose terms all cancel."""

import numpy as np
from jaxtyping import Bool, Float

from .table import Coefficients

_CANCELLED = 1e-13  # of the terms that cancel, and never of another rate
_BALANCING_ROUNDS = 30


def conserved_totals(
    among: Bool[np.ndarray, " state"], *tables: Coefficients
) -> Float[np.ndarray, "totals state"]:
    """Find simple weights for each total that all the tables conserve."""
    places = np.flatnonzero(among)
    net, gross = (
        np.nan_to_num(np.hstack([one[places] for one in parts]))
        for parts in zip(*tables, strict=True)
    )
    rows = _unless_leaking(net != 0)
    weights = np.zeros((0, len(among)))
    if rows.any():
        used = (net[rows] != 0).any(0)
        found = _null_rows(net[rows][:, used], gross[rows][:, used])
        weights = np.zeros((len(found), len(among)))
        weights[:, places[rows]] = found
    return weights


def _unless_leaking(has_term: np.ndarray) -> np.ndarray:
    """Drop each row that has a term which no other has, since nothing can cancel it."""
    rows = np.ones(len(has_term), bool)
    while (leaking := rows & has_term[:, has_term[rows].sum(0) == 1].any(1)).any():
        rows &= ~leaking
    return rows


def _null_rows(net: np.ndarray, gross: np.ndarray) -> np.ndarray:
    """Find a basis of the left null space, after balancing the rows and columns."""
    if not net.size:
        return np.eye(len(net))
    # Each compartment has its own unit, and each driver its own size.
    units = np.ones(len(net))
    for _ in range(_BALANCING_ROUNDS):
        balanced = gross / units[:, None]
        largest = (balanced / balanced.max(0)).max(1)
        units *= np.where(largest > 0, largest, 1.0)
    columns = (gross / units[:, None]).max(0)
    square = np.linalg.qr((net / units[:, None] / columns).T, mode="r")
    _, strengths, directions = np.linalg.svd(square)
    weights = _echelon(directions[(strengths > _CANCELLED).sum() :]) / units
    first = weights[np.arange(len(weights)), (weights != 0).argmax(1)]
    weights = weights / first[:, None]
    return np.where(
        np.abs(weights - weights.round()) < 1e-9 * np.abs(weights), weights.round(), weights
    )


def _echelon(rows: np.ndarray) -> np.ndarray:
    """Reduce rows to echelon form, pivoting on each row's largest entry."""
    rows = rows.copy()
    for index, row in enumerate(rows):
        pivot = np.abs(row).argmax()
        row /= row[pivot]
        others = np.arange(len(rows)) != index
        rows[others] -= np.outer(rows[others, pivot], row)
    return np.where(np.abs(rows) > 1e-11, rows, 0.0)
