"""Checking a GPU from end to end: six kinds of work, timed and compared with the CPU's."""

import importlib.util
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypedDict

import jax
import numpy as np
from numpy.typing import ArrayLike

import hbvjax
from hbvjax.common.errors import ComputationError
from hbvjax.common.results import Frame, frame
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.flows import Flow, Infection
from hbvjax.model.state import State
from hbvjax.runtime.progress import Update

_SETS = 2**16
_SEEDS, _CHAINS = 32, 16
_KEPT = 64  # values of each answer


class Timing(TypedDict):
    seconds: float
    values: list[float]


class _Task(NamedTuple):
    title: str
    run: Callable[[], ArrayLike]
    tolerance: float  # relative. A search or a chain takes another path on other hardware


class _Outbreak(hbvjax.Model):
    compartments, infected, initial = ("S", "I"), ("I",), {"S": 990, "I": 10}

    def flows(self, t: Number, x: State) -> list[Flow]:
        return [Infection("S", "I", 0.0005 * x.S * x.I), Flow("I", None, 0.25 * x.I)]


def _tasks() -> dict[str, _Task]:
    """State the work: on the Burkina Faso model, and a small outbreak for the jumps."""
    model = hbvjax.load("kiemtore2024")
    problem, random = model.fit_problem(), np.random.default_rng(0)
    assert problem is not None
    sets = {name: random.uniform(box.lower, box.upper, _SETS) for name, box in problem.free.items()}
    fewer = {name: values[: _SETS // 4] for name, values in sets.items()}

    def infected(own: Mapping[str, ArrayLike]) -> jax.Array:
        years = np.arange(1997.0, 2021.0)
        found = hbvjax.simulate_batch(model, own, years, outputs=["infected"], solver="explicit")
        return found.values["infected"][:, -1]

    gradient = jax.jit(jax.grad(lambda own: infected(own).sum()))

    def search() -> float:
        return hbvjax.compare(problem, ["gwo"], seeds=_SEEDS).methods["gwo"].median_loss ** 0.5

    def sample() -> list[float]:
        free = {name: problem.free[name] for name in ("beta1", "delta2")}
        small = problem.replace(free=free, loss="lognormal", noise=0.05, solver="explicit")
        draws = hbvjax.nuts(hbvjax.fit(small, "lm"), chains=_CHAINS, draws=100, warmup=100)
        return [float(np.mean(draws.parameters[name])) for name in free]

    def outbreaks() -> np.ndarray:
        days = np.linspace(0, 100, 21)
        return hbvjax.simulate_stochastic(_Outbreak(), days, runs=_SETS).mean["S"]

    tasks = {
        "batch": _Task(f"{_SETS:,} solves", lambda: infected(sets), 1e-5),
        "gradients": _Task(f"{_SETS // 4:,} gradients", lambda: gradient(fewer)["beta1"], 1e-4),
        "gwo": _Task(f"GWO, {_SEEDS} seeds", search, 0.2),
        "r0": _Task(
            f"R0 and its indices, {_SETS:,} sets",
            lambda: hbvjax.r0_batch(model, sets, indices=True).sensitivity["beta1"],
            1e-8,
        ),
        "runs": _Task(f"{_SETS:,} exact outbreaks", outbreaks, 1e-3),
    }
    if importlib.util.find_spec("blackjax"):
        tasks["nuts"] = _Task(f"NUTS, {_CHAINS} chains", sample, 0.05)
    return tasks


def timings(progress: Update) -> dict[str, Timing]:
    """Run each task once to compile it, and time the second run."""
    tasks, found = _tasks(), {}
    with warnings.catch_warnings(action="ignore", category=hbvjax.ModelWarning):
        for done, (name, task) in enumerate(tasks.items()):
            progress(task.title, done / len(tasks))
            np.asarray(task.run())
            started = time.perf_counter()
            values = np.ravel(np.asarray(task.run()))
            seconds = time.perf_counter() - started
            if not np.isfinite(values).all():
                raise ComputationError(f"{task.title}: not every result is a number here.")
            kept = values[:: max(1, len(values) // _KEPT)]
            found[name] = Timing(seconds=seconds, values=kept.tolist())
    return found


def timings_on_cpu() -> dict[str, Timing]:
    """Run the tasks in another process, since JAX keeps the devices that it started with."""
    command = [sys.executable, "-m", "hbvjax", "devices", "--check", "--device", "cpu", "--json"]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if done.returncode:
        raise ComputationError(f"The check failed on the CPU: {done.stderr.strip()[-500:]}")
    return json.loads(done.stdout)["timings"]


def comparison(on_cpu: Mapping[str, Timing], on_gpu: Mapping[str, Timing] | None) -> Frame:
    """Tabulate the times and, if there is a GPU, its speed-up and whether its answers agree."""
    rows = []
    for name, task in _tasks().items():
        row: dict[str, object] = {"task": task.title, "cpu_seconds": on_cpu[name]["seconds"]}
        if on_gpu:
            ratios = np.divide(on_gpu[name]["values"], on_cpu[name]["values"])
            difference = float(np.abs(ratios - 1).max())
            row |= {
                "gpu_seconds": on_gpu[name]["seconds"],
                "speed_up": on_cpu[name]["seconds"] / on_gpu[name]["seconds"],
                "difference": difference,
                "agrees": difference <= task.tolerance,
            }
        rows.append(row)
    return frame(rows)
