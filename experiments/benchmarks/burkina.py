"""The Burkina Faso model written by hand, as the peers need it, and the shared way of timing."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

YEARS = np.arange(1997.0, 2021.0)
TARGET_ERROR = 1e-6
TOLERANCES = [10 ** (-exponent / 4) for exponent in range(12, 41)]


def rates(y: Any, p: Any) -> tuple[Any, ...]:
    """Plain arithmetic, for Python, Numba and JAX alike. `p` is in the model's own order."""
    S1, S2, S3, V, L, A, C, T, R = y
    lam, mu, mu_a, mu_c, mu_t, tau, l1, l2, l3, f1, f2, f3, t1, t2, t3 = p[:15]
    p1, p2, b1, b2, b3, d1, d2, g_a, g_c, g_t, w1, w2 = p[15:]
    N = S1 + S2 + S3 + V + L + A + C + T + R
    force, born = (b1 * A + b2 * C + b3 * T) / N, l1 * A + l2 * C + l3 * T
    return (
        lam * N - born + f1 * V - (force + t1 + p1 + mu) * S1,
        p1 * S1 + f2 * V - (force + t2 + p2 + mu) * S2,
        p2 * S2 + f3 * V - (force + t3 + mu) * S3,
        t1 * S1 + t2 * S2 + t3 * S3 - (f1 + f2 + f3 + mu) * V,
        born + force * (S1 + S2 + S3) - (d1 + mu) * L,
        d1 * L - (mu + mu_a + g_a) * A,
        d2 * A + w2 * T + tau * R - (g_c + w1 + mu + mu_c) * C,
        w1 * C - (g_t + w2 + mu + mu_t) * T,
        g_a * A + g_c * C + g_t * T - (tau + mu) * R,
    )


class Setup:
    """The numbers that every contender shares, read from a file so that no peer imports JAX."""

    def __init__(self, path: str, setting: Any = None):
        """`setting` is a tolerance or a number of steps that is already known to be right."""
        saved, self.setting = np.load(path), setting
        self.names, self.free = list(map(str, saved["names"])), saved["free"]
        self.values, self.initial, self.data = saved["values"], saved["initial"], saved["data"]
        self.lower, self.upper, self.reference = saved["lower"], saved["upper"], saved["reference"]

    def sets(self, count: int) -> np.ndarray:
        """Rows of all 27 parameters, the free ones uniform within their bounds."""
        rows = np.tile(self.values, (count, 1))
        shape = (count, len(self.free))
        rows[:, self.free] = np.random.default_rng(0).uniform(self.lower, self.upper, shape)
        return rows

    def named(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {self.names[i]: np.ascontiguousarray(rows[:, i]) for i in self.free}

    def error(self, infected: Any) -> float:
        """The worst relative error, over every year of the first 4,096 sets."""
        count = min(len(infected), len(self.reference))
        return float(np.abs(np.asarray(infected[:count]) / self.reference[:count] - 1).max())


def timed(run: Callable[[], Any], seconds: float = 2.0) -> float:
    """The best of repeated runs, which is the least disturbed by other work on the machine."""
    times: list[float] = []
    while sum(times) < seconds or (len(times) < 3 and sum(times) < 20):
        started = time.perf_counter()
        run()
        times.append(time.perf_counter() - started)
    return min(times)


def at_target(
    setup: Setup, run: Callable[[Any], Any], settings: Sequence[Any], target: float = TARGET_ERROR
) -> dict[str, Any]:
    """Time the cheapest of `settings` whose achieved error meets the target."""
    settings = settings if setup.setting is None else [setup.setting]
    started = time.perf_counter()
    run(settings[0])
    first = time.perf_counter() - started
    setting, error = next((s, e) for s in settings if (e := setup.error(run(s))) <= target)
    return {"first": first, "warm": timed(lambda: run(setting)), "error": error, "setting": setting}
