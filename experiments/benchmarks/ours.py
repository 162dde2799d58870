"""hbvjax's side of each comparison, through its public API."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import hbvjax

from .burkina import TOLERANCES, YEARS, Setup, at_target, timed
from .peers import first_and_warm, numpy_r0, odeint_infected

AS_FILE = Path(__file__).resolve().parents[2] / "tests" / "models" / "typed" / "kiemtore2024.toml"


def _start(source: Any = "kiemtore2024", has_devices: bool = True) -> hbvjax.Model:
    if has_devices:
        hbvjax.use_devices()
    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    return hbvjax.load(source)


def prepare(path: str) -> dict[str, Any]:
    """Write the shared numbers. The reference is SciPy's, at a tolerance of 1e-12."""
    model = _start()
    problem, names = model.fit_problem(), list(model.parameters)
    shared: dict[str, Any] = {
        "names": names,
        "free": [names.index(name) for name in problem.free],
        "values": list(model.parameters.values()),
        "initial": np.array(list(model.initial_state.values()), float),
        "data": problem.data.values["infected"],
        "lower": problem.lower,
        "upper": problem.upper,
    }
    np.savez(path, **shared, reference=[])
    setup = Setup(path)
    np.savez(path, **shared, reference=[odeint_infected(setup, r, 1e-12) for r in setup.sets(4096)])
    import jax

    return {"device": jax.devices()[0].device_kind}


def batch(setup: Setup, count: int, cores: int | None = None, as_file: bool = False) -> Any:
    """With no set-up. For one of the `cores`, the process has already been confined to it."""
    model = _start(AS_FILE if as_file else "kiemtore2024", has_devices=False)
    sets = setup.named(setup.sets(count))
    return at_target(setup, lambda rtol: _infected(model, sets, rtol=rtol), TOLERANCES)


def _infected(model: hbvjax.Model, sets: dict[str, Any], **options: Any) -> np.ndarray:
    result = hbvjax.simulate_batch(model, sets, YEARS, outputs=["infected"], **options)
    return np.asarray(result.values["infected"])


def by_default(setup: Setup, count: int, stiff: int = 0) -> dict[str, Any]:
    """With no set-up and no option. In the last `stiff` sets, infants age within minutes."""
    model, sets = _start(has_devices=False), setup.named(setup.sets(count))
    sets["p1"][count - stiff :] = 1e5
    found = first_and_warm(lambda: _infected(model, sets))
    return found | {"error": setup.error(_infected(model, sets))}


def gradient(setup: Setup, count: int, rtol: float) -> dict[str, Any]:
    import jax

    model, sets = _start(), setup.named(setup.sets(count))

    def loss(sets: dict[str, Any]) -> Any:
        result = hbvjax.simulate_batch(
            model, sets, YEARS, outputs=["infected"], solver="explicit", rtol=rtol
        )
        return ((result.values["infected"] - setup.data) ** 2).sum()

    slope = jax.jit(jax.grad(loss))
    return first_and_warm(lambda: jax.block_until_ready(slope(sets)))


def gwo(setup: Setup, rtol: float) -> dict[str, Any]:
    problem = _start().fit_problem().replace(rtol=rtol)
    found = first_and_warm(lambda: hbvjax.fit(problem, hbvjax.GWO()))
    return found | {"rmse": hbvjax.fit(problem, hbvjax.GWO()).rmse}


def indices(setup: Setup, count: int) -> dict[str, Any]:
    model, rows = _start(), setup.sets(count)
    found = first_and_warm(lambda: hbvjax.r0_batch(model, setup.named(rows), indices=True))
    values = hbvjax.r0_batch(model, setup.named(rows), indices=True).r0
    return found | {"error": float(np.abs(values / numpy_r0(rows) - 1).max())}


def control(setup: Setup) -> dict[str, Any]:
    """On the coarsest grid that meets 1e-4, as for CasADi."""
    problem = _start(source="peter2020").control_problem()

    def objectives(intervals: int) -> np.ndarray:
        table = hbvjax.compare_strategies(problem, intervals=intervals)
        return np.array([one.solution.objective for one in table.strategies.values()])

    exact = objectives(1000)
    for count in (10, 15, 20, 30, 50, 100, 200):
        started = time.perf_counter()
        error, first = np.abs(objectives(count) / exact - 1).max(), time.perf_counter() - started
        if error <= 1e-4:
            break
    found = {"first": first, "warm": timed(lambda: objectives(count)), "setting": count}
    return found | {"error": error, "objectives": exact.tolist()}


def profiles(setup: Setup) -> dict[str, Any]:
    best = hbvjax.fit(_start().fit_problem().replace(loss="lognormal", noise=0.05))
    return first_and_warm(lambda: hbvjax.profile(best, list(best.parameters)))
