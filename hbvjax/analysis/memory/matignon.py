"""The stability of a linear fractional system, D y = J y.

With K(s) the Laplace transform of the kernel, it is stable if det(I - K(s) J) has no root on the
right. Under Caputo's derivative with one order a, that is Matignon's (1996) condition that every
eigenvalue has |arg| > a pi / 2. The other kinds reduce to it by a change of the eigenvalues. With
several orders the roots are counted by the argument principle (Deng, Li and Lu, 2007).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from hbvjax.model.memory.fractional import Derivative

_SLOWEST = 1e-10  # of the fastest rate. A slower root is taken for the zero of a conserved total
_HALVINGS = 45
_ON_THE_AXIS = 1e-5


class Instability(NamedTuple):
    """The number of roots on the right, and the frequency of any root on the imaginary axis."""

    roots: int
    frequency: float | None


def _as_for_caputo(values: np.ndarray, order: float, kind: Derivative) -> tuple[np.ndarray, float]:
    """Return the value of s^power at the root that each eigenvalue gives, and that power."""
    if kind is Derivative.CAPUTO:
        return values, order
    with np.errstate(all="ignore"):
        mapped = order * values / (1 - (1 - order) * values)
    return mapped, 1.0 if kind is Derivative.CAPUTO_FABRIZIO else order


def margins(values: Complex[np.ndarray, " n"], order: float, kind: Derivative) -> np.ndarray:
    """Return the angle by which each eigenvalue is stable. It is negative for an unstable one."""
    mapped, power = _as_for_caputo(values, order, kind)
    return np.abs(np.angle(mapped)) - power * np.pi / 2


def with_one_order(
    values: Complex[np.ndarray, " n"], order: float, kind: Derivative
) -> Instability:
    angles, (mapped, power) = margins(values, order, kind), _as_for_caputo(values, order, kind)
    crossing = np.abs(mapped[np.abs(angles) < _ON_THE_AXIS]) ** (1 / power)
    return Instability(int((angles < 0).sum()), float(crossing[0]) if len(crossing) else None)


def critical_order(values: Complex[np.ndarray, " n"], kind: Derivative) -> float | None:
    """Return the order under which these eigenvalues are stable, or None if there is none."""
    caputo = 2 * float(np.abs(np.angle(values)).min(initial=np.pi)) / np.pi
    if kind is Derivative.CAPUTO or caputo >= 1:
        return caputo or None
    from scipy.optimize import brentq  # slow to import

    def least(order: float) -> float:
        return float(margins(values, order, kind).min())

    orders = np.linspace(1e-9, 1, 1001)
    first = next(place for place, order in enumerate(orders) if least(order) <= 0)
    return float(brentq(least, *orders[first - 1 : first + 1], xtol=1e-14)) if first else None


def with_several_orders(
    jacobian: Float[np.ndarray, "n n"], orders: Float[np.ndarray, " n"], kind: Derivative
) -> Instability:
    """Count the roots on the right, by the turns of the determinant round their half annulus."""
    powers = np.ones_like(orders) if kind is Derivative.CAPUTO_FABRIZIO else orders
    fastest = max(np.abs(np.linalg.eigvals(np.abs(jacobian))).max(), 1e-100)
    top = (np.log((10 if kind is Derivative.CAPUTO else 1e6) * max(fastest, 1)) / powers).max()
    bottom = np.log(_SLOWEST * min(fastest, 1)) / powers.max()

    def phases(logs: np.ndarray) -> np.ndarray:  # at s = exp(logs)
        inverse = np.exp(np.clip(powers * logs[:, None], -600, 600))  # of the kernel's transform
        if kind is not Derivative.CAPUTO:
            inverse = inverse / (orders + (1 - orders) * inverse)
        return np.linalg.slogdet(inverse[..., None] * np.eye(len(orders)) - jacobian)[0]

    quarter, count = 0.5j * np.pi, 8 * len(orders) + 8
    corners = [top, top + quarter, bottom + quarter, bottom]
    sides = zip(
        corners, corners[1:], (count, count + int(20 * (top - bottom)), count), strict=False
    )
    logs = np.concatenate([np.linspace(*side) for side in sides])
    values, frequency = phases(logs), None
    for halving in range(_HALVINGS):
        turns = np.angle(values[1:] / values[:-1])
        if not len(coarse := np.flatnonzero(np.abs(turns) > np.pi / 4)):
            break
        middles = (logs[coarse] + logs[coarse + 1]) / 2
        if 0.05 / 2**halving < _ON_THE_AXIS:
            frequency = float(np.exp(middles[0].real))
        logs, values = (
            np.insert(logs, coarse + 1, middles),
            np.insert(values, coarse + 1, phases(middles)),
        )
    return Instability(round(np.angle(values[1:] / values[:-1]).sum() / np.pi), frequency)
