"""How often 95% profile intervals and projection bands cover the truth, in synthetic outbreaks.

python experiments/interval_coverage.py [--write] [--sets N]
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pages import markdown_table, publish

import hbvjax

MODEL = hbvjax.load(Path(__file__).with_name("outbreak.toml"))
FREE = {"beta": (0.1, 2), "gamma": (0.05, 1), "ifr": (0.001, 1)}
TRUTH = {"beta": 0.5, "gamma": 0.25, "ifr": 0.1}
CASES, DEATHS = "incidence(cases)", "ifr*incidence(removed)"
AHEAD, REPLICATES = 14, 96

Columns = dict[str, np.ndarray]


class Design(NamedTuple):
    """`draw` makes a set of data from the true daily cases and deaths."""

    days: int
    draw: Callable[[np.random.Generator, np.ndarray, np.ndarray], Columns]
    settings: dict[str, Any]


def with_weekly_deaths(
    random: np.random.Generator, cases: np.ndarray, deaths: np.ndarray
) -> Columns:
    weekly = np.full(len(cases), np.nan)
    weekly[6::7] = random.poisson(deaths.reshape(-1, 7).sum(1))
    return {"cases": random.poisson(cases), "deaths": weekly}


DESIGNS = {
    "Gaussian noise, 35 days": Design(
        35, lambda random, cases, _: {"cases": random.normal(cases, 20)}, {"loss": "gaussian"}
    ),
    "Negative binomial counts of size 10, 35 days": Design(
        35,
        lambda random, cases, _: {"cases": random.negative_binomial(10, 10 / (10 + cases))},
        {"loss": "negative_binomial"},
    ),
    "Daily cases beside weekly deaths, 35 days": Design(
        35, with_weekly_deaths, {"observe": {"cases": CASES, "deaths": DEATHS}, "free": FREE}
    ),
    "A running total, differenced, 35 days": Design(
        35,
        lambda random, cases, _: {"total": random.poisson(cases).cumsum()},
        {"observe": {"total": "9990 - S"}, "cumulative": ["total"]},
    ),
    "Only 5 days, which leave gamma undetermined": Design(
        5, lambda random, cases, _: {"cases": random.poisson(cases)}, {}
    ),
}
USUAL = {
    "loss": "poisson",
    "observe": {"cases": CASES},
    "free": {n: FREE[n] for n in ("beta", "gamma")},
}


def coverage(design: Design, sets: int) -> list[str]:
    days = np.arange(1.0, design.days + AHEAD + 1)
    true = hbvjax.simulate(MODEL, days, outputs=[CASES, DEATHS, "I"]).values
    means = [np.asarray(true[name][: design.days]) for name in (CASES, DEATHS)]
    random, settings = np.random.default_rng(0), USUAL | design.settings
    covered: dict[str, list[bool]] = {}
    for seed in range(sets):
        data = {"t": days[: design.days], **design.draw(random, *means)}
        fit = hbvjax.fit(hbvjax.FitProblem(MODEL, data, **settings), hbvjax.LevenbergMarquardt(8))
        for name, one in hbvjax.profile(fit, list(fit.parameters)).profiles.items():
            covered.setdefault(name, []).append(one.lower <= TRUTH[name] <= one.upper)
        draws = hbvjax.bootstrap(fit, REPLICATES, seed=seed)
        ahead = hbvjax.project(draws, days[design.days - 1 :], outputs=[CASES, "I"])
        for name, band in ahead.bands["baseline"].items():
            covered.setdefault(name, []).append(band.lower[-1] <= true[name][-1] <= band.upper[-1])
        covered.setdefault("open", []).append(bool(fit.identifiability.undetermined))
    shown = [*TRUTH, CASES, "I", "open"]
    return [f"{np.mean(covered[name]):.1%}" if name in covered else "" for name in shown]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--sets", type=int, default=400)
    options = parser.parse_args()
    hbvjax.use_devices()
    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    rows = [[name, *coverage(design, options.sets)] for name, design in DESIGNS.items()]
    header = ["Data", *TRUTH, "Band of cases", "Band of I", "Fits with an undetermined parameter"]
    publish("fitting/uncertainty.md", "coverage", markdown_table(header, rows), options.write)


if __name__ == "__main__":
    main()
