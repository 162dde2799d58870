"""One fit to many synthetic regions, each with its own transmission rate and times."""

import time
from typing import Any

import jax
import numpy as np

import hbvjax
from hbvjax import Flow, Free, Infection
from hbvjax.fitting.objective.base import jacobians
from hbvjax.fitting.problem import objective_of


class SIR(hbvjax.Model):
    compartments = ("S", "I", "R")
    initial = {"S": 990, "I": 10}
    beta: float = 0.5
    gamma: float = 0.2

    def flows(self, t: Any, x: Any) -> list[Flow]:
        return [Infection("S", "I", self.beta * x.S * x.I / 1000), Flow("I", "R", self.gamma * x.I)]


def ours(_: Any, count: int) -> dict[str, Any]:
    """The values and the Jacobian at 8 points, which is one step of the local search."""
    from hbvjax.solve.backends import dispatch  # noqa: F401 (importing diffrax is no part of compiling)

    random = np.random.default_rng(0)
    times = np.sort(random.uniform(1, 50, (count, 20))).ravel()
    problem = hbvjax.FitProblem(
        SIR(),
        {"region": np.repeat(np.arange(count), 20), "t": times, "I": np.ones(len(times))},
        observe={"I": "I"},
        free={"beta": Free(0.3, 1, each=True), "gamma": (0.1, 0.3)},
        by="region",
        solver="explicit",
    )
    points = random.uniform(problem.lower, problem.upper, (8, count + 1))
    seconds = []
    for _ in range(20):
        started = time.perf_counter()
        jax.block_until_ready(jacobians(objective_of(problem), points))
        seconds.append(time.perf_counter() - started)
    return {"first": seconds[0], "warm": min(seconds[1:])}
