"""hbvjax against its peers, at the same achieved error.

    python experiments/benchmark.py [--write] [--against COMMIT] [batch scaling stiff ...]

Each contender runs in a process of its own, so that its first call and its peak memory are its
own. A peer that is not installed is reported as such. With --write, docs/performance.md is updated.
The part `before` times this tree beside an earlier commit, and runs only with --against.
"""

import argparse
import contextlib
import importlib
import io
import itertools
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.burkina import Setup
from benchmarks.large import LARGE
from pages import DOCS, machine, markdown_table, publish

OURS, SCIPY, DIFFRAX = "hbvjax, all cores", "SciPy odeint, in a loop", "vmap(diffeqsolve)"
CONTENDERS: dict[str, tuple[str, dict[str, Any]]] = {
    OURS: ("ours.batch", {}),
    "hbvjax, one core": ("ours.batch", {"cores": 1}),
    "hbvjax, typed as a model file": ("ours.batch", {"as_file": True}),
    SCIPY: ("peers.scipy_batch", {}),
    DIFFRAX: ("peers.diffrax_batch", {}),
    "Numba RK4, one core": ("peers.numba_batch", {"tiled": False, "parallel": False}),
    "Numba RK4, all cores": ("peers.numba_batch", {"tiled": False, "parallel": True}),
    "Numba RK4 in SIMD tiles, one core": ("peers.numba_batch", {"tiled": True, "parallel": False}),
    "Numba RK4 in SIMD tiles, all cores": ("peers.numba_batch", {"tiled": True, "parallel": True}),
}
TURNS = 3  # of the batches and the commands, since a shared machine's speed drifts
SIZES = (1, 32, 1024, 4096, 100_000)
COMMANDS = (
    "fit examples/boarding_school.toml",
    "fit examples/boarding_school.toml --method lm",
    "analyse kiemtore2024",
    "control peter2020",
    "fit kiemtore2024 --out results",
    "report kiemtore2024",
)
ROOT = DOCS.parent


def launch(command: list[str], **environment: str) -> tuple[str, dict[str, float]]:
    """A whole process: its output, wall time and peak memory."""
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *command], stdout=subprocess.PIPE, text=True, env=os.environ | environment
    ) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"This failed: {' '.join(command)}")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return output, {"process": time.perf_counter() - started, "memory": megabytes}


def _import_seconds() -> float:
    return launch(["-c", "import jax"])[1]["process"]


class Bench:
    def __init__(self, folder: Path, write: bool, against: str | None):
        self.write, self.against = write, against
        self.folder, self.shared, self.results = (
            folder,
            str(folder / "shared.npz"),
            dict[str, Any](),
        )
        self.device = self.measure("ours.prepare")["device"]

    def measure(self, case: str, turn: int = 0, **arguments: Any) -> dict[str, Any]:
        key = json.dumps([case, self.shared, arguments, turn], sort_keys=True)
        if key not in self.results:
            output, whole = launch([__file__, "--case", key])
            found = json.loads(output.splitlines()[-1])
            self.results[key] = found and found | whole
        return self.results[key]

    def batch(self, name: str, count: int = 4096, turn: int = 0) -> dict[str, Any]:
        case, arguments = CONTENDERS[name]
        known = {"setting": self.batch(name).get("setting")} if count > 4096 else {}
        return self.measure(case, turn, count=count, **arguments, **known)

    def command(
        self, words: list[str], **environment: str
    ) -> tuple[dict[str, float], dict[str, float], float]:
        """With the cache empty, then with it warm, and the time of an import of JAX around them."""
        runs, imports = [], [_import_seconds()]
        with tempfile.TemporaryDirectory() as cache, contextlib.chdir(self.folder):
            for _ in range(2):
                runs.append(launch(words, HBVJAX_CACHE=cache, **environment)[1])
                imports.append(_import_seconds())
        return runs[0], runs[1], statistics.median(imports)


def _row(name: str, found: dict[str, Any], ours: dict[str, Any], *rest: str) -> list[str]:
    if not found:
        return [name, "not installed", "", "", "", *[""] * len(rest)]
    times = [f"{found['first']:.3g}", f"{found['warm']:.3g}", f"{found['warm'] / ours['warm']:.3g}"]
    return [name, *times, f"{found['memory']:.0f}", *rest]


_COLUMNS = ["First call, s", "Warm, s", "Times hbvjax's", "Peak MB"]


def batch(bench: Bench) -> str:
    turns = [{name: bench.batch(name, turn=turn) for name in CONTENDERS} for turn in range(TURNS)]
    results = {
        name: min((turn[name] for turn in turns), key=lambda found: found.get("warm", 0.0))
        for name in CONTENDERS
    }
    rows = [
        _row(name, found, results[OURS], f"{found['error']:.1e}" if found else "")
        for name, found in results.items()
    ]
    return markdown_table(["4,096 sets", *_COLUMNS, "Error"], rows)


def defaults(bench: Bench) -> str:
    def best(case: str, **arguments: Any) -> dict[str, Any]:
        turns = (bench.measure(case, turn, **arguments) for turn in range(TURNS))
        return min(turns, key=lambda found: found["warm"])

    ours, plain = (best("ours.by_default", count=count) for count in (4096, 16_384))
    scipy = best("peers.scipy_batch", count=4096, target=ours["error"])
    contenders = (
        ("4,096 sets: hbvjax", ours, ours),
        (SCIPY, scipy, ours),
        ("16,384 sets: hbvjax", plain, plain),
        ("With one of them stiff", best("ours.by_default", count=16_384, stiff=1), plain),
    )
    rows = [_row(name, one, unit, f"{one['error']:.1e}") for name, one, unit in contenders]
    return markdown_table(["With no option", *_COLUMNS, "Error"], rows)


def draw_scaling(times: dict[str, list[float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), layout="constrained")
    ax, colours = figure.add_subplot(), "#0072B2 #56B4E9 #000000 #E69F00 #009E73 #D55E00"
    for (name, each), colour, marker in zip(times.items(), colours.split(), "osD^vP", strict=False):
        ax.loglog(SIZES, each, marker=marker, color=colour, label=name)
    ax.set(xlabel="Parameter sets in the batch", ylabel="Time per set (µs), once compiled")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(DOCS / "images" / "speed.png", dpi=110)


def scaling(bench: Bench) -> str:
    times = {
        name: [1e6 * bench.batch(name, count)["warm"] / count for count in SIZES]
        for name in CONTENDERS
        if "file" not in name and not ("Numba" in name and "all" in name) and bench.batch(name)
    }
    if bench.write:
        draw_scaling(times)
    rows = [[name, *(f"{value:.3g}" for value in each)] for name, each in times.items()]
    million, tenth = bench.batch(OURS, 1_000_000), bench.batch(OURS, 100_000)
    return (
        markdown_table(["µs per set, for a batch of", *(f"{n:,}" for n in SIZES)], rows)
        + f"\n\nA million sets take {million['warm']:.2f} s, {million['warm'] / tenth['warm']:.1f} "
        f"times as long as 100,000, in {million['memory']:.0f} MB."
    )


def stiff(bench: Bench) -> str:
    rows = []
    for count, title in ((1, "One solve"), (1024, "1,024 sets")):
        ours = bench.measure("stiff.ours", count=count, solver="auto")
        named = bench.measure("stiff.ours", count=count, solver="implicit")
        contenders = {
            f"{title}: hbvjax": ours,
            'hbvjax, told `solver="implicit"`': named,
            "LSODA by solve_ivp": bench.measure("stiff.scipy", count=count, interface="solve_ivp"),
            "LSODA by odeint": bench.measure("stiff.scipy", count=count, interface="odeint"),
        }
        rows += [
            _row(name, found, ours, f"error {found['error']:.0e}")
            for name, found in contenders.items()
        ]
    slope = bench.measure("stiff.gradient", count=count, rtol=named["setting"])
    solves = f"{slope['warm'] / named['warm']:.1f} batched solves"
    rows.append(_row("Their gradients in 13 parameters: hbvjax", slope, slope, solves))
    return markdown_table(["Task", *_COLUMNS, "Note"], rows)


def pulses(bench: Bench) -> str:
    ours = bench.measure("pulses.ours", count=4096)
    contenders = {"hbvjax": ours} | {
        f"SciPy's {name}, restarted": bench.measure("pulses.scipy", count=4096, interface=name)
        for name in ("solve_ivp", "odeint")
    }
    rows = [_row(name, found, ours, f"{found['error']:.0e}") for name, found in contenders.items()]
    return markdown_table(["4,096 sets, 20 pulses each", *_COLUMNS, "Error"], rows)


def delays(bench: Bench) -> str:
    ours = bench.measure("memory.delay_batch", count=1024)
    contenders = {
        "hbvjax": ours,
        "jitcdde, in a loop": bench.measure("memory.by_jitcdde", count=1024),
    }
    rows = [
        _row(n, one, ours, f"{one['error']:.0e}" if one else "") for n, one in contenders.items()
    ]
    return markdown_table(["1,024 sets with a delay", *_COLUMNS, "Error"], rows)


def fractional(bench: Bench) -> str:
    ours = bench.measure("memory.fractional")
    contenders = {"hbvjax": ours, "pycaputo, PECE": bench.measure("memory.by_pycaputo")}
    rows = [
        _row(n, one, ours, f"{one['error']:.0e}" if one else "") for n, one in contenders.items()
    ]
    return markdown_table(["One fractional solve", *_COLUMNS, "Error"], rows)


def memory(bench: Bench) -> str:
    found = {kind: bench.measure("memory.costs", kind=kind) for kind in ("delay", "fractional")}
    rows = [
        [
            kind,
            f"{1e3 * one['solve']:.2g}",
            *(f"{one[n] / one['solve']:.1f}" for n in ("longer", "gradient")),
        ]
        for kind, one in found.items()
    ]
    return markdown_table(
        ["Model", "One solve, ms", "Ten times the horizon, solves", "Gradient, solves"], rows
    )


def stochastic(bench: Bench) -> str:
    def best(case: str, **arguments: Any) -> dict[str, Any]:
        turns = (bench.measure(f"stochastic.{case}", n, runs=10_000, **arguments) for n in range(2))
        return min(turns, key=lambda found: found.get("warm", 0.0))

    ours = best("ours")
    contenders = {
        "hbvjax": ours,
        "hbvjax, one core": best("ours", cores=1),
        "rebop": best("by_rebop"),
        "GillesPy2, in C++": bench.measure("stochastic.by_gillespy2", runs=10_000),
        "hbvjax, a million runs": bench.measure("stochastic.ours", runs=10**6),
        "`tau`": best("ours", method="tau"),
        "`tau`, among a billion": best("ours", method="tau", scale=1e6),
        "`diffusion`": best("ours", method="diffusion"),
        "`noise`": best("ours", method="noise"),
    }
    rows = [
        _row(name, one, ours, f"{one['mean']:.2f} ± {one['error']:.2f}" if one else "")
        for name, one in contenders.items()
    ]
    table = markdown_table(["10,000 exact outbreaks", *_COLUMNS, "Left of 1,000"], rows)
    seconds = bench.measure("stochastic.filters")["warm"] / 8
    return f"{table}\n\nOne filter of the boarding school's 2,000 particles takes {seconds:.3f} s."


def decisions(bench: Bench) -> str:
    rows = []
    for draws in (1000, 10_000, 100_000):
        one = bench.measure("decisions.scenarios", draws=draws)
        times = (f"{one[key]:.3g}" for key in ("warm", "first"))
        rows.append([f"{draws:,}", *times, f"{one['memory']:.0f}", f"{one['paths']:.0f}"])
    header = ["Draws of four scenarios", "Warm, s", "First call, s", "Peak, MB", "Of that, paths"]
    return markdown_table(header, rows)


def groups(bench: Bench) -> str:
    names = {None: "16, as a Python class", 16: "16, as a file", 160: "160, as a file"}
    found = {name: bench.measure("groups.ours", count=count) for count, name in names.items()}
    found["160, dying out below an `atol`"] = bench.measure("groups.ours", count=160, dies_out=True)
    rows = [_row(name, one, found[names[None]]) for name, one in found.items()]
    return markdown_table(["256 sets, by the number of groups", *_COLUMNS], rows)


def regions(bench: Bench) -> str:
    found = {count: bench.measure("regions.ours", count=count) for count in (30, 300)}
    rows = [_row(str(count), one, found[30], f"{one['gamma']:.4f}") for count, one in found.items()]
    header = ["Regions", *_COLUMNS[:2], "Times the first", _COLUMNS[3], "Estimate of 0.2"]
    return markdown_table(header, rows)


def network(bench: Bench) -> str:
    rows = []
    for reads, outputs in itertools.product(("time", "state"), (12, 84)):
        task = {"reads": reads, "outputs": outputs}
        ours = bench.measure("network.ours", 0, **task)
        contenders = {
            f"Of the {reads}, {outputs} outputs: hbvjax": ours,
            "diffrax": bench.measure("network.diffrax", 0, our_flags=False, **task),
            "diffrax, with our XLA flags": bench.measure(
                "network.diffrax", 0, our_flags=True, **task
            ),
        }
        rows += [_row(name, one, ours, f"{one['error']:.0e}") for name, one in contenders.items()]
    return markdown_table(["A network", *_COLUMNS, "Error"], rows)


def reading(bench: Bench) -> str:
    # Not in this process: on Linux, each later child's peak memory would start from ours.
    timings = bench.measure("reading.ours")["timings"]
    rows = [[name, f"{seconds:.2f}", outcome] for name, seconds, outcome in timings]
    return markdown_table(["File", "Seconds", "Outcome"], rows)


def tasks(bench: Bench) -> str:
    ours, scipy, diffrax = (bench.batch(name)["setting"] for name in (OURS, SCIPY, DIFFRAX))
    slope = bench.measure("ours.gradient", count=4096, rtol=ours)
    gwo, mealpy = (
        bench.measure("ours.gwo", rtol=ours),
        bench.measure("peers.mealpy_gwo", rtol=scipy),
    )
    indices, control = bench.measure("ours.indices", count=10_000), bench.measure("ours.control")
    casadi = bench.measure("peers.casadi_control", objectives=control["objectives"])
    solves = slope["warm"] / bench.batch(OURS)["warm"]
    profiles = bench.measure("ours.profiles")

    def fit(found: dict[str, Any]) -> str:
        return f"RMSE {found['rmse']:,.0f}" if found else ""

    def grid(found: dict[str, Any]) -> str:
        return f"{found['setting']} intervals, error {found['error']:.0e}" if found else ""

    rows = [
        _row("Gradients of 4,096 sets: hbvjax", slope, slope, f"{solves:.1f} batched solves"),
        _row(DIFFRAX, bench.measure("peers.diffrax_gradient", count=4096, rtol=diffrax), slope, ""),
        _row("GWO, 30 wolves, 500 iterations: hbvjax", gwo, gwo, fit(gwo)),
        _row("mealpy over odeint", mealpy, gwo, fit(mealpy)),
        _row(
            "R0 and 27 indices, 10,000 sets: hbvjax",
            indices,
            indices,
            f"R0 within {indices['error']:.0e} of the next row's",
        ),
        _row(
            "NumPy, derived by hand, finite differences",
            bench.measure("peers.numpy_indices", count=10_000),
            indices,
            "",
        ),
        _row("Peter's eight strategies: hbvjax", control, control, grid(control)),
        _row("CasADi with IPOPT", casadi, control, grid(casadi)),
        _row("Profiles of all 21 parameters: hbvjax", profiles, profiles, "5% noise assumed"),
    ]
    return markdown_table(["Task", *_COLUMNS, "Note"], rows)


def commands(bench: Bench) -> str:
    def row(name: str, line: str) -> list[str]:
        words = [str(ROOT / one) if "/" in one else one for one in line.split()]
        turns = []
        for cold, warm, unit in (bench.command(words) for _ in range(TURNS)):
            times = [cold["process"], warm["process"]]
            turns.append([*times, *(one / unit for one in times), cold["memory"]])
        *figures, memory = map(statistics.median, zip(*turns, strict=True))
        return [name, *(f"{one:.1f}" for one in figures), f"{memory:.0f}"]

    script = "experiments/benchmarks/plain_scipy.py examples/boarding_school.csv"
    rows = [row("The boarding school's fit in plain SciPy", script)]
    rows += [row(f"`hbvjax {line}`", f"-m hbvjax {line}") for line in COMMANDS]
    header = ["Whole process", "Cold, s", "Warm, s", "Cold ÷ import", "Warm ÷ import"]
    return markdown_table([*header, "Peak MB"], rows)


def patients(bench: Bench) -> str:
    studies = {"Theophylline, 12 subjects": None, "Synthetic, 30": 30, "Synthetic, 300": 300}
    rows = []
    for name, count in studies.items():
        if found := bench.measure("patients.population", count=count):
            fitted = f"{found['log_likelihood']:.2f} ± {found['error']:.2f}"
            rows.append([name, f"{found['first']:.1f}", f"{found['warm']:.2f}", fitted])
    table = markdown_table(["Study", "First fit, s", "Compiled, s", "Log-likelihood"], rows)
    found = bench.measure("patients.identify")
    return (
        f"{table}\n\n`identify` takes {found['first']:.2f} s after its imports, and finds rank "
        f"{found['rank']}. `import jax` takes {_import_seconds():.2f} s."
    )


def large(bench: Bench) -> str:
    """Whole commands on large grouped models, whose values are made up."""
    rows = []
    for name, command, text in LARGE:
        (path := bench.folder / "large.toml").write_text(text())
        cold, _, unit = bench.command(["-m", "hbvjax", command, str(path)])
        figures = (cold["process"], cold["process"] / unit)
        rows.append(
            [f"`{command}`, {name}", *(f"{x:.1f}" for x in figures), f"{cold['memory']:.0f}"]
        )
    return markdown_table(["Whole process", "Cold, s", "Cold ÷ import", "Peak MB"], rows)


def before(bench: Bench) -> str:
    """The plain batch and the README's fit, in turns with an earlier commit's package."""
    earlier = bench.folder / "earlier"
    archive = subprocess.check_output(["git", "archive", str(bench.against), "hbvjax"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(earlier, filter="data")
    key = json.dumps(["ours.batch", bench.shared, {"count": 4096}, 0])

    def turn(tree: Path) -> list[float]:
        batch = json.loads(launch([__file__, "--case", key], PYTHONPATH=str(tree))[0])
        words = ["-m", "hbvjax", "fit", "kiemtore2024", "--out", "results"]
        cold, warm, _ = bench.command(words, PYTHONPATH=str(tree))
        return [1e3 * batch["warm"], cold["process"], warm["process"]]

    turns = [(turn(earlier), turn(ROOT)) for _ in range(TURNS)]
    old, new = ([min(one) for one in zip(*side, strict=True)] for side in zip(*turns, strict=True))
    names = ("4,096 sets, ms", "The README's fit, cold, s", "The README's fit, warm, s")
    rows = [
        [name, f"{then:.3g}", f"{now:.3g}", f"{now / then:.2f}"]
        for name, then, now in zip(names, old, new, strict=True)
    ]
    return markdown_table([f"Best of {TURNS} turns", str(bench.against), "Now", "Ratio"], rows)


PARTS = {
    part.__name__: part
    for part in (
        batch,
        defaults,
        scaling,
        stiff,
        pulses,
        delays,
        fractional,
        memory,
        stochastic,
        decisions,
        groups,
        large,
        regions,
        patients,
        network,
        reading,
        tasks,
        commands,
        before,
    )
}


def run_case(key: str) -> None:
    case, shared, arguments, _ = json.loads(key)
    module, name = case.split(".")
    if arguments.get("cores") == 1 and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    function = getattr(importlib.import_module(f"benchmarks.{module}"), name)
    try:
        setup = shared if name == "prepare" else Setup(shared, arguments.pop("setting", None))
        print(json.dumps(function(setup, **arguments)))
    except ModuleNotFoundError:
        print("{}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    parser.add_argument("--block", default="", help="a suffix for the names of the page's blocks")
    parser.add_argument("--against", metavar="COMMIT", help="for the part `before`")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        return run_case(options.case)
    if set(options.parts) - PARTS.keys():
        parser.error(f"the parts are {', '.join(PARTS)}")
    if "before" in options.parts and not options.against:
        parser.error("the part `before` needs --against")
    every = [part for part in PARTS if part != "before" or options.against]
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options.write, options.against)
        for part in options.parts or every:
            text = f"{PARTS[part](bench)}\n\nMeasured on {machine()}; device: {bench.device}."
            is_kept = options.write and part != "before"  # the page has only current figures
            publish("performance.md", part + options.block, text, is_kept)


if __name__ == "__main__":
    main()
