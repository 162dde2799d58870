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
BUDGETS = (45, 50, 60, 80, 100, 120, 160, 240)  # millions, over the ten years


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


def spending(fit: Any) -> str:
    """US dollars a year."""
    fitted = fit.model.parameters
    outreach = " + ".join(
        f"{cost:g}*({name} - {fitted[name]})^2" for name, cost in OUTREACH.items()
    )
    return f"{TREATMENT_STARTED}*omega1*C + {VACCINE_COURSE}*(theta1*S1 + theta3*S3) + {outreach}"


def policy(fit: Any) -> hbvjax.ControlProblem:
    """Each rate may rise from its fitted value to one a year."""
    return hbvjax.ControlProblem(
        fit.model,
        cost=f"{YEAR_OF_INFECTION}*infected + {spending(fit)}",
        bounds={name: (fit.model.parameters[name], 1.0) for name in OUTREACH},
        start=2020,
        horizon=10,
        discount=DISCOUNT,
    )


def best_for_budgets(fit: Any) -> Any:
    """The fewest years lived with infection. Money is in millions here."""
    problem = policy(fit).replace(cost="infected/1e6")
    return hbvjax.budget_frontier(problem, BUDGETS, spending=f"({spending(fit)})/1e6")


def budget_table(frontier: Any) -> str:
    rows = [
        [
            f"{row.budget:g}",
            f"{row.objective:.2f}",
            f"{row.averted:,.0f}",
            f"{1 / row.multiplier:,.0f}" if row.converged else "not converged",
        ]
        for row in frontier.to_frame().itertuples()
    ]
    header = [
        "Budget, $m (costs assumed)",
        "Years lived with infection, millions",
        "Infections averted",
        "Cost of averting one more year, $",
    ]
    return markdown_table(header, rows)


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
    publish("fitting/uncertainty.md", "burkina", r0_intervals(problem), write)
    fits = [hbvjax.fit(problem, method) for method in ("gwo", "optax", "hybrid")]
    table, frontier = hbvjax.compare_strategies(policy(fits[-1])), best_for_budgets(fits[-1])
    publish("control.md", "burkina", policy_table(table), write)
    publish("control.md", "budgets", budget_table(frontier), write)
    print("\n".join([*table.warnings, *frontier.warnings]))
    if write:
        figure = Figure(figsize=(6, 3.8), layout="constrained")
        hbvjax.plot.frontier(frontier, ax=figure.subplots()).set(
            xlabel="Budget for ten years (millions of US dollars; costs assumed)",
            ylabel="Years lived with infection (millions)",
        )
        figure.savefig(DOCS / "images" / "budgets.png", dpi=90)
        best, idle = table[table.best].solution, table["none"].solution
        figure = Figure(figsize=(11, 3.8), layout="constrained")
        left, right = figure.subplots(1, 2)
        hbvjax.plot.controls(best, ax=left)
        hbvjax.plot.controlled(best, idle, "infected", ax=right)
        figure.savefig(DOCS / "images" / "policy.png", dpi=90)
        figure = Figure(figsize=(11, 3.8), layout="constrained")
        left, right = figure.subplots(1, 2)
        hbvjax.plot.fit(fits, ax=left).set(ylabel="People with hepatitis B")
        hbvjax.plot.convergence(fits, ax=right)
        figure.savefig(DOCS / "images" / "fit.png", dpi=90)


if __name__ == "__main__":
    main()
