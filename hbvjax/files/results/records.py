"""Results as JSON: the objects that `--json` prints and `save` writes."""

import dataclasses
import importlib.metadata
import math
import platform
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from hbvjax.common.notices import warning_keys
from hbvjax.data.table import Table, table_keys

if TYPE_CHECKING:
    from hbvjax.analysis.equilibria.states import Equilibrium
    from hbvjax.control.result import ControlSolution
    from hbvjax.control.strategies import Strategies, Strategy
    from hbvjax.fitting.assessment.result import ConditionFit, Fit
    from hbvjax.solve.simulate import Trajectory
    from hbvjax.uncertainty.draws import Draws
    from hbvjax.uncertainty.holdout import Holdout

Json: TypeAlias = "bool | int | float | str | Sequence[Json] | Mapping[str, Json] | None"
Record: TypeAlias = dict[str, Json]

_LIBRARIES = ("hbvjax", "jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "scipy")


def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {**found, "python": platform.python_version()}


def as_json(value: object) -> Json:
    """Any value as plain data, in which a number that is not finite is None."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, int):
        return value
    if dataclasses.is_dataclass(value) or isinstance(value, dict) or hasattr(value, "_asdict"):
        return record(value)
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, complex):
        return {"real": value.real, "imaginary": value.imag}
    if hasattr(value, "dtype"):
        return as_json(np.asarray(value).tolist())
    return str(value)


def _fields(value: object, *skipped: str) -> Record:
    fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
    names = [name for name in fields if not name.startswith("_") and name not in skipped]
    content = {name: as_json(fields[name]) for name in names}
    return content | warning_keys(fields["warnings"]) if "warnings" in content else content


def full_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__name__}"


def record(value: object) -> Record:
    """Return a result or a dictionary as a JSON object."""
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    special = (_SPECIAL.get(full_name(one)) for one in type(value).__mro__)
    return next(filter(None, special), _fields)(value)


def _trajectory(path: "Trajectory") -> Record:
    content = record({"t": path.t, "values": path.values, **warning_keys(path.warnings)})
    return content | {"solver": path.solver.value}


def _table(table: Table) -> Record:
    return record(table_keys(table) | warning_keys(table.warnings))


def _equilibrium(state: "Equilibrium") -> Record:
    return _fields(state) | {"routh_hurwitz": as_json(state.routh_hurwitz)}


def _fit(fit: "Fit") -> Record:
    return _fields(fit, "problem", "model")


def _condition_fit(condition: "ConditionFit") -> Record:
    return _fields(condition, "model")


def _draws(draws: "Draws") -> Record:
    return _fields(draws, "fit") | {"intervals": as_json(draws.to_frame().to_dict("records"))}


def _holdout(holdout: "Holdout") -> Record:
    return _fields(holdout, "fit") | {"parameters": holdout.fit.parameters}


def _control_solution(solution: "ControlSolution") -> Record:
    return _fields(solution, "problem") | {"feasible": solution.feasible}


def _strategy(strategy: "Strategy") -> Record:
    return record(strategy.solution) | _fields(strategy, "solution")


def _strategies(table: "Strategies") -> Record:
    return record(table[table.best].solution) | _fields(table) | {"best": table.best}


# By the name of the class, so that a command imports no kind of result but its own.
_SPECIAL: dict[str, Callable[[Any], Record]] = {
    "hbvjax.solve.simulate.Trajectory": _trajectory,
    "hbvjax.data.table.Table": _table,
    "hbvjax.analysis.equilibria.states.Equilibrium": _equilibrium,
    "hbvjax.fitting.assessment.result.Fit": _fit,
    "hbvjax.fitting.assessment.result.ConditionFit": _condition_fit,
    "hbvjax.uncertainty.draws.Draws": _draws,
    "hbvjax.uncertainty.holdout.Holdout": _holdout,
    "hbvjax.control.result.ControlSolution": _control_solution,
    "hbvjax.control.strategies.Strategy": _strategy,
    "hbvjax.control.strategies.Strategies": _strategies,
}
