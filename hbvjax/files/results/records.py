"""Results as JSON: the objects that `--json` prints and `save` writes."""

import dataclasses
import functools
import importlib.metadata
import math
import platform
from typing import Any

import numpy as np

from hbvjax.analysis.equilibria.states import Equilibrium
from hbvjax.common.notices import warning_keys
from hbvjax.control.solution import ControlSolution
from hbvjax.control.strategies import Strategies, Strategy
from hbvjax.data.table import Table
from hbvjax.fitting.result import Fit
from hbvjax.solve.simulate import Trajectory
from hbvjax.uncertainty.draws import Draws
from hbvjax.uncertainty.holdout import Holdout

_LIBRARIES = ("hbvjax", "jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "scipy")


def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {**found, "python": platform.python_version()}


def _fields(value: Any, *skipped: str) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
    fields = {name: record(getattr(value, name)) for name in names if name not in skipped}
    return fields | warning_keys(value.warnings) if "warnings" in fields else fields


@functools.singledispatch
def record(value: Any) -> Any:
    """Plain data, in which a number that is not finite is None."""
    if dataclasses.is_dataclass(value):
        return _fields(value)
    if hasattr(value, "_asdict"):
        return record(value._asdict())
    if isinstance(value, dict):
        return {str(key): record(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [record(item) for item in value]
    if isinstance(value, complex):
        return {"real": value.real, "imaginary": value.imag}
    if hasattr(value, "dtype"):
        return record(np.asarray(value).tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)


@record.register(Trajectory)
@record.register(Table)
def _(series: Any) -> Any:
    return record({"t": series.t, "values": series.values}) | warning_keys(series.warnings)


@record.register
def _(state: Equilibrium) -> Any:
    return _fields(state) | {"routh_hurwitz": record(state.routh_hurwitz)}


@record.register
def _(fit: Fit) -> Any:
    return _fields(fit, "problem", "model")


@record.register(Draws)
def _(draws: Any) -> Any:
    return _fields(draws, "fit") | {"intervals": record(draws.to_frame().to_dict("records"))}


@record.register
def _(holdout: Holdout) -> Any:
    return _fields(holdout, "fit") | {"parameters": holdout.fit.parameters}


@record.register
def _(solution: ControlSolution) -> Any:
    return _fields(solution, "problem")


@record.register
def _(strategy: Strategy) -> Any:
    return record(strategy.solution) | _fields(strategy, "solution")


@record.register
def _(table: Strategies) -> Any:
    return record(table[table.best].solution) | _fields(table) | {"best": table.best}
