"""Exact SIR outbreaks among 1,000, with 21 outputs over 100 days; and the other simulators."""

import importlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .burkina import Setup
from .peers import first_and_warm

BETA, GAMMA, START = 0.5, 0.25, {"S": 990, "I": 10, "R": 0}
TIMES = np.linspace(0, 100, 21)
EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def _timed(final_susceptibles: Any) -> dict[str, Any]:
    """Time a function that returns the mean of S at the end, with its standard error."""
    found = first_and_warm(final_susceptibles)
    return found | dict(zip(("mean", "error"), map(float, final_susceptibles()), strict=True))


def _summed_up(values: Any) -> tuple[float, float]:
    return np.mean(values), np.std(values) / np.sqrt(len(values))


def ours(
    setup: Setup, runs: int, method: str = "exact", scale: float = 1, cores: int | None = None
) -> dict[str, Any]:
    import hbvjax

    class SIR(hbvjax.Model):
        compartments, infected = ("S", "I", "R"), ("I",)
        initial = {name: scale * value for name, value in START.items()}
        beta: float = BETA / 1000 / scale

        def flows(self, t: Any, x: Any) -> list[hbvjax.Flow]:
            infection = hbvjax.Infection("S", "I", self.beta * x.S * x.I)
            return [infection, hbvjax.Flow("I", "R", GAMMA * x.I)]

    class Noisy(SIR):
        def noise(self, t: Any, x: Any) -> list[dict[str, Any]]:
            return [{"S": -0.2 * self.beta * x.S * x.I, "I": 0.2 * self.beta * x.S * x.I}]

    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    model = Noisy() if method == "noise" else SIR()

    def run() -> tuple[float, float]:
        found = hbvjax.simulate_stochastic(model, TIMES, method=method, runs=runs)
        return found.mean["S"][-1] / scale, found.mean_error["S"][-1] / scale

    return _timed(run)


def by_rebop(setup: Setup, runs: int) -> dict[str, Any]:
    """Through its compiled core, which is far faster than building an xarray for each run."""
    system = importlib.import_module("rebop").Gillespie()
    system.add_reaction(BETA / 1000, ["S", "I"], ["I", "I"])
    system.add_reaction(GAMMA, ["I"], ["R"])
    system.gillespie.set_init(START)

    def one(seed: int) -> int:
        options = {"params": {}, "seed": seed, "sparse": None, "var_names": None}
        return system.gillespie.run(TIMES[-1], len(TIMES) - 1, **options)[1]["S"][-1]

    return _timed(lambda: _summed_up([one(seed) for seed in range(runs)]))


def by_gillespy2(setup: Setup, runs: int) -> dict[str, Any]:
    """With its solver in C++, which is built before the timing starts."""
    library = importlib.import_module("gillespy2")
    model = library.Model()
    rates = {"beta": BETA / 1000, "gamma": GAMMA}
    model.add_parameter([library.Parameter(name=n, expression=one) for n, one in rates.items()])
    model.add_species([library.Species(name=n, initial_value=one) for n, one in START.items()])
    for rate, reactants, products in (
        ("beta", {"S": 1, "I": 1}, {"I": 2}),
        ("gamma", {"I": 1}, {"R": 1}),
    ):
        model.add_reaction(library.Reaction(f"by_{rate}", reactants, products, rate=rate))
    model.timespan(TIMES)
    solver = library.SSACSolver(model=model)
    return _timed(
        lambda: _summed_up(
            [one["S"][-1] for one in solver.run(number_of_trajectories=runs, seed=1)]
        )
    )


def filters(setup: Setup) -> dict[str, Any]:
    """Eight filters of the boarding school's outbreak."""
    import hbvjax

    problem = hbvjax.load(EXAMPLES / "boarding_school_jumps.toml").fit_problem()
    return first_and_warm(lambda: hbvjax.particle_filter(problem, noise={"in_bed": 90}))
