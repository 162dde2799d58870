"""Every optimiser on six problems, with 20 seeds and equal budgets.

    python experiments/compare_methods.py [--write]

It prints every table. With --write, the summary and the figure in docs/fitting/choosing-a-method.md
are updated.
"""

import sys
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from pages import DOCS, machine, markdown_table, publish
from scipy import stats

import hbvjax

EQUAL, PAPERS = "GWO", "GWO, the paper's weights"
METHODS = {
    "Hybrid": hbvjax.Hybrid(),
    "Levenberg-Marquardt": hbvjax.LevenbergMarquardt(),
    "Differential evolution": hbvjax.DifferentialEvolution(60),
    "Adam, then L-BFGS": hbvjax.Optax(),
    "L-BFGS": hbvjax.Optax(optax.lbfgs()),
    EQUAL: hbvjax.GWO(),
    PAPERS: hbvjax.GWO(weights="paper"),
}
SHIFT = np.linspace(-3.5, 3.9, 10)


def synthetic() -> tuple[hbvjax.FitProblem, float]:
    """Peter's model, with true values near a corner of the box. Their own loss is the target."""
    model, months = hbvjax.load("peter2020"), np.linspace(0.5, 24, 48)
    free = {"beta": (0, 0.03), "theta": (0.05, 2), "delta": (0, 1), "p": (0.2, 1)}
    outputs = hbvjax.simulate(model, months).values
    noise = np.random.default_rng(0).normal(0, 5, (2, 48))
    data = {"t": months, "C": outputs["C"] + noise[0], "I": outputs["I"] + noise[1]}
    problem = hbvjax.FitProblem(model, data, observe={"C": "C", "I": "I"}, free=free)
    return problem, float(np.sum(noise**2))


def rosenbrock(z: Any) -> Any:
    x = z - SHIFT + 1
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def rastrigin(z: Any) -> Any:
    return jnp.concatenate([z - SHIFT, np.sqrt(20) * jnp.sin(np.pi * (z - SHIFT))])


def problems() -> dict[str, tuple[Any, float]]:
    """Each with its target, as a sum of squares."""
    functions = {"Sphere": lambda z: z - SHIFT, "Rosenbrock": rosenbrock, "Rastrigin": rastrigin}
    return {
        "Burkina Faso": (hbvjax.load("kiemtore2024"), 24 * 11_100.0**2),
        "Boarding school": (
            hbvjax.load(DOCS.parent / "examples/boarding_school.toml"),
            14 * 17.17**2,
        ),
        "Synthetic": synthetic(),
        **{name: ((f, np.full(10, -5), 5), 1e-4) for name, f in functions.items()},
    }


def leader_weights(result: Any, spent: int) -> str:
    """The median error with the paper's weights over that with equal ones."""
    place = np.searchsorted(result.checkpoints, spent, side="right") - 1
    equal, papers = (result.methods[name].course[:, place] for name in (EQUAL, PAPERS))
    ratio = np.sqrt(np.median(papers) / np.median(equal))
    return f"{ratio:.2f} (p = {stats.mannwhitneyu(equal, papers).pvalue:.2f})"


def main() -> None:
    hbvjax.use_devices()
    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    write, results = "--write" in sys.argv, {}
    for title, (problem, target) in problems().items():
        result = results[title] = hbvjax.compare(problem, METHODS, target=target)
        early, late = leader_weights(result, 3000), leader_weights(result, result.budget)
        print(f"{title}\n{result.to_frame().to_string(index=False)}")
        print(
            f"The paper's weights: {early} after a fifth of the budget, {late} after all.\n",
            flush=True,
        )

    burkina = results["Burkina Faso"]
    rows = [
        [
            name,
            *(f"{result.methods[name].success:.0%}" for result in results.values()),
            f"{np.sqrt(standing.median_loss / 24):,.0f}",
            f"{standing.seconds:.2f}",
        ]
        for name, standing in burkina.methods.items()
    ]
    table = markdown_table(["Success", *results, "Burkina Faso: RMSE", "Seconds"], rows)
    publish(
        "fitting/choosing-a-method.md", "comparison", f"{table}\n\nMeasured on {machine()}.", write
    )
    if write:
        figure = Figure(figsize=(8, 7), layout="constrained")
        above, below = figure.subplots(2)
        hbvjax.plot.comparison(burkina, above)
        hbvjax.plot.waterfall(burkina, below)
        figure.savefig(DOCS / "images" / "methods.png", dpi=100)


if __name__ == "__main__":
    main()
