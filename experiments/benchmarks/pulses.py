"""Yearly pulses of vaccination, by hbvjax and by SciPy restarted at each, at the same error."""

import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import odeint, solve_ivp

from .stiff import CHECKED, at_target

MODEL = Path(__file__).parents[2] / "examples" / "pulse_vaccination.toml"
STATED = tomllib.loads(MODEL.read_text())
YEARS = np.arange(1.0, 21)


def sets(count: int) -> np.ndarray:
    """Every parameter within a fifth of its value, so each set has pulses at its own times."""
    values = np.array(list(STATED["parameters"].values()), float)
    return values * np.random.default_rng(0).uniform(0.8, 1.2, (count, len(values)))


def rates(y: np.ndarray, t: float, beta: float, gamma: float, mu: float) -> list[float]:
    S, I, R = y.tolist()
    new = beta * S * I
    return [mu * (1 - S) - new, new - (gamma + mu) * I, gamma * I - mu * R]


def by_odeint(y: Any, times: list[float], values: tuple[float, ...], rtol: float) -> np.ndarray:
    return odeint(rates, y, times, values, rtol=rtol, atol=1e-5 * rtol)[1:]


def by_solve_ivp(y: Any, times: list[float], values: tuple[float, ...], rtol: float) -> np.ndarray:
    span, tolerances = (times[0], times[-1]), {"rtol": rtol, "atol": 1e-5 * rtol}
    return solve_ivp(lambda t, y: rates(y, t, *values), span, y, t_eval=times[1:], **tolerances).y.T


def restarted(solve: Callable[..., np.ndarray], row: np.ndarray, rtol: float) -> list[float]:
    """One call from each pulse to the next, which passes one output."""
    *values, share, first = row.tolist()
    y = solve(list(STATED["compartments"].values()), [0, first], tuple(values), rtol)[-1]
    infected = []
    for year in YEARS.tolist():
        y = y + share * y[0] * np.array([-1, 0, 1])
        at_output, y = solve(y, [year - 1 + first, year, year + first], tuple(values), rtol)
        infected.append(at_output[1])
    return infected


def _exact(rows: np.ndarray) -> np.ndarray:
    return np.array([restarted(by_odeint, row, 1e-13) for row in rows[:CHECKED]])


def scipy(_: Any, count: int, interface: str) -> dict[str, Any]:
    """Timed on at most 32 sets, and scaled."""
    rows = sets(min(count, CHECKED))
    solve = {"odeint": by_odeint, "solve_ivp": by_solve_ivp}[interface]
    found = at_target(lambda rtol: [restarted(solve, row, rtol) for row in rows], _exact(rows))
    return found | {key: found[key] * count / len(rows) for key in ("first", "warm")}


def ours(_: Any, count: int) -> dict[str, Any]:
    import hbvjax

    hbvjax.use_devices()
    model, rows = hbvjax.load(MODEL), sets(count)
    named = dict(zip(model.parameters, rows.T, strict=True))

    def run(rtol: float) -> Any:
        batch = hbvjax.simulate_batch(model, named, YEARS, outputs="I", rtol=rtol)
        return np.asarray(batch.values["I"])

    return at_target(run, _exact(rows))
