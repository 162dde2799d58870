"""What a user's program can depend on, as plain data. Run this file to record a new release:

python tests/release/surface.py > tests/release/COMMIT.json
"""

import contextlib
import enum
import functools
import inspect
import io
import json
import tempfile
import warnings
from pathlib import Path

import typer

import hbvjax
from hbvjax.cli.app import app, run

MODEL = Path(__file__).with_name("model-1.toml")
COMMANDS = [
    "models",
    "models MODEL",
    "new FOLDER/new.toml",
    "data FOLDER/data.csv --out FOLDER/out",
    "simulate MODEL --out FOLDER/out",
    "analyse MODEL --out FOLDER/out",
    "sensitivity MODEL --out FOLDER/out",
    "sensitivity MODEL --method prcc --samples 32 --out FOLDER/out",
    "sensitivity MODEL --method sobol --samples 32",
    "bifurcation MODEL --vary beta=0.1:1 --vary gamma=0.1:1 --out FOLDER/out",
    "stability MODEL --out FOLDER/out",
    "fit MODEL --method lm --out FOLDER/out",
    "intervals FOLDER/out/fit.json --of beta --out FOLDER/out",
    "intervals FOLDER/out/fit.json --method bootstrap --draws 8 --out FOLDER/out",
    "project FOLDER/out/fit.json --draws 8 --out FOLDER/out",
    "project MODEL --holdout 2 --draws 8 --out FOLDER/out",
    "control MODEL --out FOLDER/out",
    "control MODEL --strategies --out FOLDER/out",
    "control MODEL --check FOLDER/derivation.toml --out FOLDER/out",
    "report MODEL --fit FOLDER/out/fit.json --out FOLDER/report",
    "derive MODEL --out FOLDER/out",
    "derive MODEL --check FOLDER/claims.toml",
    "simulate MODEL --rt",
    "compare MODEL --method lm --seeds 2 --budget 200 --out FOLDER/out",
    "convert MODEL FOLDER/model.xml",
    "devices",
    "analyse FOLDER/missing.toml",
]


def arguments(function):
    """Each argument as "name kind", with "optional" after it if it has a default."""
    described = []
    for one in inspect.signature(function).parameters.values():
        optional = one.default is not one.empty or "VAR" in one.kind.name
        if not one.name.startswith("_"):
            described.append(f"{one.name} {one.kind.name}{' optional' if optional else ''}")
    return described


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def functions():
    """The arguments of every public function, class and method."""
    named = {name: getattr(hbvjax, name) for name in hbvjax.__all__ if name != "plot"}
    named |= {f"plot.{name}": getattr(hbvjax.plot, name) for name in hbvjax.plot.__all__}
    found = {}
    for name, thing in named.items():
        if isinstance(thing, enum.EnumType):
            found |= {f"{name}.{one.name} = {one.value}": [] for one in thing}
            continue
        is_error = inspect.isclass(thing) and issubclass(thing, Exception)
        found[name] = [] if is_error else arguments(thing)
        if inspect.isclass(thing) and not is_error:
            for member in public(thing):
                method = getattr(thing, member)
                if inspect.isfunction(method):
                    found[f"{name}.{member}"] = arguments(method)
    return found


def errors():
    kinds = (hbvjax.InputError, hbvjax.ComputationError, hbvjax.ModelWarning)
    return {kind.__name__: [parent.__name__ for parent in kind.__mro__] for kind in kinds}


def flags():
    """Each command's arguments and flags, with the variables of the environment that set them."""
    root = typer.main.get_command(app)
    found = {}
    for name, command in {"hbvjax": root, **root.commands}.items():
        found[name] = []
        for option in command.params:
            found[name] += option.opts
            found[name] += [f"{flag} repeats" for flag in option.opts if option.multiple]
            found[name] += [f"${option.envvar}"] if option.envvar else []
    return found


def attribute_paths(value, prefix=""):
    """Every public attribute and table column, followed into the results that a result holds."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return {path for item in value for path in attribute_paths(item, f"{prefix}[]")}
    if not type(value).__module__.startswith("hbvjax") or isinstance(value, str):
        return set()
    paths = {f"{prefix}.{name}" for name in public(value)}
    if hasattr(value, "to_frame"):
        paths |= {f"{prefix} column {column}" for column in value.to_frame().columns}
    for name in public(value):
        if name not in ("model", "problem", "fit"):  # these have entries of their own
            paths |= attribute_paths(getattr(value, name), f"{prefix}.{name}")
    return paths


@functools.cache
def results():
    model = hbvjax.load(MODEL)
    problem = model.fit_problem()
    fit = hbvjax.fit(problem, "lm")
    draws = hbvjax.bootstrap(fit, 8)
    methods = ("GWO", "Optax", "Hybrid", "LevenbergMarquardt", "DifferentialEvolution")
    made = {name: getattr(hbvjax, name)() for name in (*methods, "Sweep", "Direct")}
    made |= {
        "load": model,
        "FitProblem": problem,
        "ControlProblem": model.control_problem(),
        "Flow": hbvjax.Flow("S", "I", 1.0),
        "Steps": hbvjax.Steps([0], [1]),
        "simulate": hbvjax.simulate(model),
        "simulate_batch": hbvjax.simulate_batch(model, {"beta": [1.0]}),
        "r0_batch": hbvjax.r0_batch(model, {"beta": [1.0]}),
        "r0_grid": hbvjax.r0_grid(model, {"beta": (0.1, 1), "gamma": (0.1, 1)}),
        "analyse": hbvjax.analyse(model),
        "prcc": hbvjax.prcc(model, samples=32),
        "bifurcation": hbvjax.bifurcation(model, "beta", (0.1, 1)),
        "global_stability": hbvjax.global_stability(model),
        "fit": fit,
        "minimise": hbvjax.minimise(lambda z: z, [0], 1, hbvjax.GWO(iterations=2)),
        "profile": hbvjax.profile(fit, "beta"),
        "bootstrap": draws,
        "project": hbvjax.project(draws, [12, 14, 16, 18]),
        "holdout": hbvjax.holdout(problem, 2, replicates=8),
        "compare_strategies": hbvjax.compare_strategies(model),
        "check_adjoint": hbvjax.check_adjoint(model, laws={"u": "0"}),
        "check_claims": hbvjax.check_claims(model, r0="beta/gamma"),
        "check_model": hbvjax.check_model(model),
        "compare": hbvjax.compare(problem, ["lm"], seeds=range(2), budget=200),
        "derive": hbvjax.derive(model),
        "effective_reproduction": hbvjax.effective_reproduction(model),
        "lyapunov": hbvjax.lyapunov(model),
        "read_table": problem.data,
    }
    return {name: sorted(attribute_paths(result)) for name, result in made.items()}


def key_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, f"{prefix}[]")}
    if not isinstance(value, dict):
        return set()
    paths = {f"{prefix}.{key}" for key in value}
    return paths.union(*(key_paths(item, f"{prefix}.{key}") for key, item in value.items()))


def printed(line, folder):
    words = [
        word.replace("MODEL", str(MODEL)).replace("FOLDER", str(folder)) for word in line.split()
    ]
    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = run([*words, "--json"])
    return [f"exit {status}", *sorted(key_paths(json.loads(output.getvalue())))]


@functools.cache
def outputs():
    """The exit status and JSON keys of each command, then the files that they save."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data.csv").write_text("t,y\n1,2\n3,4\n")
        (folder / "derivation.toml").write_text('laws = { u = "0" }')
        (folder / "claims.toml").write_text('r0 = "beta/gamma"')
        found = {line: printed(line, folder) for line in COMMANDS}
        for saved in ("out", "report"):
            found[f"files in {saved}"] = sorted(path.name for path in (folder / saved).iterdir())
            for path in sorted((folder / saved).glob("*.json")):
                found[f"{saved}/{path.name}"] = sorted(key_paths(json.loads(path.read_text())))
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    parts = (functions, errors, flags, results, outputs)
    print(json.dumps({part.__name__: part() for part in parts}, indent=1))
