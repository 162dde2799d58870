"""What the reconstructed Burkina Faso series says about R0, and a policy for 2020 to 2030.

    python experiments/burkina_faso.py [--write]

The noise levels and every cost are assumed. No source paper has either result.
"""

import sys
import warnings
from typing import Any

from matplotlib.figure import Figure
from pages import DOCS, markdown_table, publish

import hbvjax

# Assumed, in US dollars.
YEAR_OF_INFECTION, VACCINE_COURSE, TREATMENT_STARTED = 100, 2, 20
# Reaching more people costs more for each: the outlay a year, times the squared rise in a rate.
OUTREACH = {"theta1": 2e6, "theta3": 4e7, "omega1": 2e7}
DISCOUNT = 0.03


def r0_intervals(problem: hbvjax.FitProblem) -> str:
    rows = []
    for noise in (0.01, 0.05, 0.1):
        fit = hbvjax.fit(problem.replace(loss="lognormal", noise=noise))
        found = hbvjax.profile(fit, "r0")["r0"]
        interval = f"{found.lower:.2f} to {found.upper:.2f}"
        directions = f"{fit.identifiability.determined_directions} of 21"
        rows.append(
            [f"{noise:.0%}", f"{found.estimate:.2f}", interval, ", ".join(found.limits), directions]
        )
    header = ["Assumed noise", "R0", "95% profile interval", "Ends set by", "Directions determined"]
    return markdown_table(header, rows)


def policy(fit: Any) -> Any:
    """Each rate may rise from its fitted value to one a year."""
    fitted = fit.model.parameters
    outreach = " + ".join(
        f"{cost:g}*({name} - {fitted[name]})^2" for name, cost in OUTREACH.items()
    )
    problem = hbvjax.ControlProblem(
        fit.model,
        cost=f"{YEAR_OF_INFECTION}*infected + {TREATMENT_STARTED}*omega1*C"
        f" + {VACCINE_COURSE}*(theta1*S1 + theta3*S3) + {outreach}",
        bounds={name: (fitted[name], 1.0) for name in OUTREACH},
        start=2020,
        horizon=10,
        discount=DISCOUNT,
    )
    return hbvjax.compare_strategies(problem)


def policy_table(table: Any) -> str:
    rows = [
        [
            name,
            f"{one.solution.objective / 1e6:,.1f}",
            f"{one.cost / 1e6:.1f}",
            f"{one.averted:,.0f}",
            "" if one.icer is None else f"{one.icer:.0f}",
            one.status if one.solution.converged else "not converged",
        ]
        for name, one in table.strategies.items()
    ]
    header = [
        "Strategy",
        "Objective, $m",
        "Added cost, $m",
        "Infections averted",
        "ICER, $",
        "Status",
    ]
    return markdown_table(header, rows)


def main() -> None:
    hbvjax.use_devices()
    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    problem, write = hbvjax.load("kiemtore2024").fit_problem(), "--write" in sys.argv
    publish("uncertainty.md", "burkina", r0_intervals(problem), write)
    fits = [hbvjax.fit(problem, method) for method in ("gwo", "optax", "hybrid")]
    table = policy(fits[-1])
    publish("control.md", "burkina", policy_table(table), write)
    print("\n".join(table.warnings))
    if write:
        best, idle = table[table.best].solution, table["none"].solution
        figure = Figure(figsize=(11, 3.8), layout="constrained")
        left, right = figure.subplots(1, 2)
        hbvjax.plot.controls(best, ax=left)
        hbvjax.plot.controlled(best, idle, "infected", ax=right)
        figure.savefig(DOCS / "images" / "policy.png", dpi=90)
        figure = Figure(figsize=(11, 3.8), layout="constrained")
        left, right = figure.subplots(1, 2)
        hbvjax.plot.fit(fits, ax=left)
        hbvjax.plot.convergence(fits, ax=right)
        figure.savefig(DOCS / "images" / "fit.png", dpi=90)


if __name__ == "__main__":
    main()
