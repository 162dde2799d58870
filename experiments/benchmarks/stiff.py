"""A stiff within-host model, by hbvjax and by SciPy's LSODA, each at the same achieved error."""

import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import odeint, solve_ivp

from .burkina import timed
from .peers import first_and_warm

MODEL = Path(__file__).with_name("within_host.toml")
STATED = tomllib.loads(MODEL.read_text())
DAYS = np.arange(0.0, 301, 4)
TARGET = 1e-6
CHECKED = 32
TOLERANCES = [10 ** (-exponent / 4) for exponent in range(16, 48)]


def sets(count: int) -> np.ndarray:
    """Every parameter within a fifth of its value."""
    values = np.array(list(STATED["parameters"].values()), float)
    return values * np.random.default_rng(0).uniform(0.8, 1.2, (count, len(values)))


def rates(y: np.ndarray, t: float, *parameters: float) -> list[float]:
    s, d, beta, delta, p, a, k, c, k_on, k_off, c_x, r, q = parameters
    T, I, D, V, X, A, Z = y.tolist()
    infections, bound = beta * T * V, k_on * A * V - k_off * X
    return [
        s - d * T - infections,
        infections - delta * I - p * I * Z,
        a * I - (k + delta) * D,
        k * D - c * V - bound,
        bound - c_x * X,
        300 + r * A * V / (1e6 + V) - 0.03 * A - bound + 0.99 * c_x * X,
        0.05 + q * Z * I / (1e5 + I) - 0.05 * Z,
    ]


def by_odeint(row: np.ndarray, rtol: float) -> np.ndarray:
    start = list(STATED["compartments"].values())
    return odeint(
        rates, start, DAYS, tuple(row.tolist()), rtol=rtol, atol=1e-3 * rtol, mxstep=10**5
    )[:, 3]


def by_solve_ivp(row: np.ndarray, rtol: float) -> np.ndarray:
    start, values = list(STATED["compartments"].values()), row.tolist()
    found = solve_ivp(
        lambda t, y: rates(y, t, *values),
        DAYS[[0, -1]],
        start,
        "LSODA",
        DAYS,
        rtol=rtol,
        atol=1e-3 * rtol,
    )
    return found.y[3]


def _exact(rows: np.ndarray) -> np.ndarray:
    return np.array([by_odeint(row, 1e-13) for row in rows[:CHECKED]])


def at_target(run: Callable[[float], Any], exact: np.ndarray) -> dict[str, Any]:
    """The time at the loosest tolerance that keeps the first sets' relative error in bounds."""
    first = first_and_warm(lambda: run(TOLERANCES[0]))["first"]
    for rtol in TOLERANCES:
        error = float(np.abs(np.asarray(run(rtol))[:CHECKED] / exact - 1).max())
        if error <= TARGET:
            break
    return {"first": first, "warm": timed(lambda: run(rtol)), "setting": rtol, "error": error}


def scipy(_: Any, count: int, interface: str) -> dict[str, Any]:
    """Timed on at most 32 sets, and scaled."""
    rows, solve = (
        sets(min(count, CHECKED)),
        {"odeint": by_odeint, "solve_ivp": by_solve_ivp}[interface],
    )
    found = at_target(lambda rtol: [solve(row, rtol) for row in rows], _exact(rows))
    return found | {key: found[key] * count / len(rows) for key in ("first", "warm")}


def ours(_: Any, count: int, solver: str) -> dict[str, Any]:
    import hbvjax

    hbvjax.use_devices()
    model, rows = hbvjax.load(MODEL), sets(count)
    named = dict(zip(model.parameters, rows.T, strict=True))
    one = model.replace(**{name: values[0] for name, values in named.items()})

    def run(rtol: float) -> Any:
        if count == 1:
            return hbvjax.simulate(one, DAYS, outputs="V", solver=solver, rtol=rtol).values["V"][
                None
            ]
        batch = hbvjax.simulate_batch(model, named, DAYS, outputs="V", solver=solver, rtol=rtol)
        return np.asarray(batch.values["V"])

    return at_target(run, _exact(rows))


def gradient(_: Any, count: int, rtol: float) -> dict[str, Any]:
    import jax

    import hbvjax

    hbvjax.use_devices()
    model = hbvjax.load(MODEL)
    named = dict(zip(model.parameters, sets(count).T, strict=True))

    def loss(named: dict[str, Any]) -> Any:
        batch = hbvjax.simulate_batch(
            model, named, DAYS, outputs="log(V)", solver="implicit", rtol=rtol
        )
        return (batch.values["log(V)"] ** 2).sum()

    slope = jax.jit(jax.grad(loss))
    return first_and_warm(lambda: jax.block_until_ready(slope(named)))
