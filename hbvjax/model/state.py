"""The `x` that flows, definitions and costs receive."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from hbvjax.common.errors import InputError, suggestion
from hbvjax.expressions.arithmetic import Number, is_symbolic

from .flows import Names

if TYPE_CHECKING:
    from .model import Model


class UnknownName(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr` works on a State."""


class State:
    """Compartments, definitions and parameters by name: `x.S`, `x["S"]` or `x[("S_0", "S_1")]`.

    `x.total` is the sum of the compartments, unless the model has its own `total`.
    """

    def __init__(self, model: "Model", t: Number, y: Any, extra: Mapping[str, Number] = {}):
        self._model, self._t, self._y = model, t, y
        # One split, whose gradient is one concatenation; indexing would pad once for each row.
        rows = list(y) if is_symbolic(y) else jnp.unstack(y)
        self._rows = dict(zip(model.compartments, rows, strict=True))
        self._known = {**model.parameters, **self._rows, **extra}
        self._defined = False

    def __getitem__(self, name: Names) -> Number:
        if isinstance(name, tuple):
            return self._y[positions(self._model.compartments, name)]
        if name not in self._known and not self._defined:
            self._defined = True
            self._known = {**self._model.definitions(self._t, self), **self._known}
        if name in self._known:
            return self._known[name]
        if name == "total":
            return self._total()
        raise UnknownName(f"The model has no '{name}'. {suggestion(name, self._known)}")

    def _total(self) -> Number:
        return sum(self._rows.values()) if len(self._rows) <= 16 else self._y.sum()

    def __getattr__(self, name: str) -> Number:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


def positions(compartments: tuple[str, ...], names: tuple[str, ...]) -> Any:
    """Where the names stand, as a slice if they are adjacent."""
    place = {name: index for index, name in enumerate(compartments)}
    for name in names:
        if name not in place:
            raise InputError(f"Unknown compartment '{name}'. {suggestion(name, compartments)}")
    found = np.array([place[name] for name in names], int)
    if found.size and (np.diff(found) == 1).all():
        return slice(int(found[0]), int(found[-1]) + 1)
    return found
