"""A delay model beside jitcdde, and a fractional one beside pycaputo, at the same achieved error.

The error is against hbvjax at a tolerance of 1e-12, so a peer that reaches it also confirms that.
"""

import contextlib
import tempfile
import time
import warnings
from typing import Any

import jax
import numpy as np

import hbvjax
from hbvjax import Flow, delayed

from .burkina import timed
from .peers import first_and_warm
from .stiff import CHECKED, TOLERANCES, at_target

DAYS = np.linspace(0, 200, 21)[1:]
FRACTIONAL_TARGET = 1e-5


class Eclipse(hbvjax.Model):
    """Hepatitis B in a host, where a cell makes virus from tau days after its infection."""

    compartments = ("T", "I", "V")
    initial = {"T": 2e7, "I": 100, "V": 1e4}
    s: float = 2e5
    d: float = 0.01
    beta: float = 2e-10
    m: float = 0.05
    tau: float = 2.5
    delta: float = 0.06
    p: float = 50
    c: float = 0.7

    def flows(self, t: Any, x: Any) -> list[Flow]:
        then = delayed(x, self.tau)
        ripe = self.beta * jax.numpy.exp(-self.m * self.tau) * then.T * then.V
        return [
            Flow(None, "T", self.s - self.d * x.T - self.beta * x.T * x.V),
            Flow(None, "I", ripe - self.delta * x.I),
            Flow(None, "V", self.p * x.I - self.c * x.V),
        ]


class FractionalSIR(hbvjax.Model):
    compartments = ("S", "I", "R")
    initial = {"S": 0.99, "I": 0.01}
    fractional = hbvjax.Fractional("alpha")
    beta: float = 0.5
    g: float = 0.15
    mu: float = 0.01
    alpha: float = 0.85

    def flows(self, t: Any, x: Any) -> list[Flow]:
        deaths = [Flow(name, None, self.mu * x[name]) for name in self.compartments]
        moves = [Flow("S", "I", self.beta * x.S * x.I), Flow("I", "R", self.g * x.I)]
        return [Flow(None, "S", self.mu), *moves, *deaths]


MODELS = {"delay": Eclipse, "fractional": FractionalSIR}


def _sets(count: int) -> dict[str, np.ndarray]:
    """Every parameter within a fifth of its value, so each set has its own delay."""
    stated = Eclipse().parameters
    factors = np.random.default_rng(0).uniform(0.8, 1.2, (count, len(stated))).T
    return {name: value * own for (name, value), own in zip(stated.items(), factors, strict=True)}


def _batch(sets: dict[str, np.ndarray], rtol: float) -> np.ndarray:
    return np.asarray(
        hbvjax.simulate_batch(Eclipse(), sets, DAYS, outputs="V", rtol=rtol).values["V"]
    )


def delay_batch(_: Any, count: int) -> dict[str, Any]:
    hbvjax.use_devices()
    sets = _sets(count)
    first = first_and_warm(lambda: _batch(sets, 1e-6))["first"]
    return at_target(lambda rtol: _batch(sets, rtol), _batch(sets, 1e-12)[:CHECKED]) | {
        "first": first
    }


def by_jitcdde(_: Any, count: int) -> dict[str, Any]:
    """Compiled once, with control parameters. Timed on 32 sets, and scaled."""
    import symengine
    from jitcdde import jitcdde, t, y

    warnings.simplefilter("ignore")
    sets, start = _sets(CHECKED), list(Eclipse.initial.values())
    s, d, beta, m, tau, delta, p, c = names = symengine.symbols(" ".join(sets))
    ripe = beta * symengine.exp(-m * tau) * y(0, t - tau) * y(2, t - tau)
    rates = [s - d * y(0) - beta * y(0) * y(2), ripe - delta * y(1), p * y(1) - c * y(2)]
    system = jitcdde(rates, control_pars=names, max_delay=3.0, verbose=False)
    started = time.perf_counter()
    with (
        tempfile.TemporaryDirectory() as empty,
        contextlib.chdir(empty),
    ):  # it reads any project here
        system.compile_C()
    compiling = time.perf_counter() - started

    def one(values: np.ndarray, rtol: float) -> list[float]:
        system.purge_past()
        system.constant_past(start)
        system.set_parameters(*values)
        system.set_integration_parameters(rtol=rtol, atol=1e-10)
        system.adjust_diff(1e-8)
        return [system.integrate(day)[2] for day in DAYS]

    rows = np.column_stack(list(sets.values()))
    found = at_target(lambda rtol: [one(row, rtol) for row in rows], _batch(sets, 1e-12))
    return found | {
        key: found[key] * count / CHECKED + compiling * (key == "first")
        for key in ("first", "warm")
    }


def _infected(model: hbvjax.Model, times: np.ndarray, rtol: float, solver: str = "auto") -> Any:
    return hbvjax.simulate(model, times, outputs="I", rtol=rtol, solver=solver).values["I"]


def _error(found: Any) -> float:
    return float(np.abs(np.asarray(found) / _infected(FractionalSIR(), DAYS, 1e-12) - 1).max())


def fractional(_: Any) -> dict[str, Any]:
    warnings.simplefilter("ignore", hbvjax.ModelWarning)

    def run(rtol: float) -> Any:
        return _infected(FractionalSIR(), DAYS, rtol)

    first = first_and_warm(lambda: run(1e-6))["first"]
    rtol = next(one for one in TOLERANCES if _error(run(one)) <= FRACTIONAL_TARGET)
    return {"first": first, "warm": timed(lambda: run(rtol)), "error": _error(run(rtol))}


def by_pycaputo(_: Any) -> dict[str, Any]:
    """The predictor-corrector method, with the longest step tried that meets the target."""
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode.caputo import PECE
    from pycaputo.stepping import evolve

    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    beta, g, mu, alpha = map(float, FractionalSIR().parameters.values())

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        new = beta * y[0] * y[1]
        return np.array([mu - new - mu * y[0], new - (g + mu) * y[1], g * y[1] - mu * y[2]])

    def run(each: int) -> np.ndarray:
        step = DAYS[0] / each
        method = PECE(
            ds=(CaputoDerivative(alpha),) * 3,
            control=make_fixed_controller(step, tstart=0.0, tfinal=DAYS[-1]),
            source=rates,
            y0=(np.array([0.99, 0.01, 0.0]),),
            corrector_iterations=2,
        )
        path = [
            (one.t, one.y[1])
            for one in evolve(method, dtinit=step)
            if isinstance(one, StepCompleted)
        ]
        return np.interp(DAYS, *np.transpose(path))

    for each in (round(25 * 1.25**k) for k in range(20)):
        if (error := _error(run(each))) <= FRACTIONAL_TARGET:
            break
    return first_and_warm(lambda: run(each)) | {"error": error}


def costs(_: Any, kind: str) -> dict[str, Any]:
    """One solve under `jit` at the default tolerance, ten times its horizon, and its gradient."""
    model, solver = MODELS[kind](), "explicit" if kind == "delay" else "implicit"

    def total(model: hbvjax.Model, times: np.ndarray) -> Any:
        return _infected(model, times, 1e-8, solver).sum()

    value, gradient, longer = jax.jit(total), jax.jit(jax.grad(total)), np.arange(10.0, 2001, 10)
    runs = {"solve": (value, DAYS), "longer": (value, longer), "gradient": (gradient, DAYS)}
    return {
        name: first_and_warm(lambda f=f, t=t: jax.block_until_ready(f(model, t)))["warm"]
        for name, (f, t) in runs.items()
    }
