"""Burkina Faso against the WHO's targets for 2030, by examples/burkina_faso.toml.

    python experiments/elimination.py [--write]

Every cost and weight is assumed, and the series that is fitted is reconstructed.
"""

import sys
import warnings
from typing import Any

from matplotlib.figure import Figure
from pages import DOCS, markdown_table, publish

import hbvjax
from hbvjax.reporting.monte_carlo import with_error

EXAMPLE = DOCS.parent / "examples" / "burkina_faso.toml"
COUNTS = {"cases": "incidence(chronic_cases)", "deaths": "incidence(hbv_deaths)"}


def row(name: str, result: Any, in_2015: dict[str, float]) -> list[str]:
    counts = (f"{result.bands[name][n].median[-1] / in_2015[n]:.0%}" for n in COUNTS)
    chances = " and ".join(f"{one:.3f}" for one in result.targets[name].values())
    if (one := result.economics.get(name)) is None:
        return [name, *counts, chances, "", "", "", result.decision.baseline_status]
    cost = with_error(one.cost / 1e6, one.cost_error / 1e6)
    ratio = with_error(one.icer, one.icer_error) if one.icer else one.verdict
    averted = with_error(one.averted, one.averted_error)
    return [name, *counts, chances, cost, averted, ratio, one.status]


def main() -> None:
    hbvjax.setup()
    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    draws, write = (
        hbvjax.bootstrap(hbvjax.fit(hbvjax.load(EXAMPLE).fit_problem()), 1000),
        "--write" in sys.argv,
    )
    result = hbvjax.project(draws, range(2026, 2031), outputs=COUNTS, lever={"birth_dose": (0, 1)})
    earlier = hbvjax.project(draws, [2014, 2015], {}, outputs=COUNTS, targets={}).bands["baseline"]
    in_2015 = {name: band.median[-1] for name, band in earlier.items()}
    header = [
        "Scenario",
        "New chronic cases in 2030, against 2015",
        "Deaths, likewise",
        "Probability of the two targets",
        "Added cost, $m (assumed)",
        "DALYs averted (weights assumed)",
        "$ for each",
        "Status",
    ]
    rows = [row(name, result, in_2015) for name in result.bands]
    publish("decisions.md", "burkina", markdown_table(header, rows), write)
    for name, one in result.levers["birth_dose"]["both"].items():
        print(f"The birth dose that meets '{name}': {one.value or one.verdict}")
    if write:
        figure = Figure(figsize=(11, 3.8), layout="constrained")
        left, right = figure.subplots(1, 2, width_ratios=[3, 2])
        hbvjax.plot.cost_effectiveness(result, left).set(
            xlabel="DALYs averted (weights assumed)", ylabel="Added cost (US dollars, assumed)"
        )
        hbvjax.plot.acceptability(result, right, best=True).set(xlabel="US dollars for a DALY")
        figure.savefig(DOCS / "images" / "decision.png", dpi=90)


if __name__ == "__main__":
    main()
