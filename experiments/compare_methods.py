"""Every optimiser on six problems, with 20 seeds and equal budgets.

    python experiments/compare_methods.py [--write]

A gradient is charged as 6 evaluations, and a Jacobian as 1 + the number of free parameters.
With --write, docs/choosing-a-method.md and its figure are updated.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from pages import DOCS, machine, markdown_table, publish
from scipy import stats

import hbvjax

BUDGET, SEEDS = 15_000, range(20)
EQUAL, PAPERS = "GWO, equal weights", "GWO, the paper's weights"
SHIFT = np.linspace(-3.5, 3.9, 10)


def methods(free: int) -> dict[str, Any]:
    def marquardt(budget: int) -> hbvjax.LevenbergMarquardt:
        return hbvjax.LevenbergMarquardt(max(1, budget // (100 * (free + 1))), 100)

    search = hbvjax.DifferentialEvolution(32, 15)
    return {
        EQUAL: hbvjax.GWO(30, BUDGET // 30),
        PAPERS: hbvjax.GWO(30, BUDGET // 30, "paper"),
        "Differential evolution": hbvjax.DifferentialEvolution(60, BUDGET // 60),
        "Adam": hbvjax.Optax(starts=2, steps=BUDGET // 12),
        "L-BFGS": hbvjax.Optax(optax.lbfgs(), starts=2, steps=BUDGET // 30),
        "Levenberg-Marquardt": marquardt(BUDGET),
        "Hybrid: GWO, then LM": hbvjax.Hybrid(hbvjax.GWO(30, 250), marquardt(BUDGET // 2)),
        "Hybrid: DE, then LM": hbvjax.Hybrid(search, marquardt(BUDGET - 32 * 15)),
    }


@dataclass
class Task:
    """The error is the RMSE of `points` data, and a run succeeds at `goal` or below."""

    run: Callable[[Any], Any]
    free: int
    points: int
    goal: float
    truth: Any = None

    def error_at(self, result: Any, spent: Any) -> Any:
        """The best error within a number of evaluations; what a run spends beyond it is ignored."""
        place = np.searchsorted(result.history_evaluations, spent, side="right") - 1
        return np.sqrt(np.where(place < 0, np.inf, result.history[place]) / self.points)


def fitting(problem: hbvjax.FitProblem, goal: float, truth: Any = None) -> Task:
    def run(method: Any) -> Any:
        return hbvjax.fit_seeds(problem, method, SEEDS)

    return Task(run, len(problem.free), len(problem.data.t), goal, truth)


def function(residuals: Callable[[Any], Any]) -> Task:
    def run(method: Any) -> Any:
        return [hbvjax.minimise(residuals, np.full(10, -5), 5, method, key=seed) for seed in SEEDS]

    return Task(run, 10, 1, 0.01, SHIFT)


def synthetic() -> Task:
    """Peter's model, with true values between 5% and 12% of the way along each range."""
    model, months = hbvjax.load("peter2020"), np.linspace(0.5, 24, 48)
    free = {"beta": (0, 0.03), "theta": (0.05, 2), "delta": (0, 1), "p": (0.2, 1)}
    outputs = hbvjax.simulate(model, months).values
    noise = np.random.default_rng(0).normal(0, 5, (2, 48))
    data = {"t": months, "C": outputs["C"] + noise[0], "I": outputs["I"] + noise[1]}
    problem = hbvjax.FitProblem(model, data, observe={"C": "C", "I": "I"}, free=free)
    task = fitting(problem, float(np.sqrt(np.mean(noise**2))), [model.parameters[n] for n in free])
    task.points = noise.size
    return task


def rosenbrock(z: Any) -> Any:
    x = z - SHIFT + 1
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def rastrigin(z: Any) -> Any:
    return jnp.concatenate([z - SHIFT, np.sqrt(20) * jnp.sin(np.pi * (z - SHIFT))])


def tasks() -> dict[str, Task]:
    school = hbvjax.load(DOCS.parent / "examples" / "boarding_school.toml")
    return {
        "Burkina Faso": fitting(hbvjax.load("kiemtore2024").fit_problem(), 11_100),
        "Boarding school": fitting(school.fit_problem(), 17.17),
        "Synthetic": synthetic(),
        "Shifted sphere": function(lambda z: z - SHIFT),
        "Shifted Rosenbrock": function(rosenbrock),
        "Shifted Rastrigin": function(rastrigin),
    }


def summary(task: Task, results: list[Any]) -> list[str]:
    errors = np.array([task.error_at(one, BUDGET) for one in results])
    row = [f"{np.mean(errors <= task.goal):.0%}", f"{np.median(errors):.5g}"]
    row.append(f"{np.median([min(one.evaluations, BUDGET) for one in results]):,.0f}")
    row.append(f"{1e3 * np.median([one.seconds for one in results]):.0f}")
    if task.truth is None:
        return [*row, ""]
    points = [
        one.point if hasattr(one, "point") else list(one.parameters.values()) for one in results
    ]
    return [*row, f"{np.median(np.abs(np.array(points) / task.truth - 1).max(1)):.2%}"]


def weights_test(task: Task, results: dict[str, Any]) -> list[str]:
    cells = []
    for spent in (BUDGET // 5, BUDGET):
        equal, papers = ([task.error_at(one, spent) for one in results[n]] for n in (EQUAL, PAPERS))
        p = stats.mannwhitneyu(equal, papers).pvalue
        chance = "p < 0.01" if p < 0.005 else f"p = {p:.2f}"
        cells.append(f"{np.median(papers) / np.median(equal):.2f} ({chance})")
    return cells


def draw(axes: Any, title: str, task: Task, results: dict[str, Any]) -> None:
    colours = [
        "#0072B2",
        "#56B4E9",
        "#009E73",
        "#E69F00",
        "#D55E00",
        "#000000",
        "#CC79A7",
        "#777777",
    ]
    spent = np.geomspace(30, BUDGET, 80)
    for (name, runs), colour, dashes in zip(results.items(), colours, ["-", "--"] * 4, strict=True):
        median = np.median([task.error_at(one, spent) for one in runs], axis=0).clip(1e-6)
        pace = np.median([one.seconds / one.evaluations for one in runs])
        for ax, x in zip(axes, (spent, 1e3 * pace * spent), strict=True):
            ax.loglog(x, median, dashes, color=colour, label=name)
    axes[0].set(xlabel="Evaluations", ylabel=f"{title}\nmedian error")
    axes[1].set(xlabel="Time once compiled (ms), at each method's mean pace")


def main() -> None:
    hbvjax.use_devices()
    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    write, rows, claims = "--write" in sys.argv, [], []
    figure = Figure(figsize=(9, 14), layout="constrained")
    grid = figure.subplots(6, 2, sharey="row")
    for axes, (title, task) in zip(grid, tasks().items(), strict=True):
        print(title, file=sys.stderr)
        results = {name: task.run(method) for name, method in methods(task.free).items()}
        rows += [[title, name, *summary(task, runs)] for name, runs in results.items()]
        claims.append([title, *weights_test(task, results)])
        draw(axes, title, task, results)
    header = ["Problem", "Method", "Success", "Median error", "Evaluations", "ms", "Recovery error"]
    table = f"{markdown_table(header, rows)}\n\nMeasured on {machine()}."
    publish("choosing-a-method.md", "comparison", table, write)
    header = ["Median error, the paper's weights over equal", "After 100 iterations", "After 500"]
    publish("choosing-a-method.md", "weights", markdown_table(header, claims), write)
    if write:
        figure.legend(
            *grid[0, 0].get_legend_handles_labels(),
            loc="outside upper center",
            ncols=3,
            frameon=False,
        )
        figure.savefig(DOCS / "images" / "methods.png", dpi=90)


if __name__ == "__main__":
    main()
