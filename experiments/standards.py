"""Run the SBML Test Suite's or PEtab's own cases, from a folder that holds them.

    python experiments/standards.py FOLDER [--only 00001,00026] [--share 1/2]

A case of SBML is a folder with a model, its settings and its results. One of PEtab is a folder with
a problem and its `_solution.yaml`. Any other PEtab problem is loaded, and its nominal loss printed.
"""

import argparse
import collections
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import yaml

import hbvjax
from hbvjax.files.standards.sbml.reading import read_contents


def _only(folder: Path, *patterns: str) -> Path:
    return max(path for pattern in patterns for path in folder.glob(pattern))


def _outputs(path: Path, settings: dict[str, str]) -> dict[str, str]:
    """A species' symbol is an amount or a concentration, and the suite may ask for the other."""
    variables = read_contents(path)[0].variables
    names, amounts, concentrations = (
        settings.get(key, "").replace(",", " ").split()
        for key in ("variables", "amount", "concentration")
    )
    outputs = {name: name for name in names}
    for name in (name for name in names if name in variables and variables[name].is_species):
        if name in amounts and variables[name].volume:
            outputs[name] += f"*{variables[name].home}"
        elif name in concentrations and not variables[name].volume:
            outputs[name] += f"/{variables[name].home}"
    return outputs


def sbml_case(folder: Path) -> tuple[str, str]:
    lines = _only(folder, "*settings.txt").read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    expected = pd.read_csv(_only(folder, "*results.csv"), skipinitialspace=True).to_numpy(float)
    path = _only(folder, "model.xml", "*-sbml-l*.xml")
    model, outputs = hbvjax.load(path), _outputs(path, settings)
    times = float(settings["start"]) + np.linspace(0, float(settings["duration"]), len(expected))
    found = np.column_stack(list(hbvjax.simulate(model, times, outputs=outputs).values.values()))
    tolerances = {"rtol": float(settings["relative"]), "atol": float(settings["absolute"])}
    is_close = np.isclose(found, expected[:, 1:], equal_nan=True, **tolerances)
    if is_close.all():
        return "right", ""
    row, column = np.argwhere(~is_close)[0]
    seen = f"{found[row, column]:.9g}, not {expected[row, column + 1]:.9g}"
    return "WRONG", f"{list(outputs)[column]} at {times[row]:g} is {seen}"


def petab_case(path: Path) -> tuple[str, str]:
    loss = float(hbvjax.load(path).fit_problem().loss())
    solutions = list(path.parent.glob("*_solution.yaml"))
    if not solutions:
        return "loaded", f"the nominal loss is {loss:.6f}"
    solution = yaml.safe_load(solutions[0].read_text())
    if abs(loss + solution["llh"]) <= solution["tol_llh"]:
        return "right", ""
    return "WRONG", f"the log-likelihood is {-loss:.6f}, not {solution['llh']:.6f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="the names of some cases")
    parser.add_argument("--share", default="1/1", help="run this part, as in 2/4")
    options = parser.parse_args()
    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    jax.config.update("jax_disable_most_optimizations", True)  # each program runs once
    cases = [(sbml_case, path.parent) for path in options.folder.rglob("*settings.txt")]
    problems = (path for path in options.folder.rglob("*.yaml") if "solution" not in path.name)
    cases += [(petab_case, path) for path in problems]
    cases.sort(key=lambda case: case[1])
    if options.only:
        cases = [case for case in cases if set(options.only.split(",")) & set(case[1].parts)]
    part, parts = map(int, options.share.split("/"))
    counts: collections.Counter[str] = collections.Counter()
    for run, path in cases[part - 1 :: parts]:
        try:
            verdict, detail = run(path)
        except (hbvjax.InputError, hbvjax.ComputationError) as error:
            verdict, detail = "refused", " ".join(str(error).split(": ", 1)[-1].split())
        counts[verdict] += 1
        if detail:
            print(f"{path.relative_to(options.folder)}: {verdict}: {detail}", flush=True)
        jax.clear_caches()
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.items()) or "No cases.")
    sys.exit(bool(counts["WRONG"]) or not counts)


if __name__ == "__main__":
    main()
