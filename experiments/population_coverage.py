"""How often the 95% intervals of typical values cover the truth, in synthetic studies of therapy.

python experiments/population_coverage.py [--write] [--studies N]

Each study has 30 patients, whose viral load falls in two phases. About a third of the values are
under the assay's limit. The data come from the closed form, and are fitted as an ODE.
"""

import argparse
import warnings
from typing import Any

import numpy as np
from pages import markdown_table, publish

import hbvjax
from hbvjax import Flow, Free

PATIENTS, LIMIT, NOISE = 30, 200.0, 0.35
DAYS = np.array([0.0, 2, 4, 7, 14, 28, 42, 56, 84, 112])
TYPICAL = {"A": 2e5, "B": 3000.0, "fast": 0.6, "slow": 0.06}
SD = {"A": 1.0, "B": 1.0, "fast": 0.25, "slow": 0.4}
BOUNDS = {"A": (1e3, 1e8), "B": (10, 1e6), "fast": (0.2, 3), "slow": (0.002, 0.2)}


class TwoPhases(hbvjax.Model):
    compartments = ("A", "B")
    initial = {"A": 1e5, "B": 1e3}
    fast: float = 0.5
    slow: float = 0.03

    def flows(self, t: Any, x: Any) -> list[Flow]:
        return [Flow("A", None, self.fast * x.A), Flow("B", None, self.slow * x.B)]


def fitted(seed: int) -> Any:
    random = np.random.default_rng(seed)
    own = {n: TYPICAL[n] * random.lognormal(0, SD[n], (PATIENTS, 1)) for n in TYPICAL}
    loads = own["A"] * np.exp(-own["fast"] * DAYS) + own["B"] * np.exp(-own["slow"] * DAYS)
    data = {
        "day": np.tile(DAYS, PATIENTS),
        "patient": np.repeat(np.arange(PATIENTS), len(DAYS)),
        "load": np.ravel(loads * random.lognormal(0, NOISE, loads.shape)),
    }
    free = {name: Free(*bounds, log=True, varies="lognormal") for name, bounds in BOUNDS.items()}
    options = {"by": "patient", "loss": "lognormal", "below": LIMIT}
    problem = hbvjax.FitProblem(TwoPhases(), data, observe={"load": "A + B"}, free=free, **options)
    return hbvjax.fit(problem, key=seed)


def row(name: str, effects: list[Any]) -> list[str]:
    """A missing interval counts as a miss."""
    covered = [
        one.interval is not None and one.interval[0] <= TYPICAL[name] <= one.interval[1]
        for one in effects
    ]
    typical, sd = (np.median([getattr(one, key) for one in effects]) for key in ("typical", "sd"))
    return [
        name,
        f"{TYPICAL[name]:.3g}",
        f"{typical:.3g}",
        f"{np.mean(covered):.1%}",
        f"{SD[name]:g}",
        f"{sd:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--studies", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    fits = list(map(fitted, range(options.studies)))
    header = ["", "Typical value", "Median estimate", "Coverage", "sd", "Median estimate"]
    table = markdown_table(header, [row(n, [fit.population[n] for fit in fits]) for n in TYPICAL])
    censored = np.mean([fit.censored["load"] != 0 for fit in fits])
    text = (
        f"{table}\n\nIn {len(fits)} studies, {censored:.0%} of the values were censored, and "
        f"{sum(fit.converged for fit in fits)} fits converged."
    )
    publish("fitting/random-effects.md", "coverage", text, options.write)


if __name__ == "__main__":
    main()
