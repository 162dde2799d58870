"""hbvjax beside pyPESTO with AMICI: the time to the best known loss of two PEtab problems.

    python experiments/beside_pypesto.py FOLDER [--python PEER_PYTHON] [--write]

FOLDER holds Rahman_MBS2016 and Boehm_JProteomeRes2014 of the PEtab benchmark collection. Each
contender runs in a process of its own, so pyPESTO may be in another environment.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from pages import machine, markdown_table, publish

BEST = {"Rahman_MBS2016": 21.1535, "Boehm_JProteomeRes2014": 138.222}
WITHIN, RTOL = 0.01, 1e-6
SEEDS, OUR_STARTS, THEIR_SECONDS = 5, 32, 90


def ours(path: Path, best: float) -> dict[str, float]:
    import hbvjax
    from hbvjax.fitting.problem import objective_of

    problem = hbvjax.load(path).fit_problem()
    # The nominal values are the optimum, and a search would take them as a hint.
    middle = objective_of(problem).model_at((problem.lower + problem.upper) / 2)
    problem = problem.replace(model=middle, rtol=RTOL)
    started = time.perf_counter()
    first = hbvjax.fit(problem, key=SEEDS)
    compiling = time.perf_counter() - started - first.seconds
    whole = [hbvjax.fit(problem, key=seed) for seed in range(SEEDS)]
    local = hbvjax.LevenbergMarquardt(OUR_STARTS)
    runs = [hbvjax.fit(problem, local, key=seed) for seed in range(SEEDS)]
    smallest = min(value for value in middle.initial_state.values() if value)
    return {
        "compiling": compiling,
        "seconds": sum(run.seconds for run in runs),
        "starts": SEEDS * OUR_STARTS,
        "successes": sum(run.starts_at_best or 0 for run in runs if run.loss < best + WITHIN),
        "default_seconds": sum(run.seconds for run in whole),
        "default_successes": sum(run.loss < best + WITHIN for run in whole),
        "atol": 1e-3 * RTOL * float(smallest),
    }


def theirs(path: Path, best: float, atol: float) -> dict[str, float]:
    import logging

    import pypesto.optimize
    import pypesto.petab

    started = time.perf_counter()
    importer = pypesto.petab.PetabImporter.from_yaml(str(path))
    problem = importer.create_problem(verbose=False)
    compiling = time.perf_counter() - started
    problem.objective.amici_solver.set_relative_tolerance(RTOL)
    problem.objective.amici_solver.set_absolute_tolerance(atol)
    logging.disable(logging.CRITICAL)
    optimiser = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
    np.random.seed(0)
    losses, started = [], time.perf_counter()
    while time.perf_counter() - started < THEIR_SECONDS:
        result = pypesto.optimize.minimize(problem, optimiser, n_starts=4, progress_bar=False)
        losses += result.optimize_result.fval
    return {
        "compiling": compiling,
        "seconds": (time.perf_counter() - started) / (os.cpu_count() or 1),
        "starts": len(losses),
        "successes": sum(bool(loss < best + WITHIN) for loss in losses),
    }


def measured(python: str, function: str, path: Path, *arguments: float) -> dict[str, float]:
    job = json.dumps([function, str(path.resolve()), *arguments])
    command = [python, str(Path(__file__).resolve()), str(path), "--job", job]
    with tempfile.TemporaryDirectory() as folder:  # AMICI builds its model here
        done = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def rows_of(name: str, own: dict[str, float], peer: dict[str, float]) -> list[list[str]]:
    default = {"seconds": own["default_seconds"], "successes": own["default_successes"]}
    contenders = {
        f"{name.split('_')[0]}: pyPESTO, Fides and AMICI": peer,
        "hbvjax, Levenberg-Marquardt": own,
        "hbvjax, the whole default search": own | default | {"starts": SEEDS},
    }
    waits = {
        title: one["seconds"] / one["successes"] if one["successes"] else np.inf
        for title, one in contenders.items()
    }
    slowest = next(iter(waits.values()))
    return [
        [
            title,
            f"{one['successes']} of {one['starts']}",
            f"{waits[title]:.3g}",
            f"{slowest / waits[title]:.3g}",
            f"{one['compiling'] + waits[title]:.3g}",
        ]
        for title, one in contenders.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--python", default=sys.executable, help="one that has pyPESTO and AMICI")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.job:
        function, path, *arguments = json.loads(options.job)
        found = (ours if function == "ours" else theirs)(Path(path), *arguments)
        return print(json.dumps(found))
    rows = []
    for name, best in BEST.items():
        path = next(options.folder.rglob(f"{name}.yaml"), None)
        if path is None:
            parser.error(f"{options.folder} has no {name}.yaml")
        own = measured(sys.executable, "ours", path, best)
        rows += rows_of(name, own, measured(options.python, "theirs", path, best, own["atol"]))
    header = ["To the best loss", "Reached", "Compiled, s", "Times as fast", "With compilation, s"]
    text = f"{markdown_table(header, rows)}\n\nMeasured on {machine()}; device: cpu."
    publish("performance.md", "pypesto", text, options.write)


if __name__ == "__main__":
    main()
