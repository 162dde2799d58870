"""Solutions of delay and fractional equations by other means than the package's."""

import bisect
import itertools

import mpmath
import numpy as np
from scipy.integrate import solve_ivp


def by_steps(rates, start, history, delays, times, method="DOP853", jumps=()):
    """The method of steps. `rates(t, y, *delayed)`; returns an array of (times, state)."""
    end, pieces, ends, y = max(times), [], [], np.array(start, float)
    marks = {0.0, *jumps}
    for _ in range(4):
        marks |= {round(mark + delay, 12) for mark in marks for delay in delays}
    marks |= set(np.arange(0, end, min(delays)).round(12))
    marks = sorted({end, *(mark for mark in marks if 0 <= mark < end)})

    def past(t, middle):
        if middle < 0:
            return np.array(history(t) if callable(history) else history, float)
        return pieces[min(bisect.bisect_left(ends, t), len(pieces) - 1)](t)

    for first, last in itertools.pairwise(marks):

        def slope(t, y, first=first, last=last):
            t = np.clip(t, first + 1e-13, last - 1e-13)
            return rates(t, y, *(past(t - d, (first + last) / 2 - d) for d in delays))

        found = solve_ivp(
            slope, (first, last), y, method, dense_output=True, rtol=1e-11, atol=1e-14
        )
        pieces.append(found.sol)
        ends.append(last)
        y = found.y[:, -1]
    return np.array([past(t, 0) for t in times])


def delayed_decay(t, a, tau, start=2.0, history=0.5):
    """y' = -a y(t - tau) in closed form, for any library's numbers. It needs t < 12 tau."""
    total, factorial = history, 1.0
    for k in range(12):
        factorial *= max(k, 1)
        since = (t - k * tau) * (t > k * tau)
        jump = (start - history) * since**k / factorial
        total = total + (-a) ** k * (jump - a * history * since ** (k + 1) / (factorial * (k + 1)))
    return total


def by_laplace(matrix, start, orders, t, kind="caputo"):
    """Solve D y = matrix y by Talbot's inversion of its Laplace transform."""
    size = len(start)

    def transform(s, row):
        powers = [s if kind == "caputo-fabrizio" else s**order for order in orders]
        kernels = [
            1 / power if kind == "caputo" else 1 - order + order / power
            for order, power in zip(orders, powers, strict=True)
        ]
        system = mpmath.eye(size) - mpmath.diag(kernels) * mpmath.matrix(matrix)
        return mpmath.lu_solve(system, mpmath.matrix(start))[row] / s

    with mpmath.workdps(30):
        found = (mpmath.invertlaplace(lambda s, i=i: transform(s, i), t) for i in range(size))
        return np.array([float(mpmath.re(one)) for one in found])
