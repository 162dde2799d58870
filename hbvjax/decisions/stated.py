"""What a model states for its projections, beside its scenarios."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import InputError, require_known
from hbvjax.model.model import Model

from .economics import Economics


class DecisionProblem(NamedTuple):
    """The tables [uncertain], [economics] and [targets], and then the keys of [projection]."""

    uncertain: Mapping[str, str] = {}
    economics: Economics | None = None
    targets: Mapping[str, str] = {}
    start: float | None = None
    until: float | None = None
    step: float | None = None
    outputs: Sequence[str] = ()
    lever: Mapping[str, tuple[float, float]] = {}
    probability: float = 0.9

    @property
    def has_criteria(self) -> bool:
        return bool(self.economics or self.targets)

    @property
    def is_stated(self) -> bool:
        return self.has_criteria or bool(self.uncertain) or self.start is not None


@functools.singledispatch
def stated_decision(model: Model) -> DecisionProblem:
    """Read a class's attributes. Those of another type have some other meaning, and are left."""

    def texts(name: str) -> Mapping[str, str]:
        given = getattr(type(model), name, None)
        is_ours = isinstance(given, Mapping) and all(isinstance(v, str) for v in given.values())
        return given if is_ours else {}  # type: ignore[return-value]

    economics = getattr(type(model), "economics", None)
    own = economics if isinstance(economics, Economics) else None
    return DecisionProblem(texts("uncertain"), own, texts("targets"))


def require_levers(model: Model, problem: DecisionProblem) -> None:
    if problem.lever and not problem.targets:
        raise InputError("A lever is set so as to meet targets, and there are none. Add [targets].")
    if not 0 < problem.probability <= 1:
        raise InputError(
            f"The probability must be above 0 and at most 1, not {problem.probability:g}."
        )
    for name, ends in problem.lever.items():
        if np.shape(ends) != (2,) or not np.isfinite(ends).all() or ends[0] == ends[1]:
            raise InputError(f"Give the lever '{name}' two different numbers, to search between.")
        require_known(name, model.parameters, "parameter")
        low, high = model.parameter_info[name].range
        if min(ends) < low or max(ends) > high:
            raise InputError(f"The lever '{name}' must keep to its range of {low:g} to {high:g}.")
