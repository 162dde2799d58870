"""One fit to many synthetic regions, each with its own transmission rate and times."""

import warnings
from typing import Any

import numpy as np
from scipy.integrate import odeint

import hbvjax
from hbvjax import Flow, Free, Infection

from .peers import first_and_warm


class SIR(hbvjax.Model):
    compartments = ("S", "I", "R")
    infected = ("I",)
    initial = {"S": 990, "I": 10}
    beta: float = 0.5
    gamma: float = 0.2

    def flows(self, t: Any, x: Any) -> list[Flow]:
        return [Infection("S", "I", self.beta * x.S * x.I / 1000), Flow("I", "R", self.gamma * x.I)]


def problem_of(count: int) -> hbvjax.FitProblem:
    """Twenty noisy values of I in each region, with one rate of recovery for all."""
    random = np.random.default_rng(0)
    times, betas = np.sort(random.uniform(1, 50, (count, 20))), random.uniform(0.35, 0.9, count)

    def infected(beta: float, own: np.ndarray) -> np.ndarray:
        def rates(y: np.ndarray, _: float) -> list[float]:
            return [-beta * y[0] * y[1] / 1000, (beta * y[0] / 1000 - 0.2) * y[1]]

        return odeint(rates, [990, 10], [0, *own])[1:, 1]

    exact = np.concatenate(list(map(infected, betas, times)))
    data = {
        "region": np.repeat(np.arange(count), 20),
        "t": times.ravel(),
        "I": exact + 3 * random.normal(size=len(exact)),
    }
    free = {"beta": Free(0.3, 1, each=True), "gamma": (0.1, 0.3)}
    return hbvjax.FitProblem(SIR(), data, observe={"I": "I"}, free=free, by="region")


def ours(_: Any, count: int) -> dict[str, Any]:
    """The default fit, with all its checks."""
    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    problem = problem_of(count)
    found, best = first_and_warm(lambda: hbvjax.fit(problem)), hbvjax.fit(problem)
    return found | {"gamma": best.parameters["gamma"]}
