"""The `x` that flows, definitions and costs receive.

Any attribute of a State would hide a user's compartment of that name. So it has none that are
public, and the rest of the package reads it through the functions below.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import InputError, suggestion
from hbvjax.expressions.arithmetic import Number, is_symbolic
from hbvjax.expressions.expression import earlier_scope

from .flows import Flow, Names
from .parameters.fields import field_values, value_in

_MOST_ADDED_SINGLY = 16
_MOST_NESTED = 30

# From a delay, and the words that name it in an error, to the State so much earlier.
Past: TypeAlias = Callable[[Number, str], "State"]


class UnknownName(InputError, AttributeError):
    """The error for a name that a State lacks. As an AttributeError it serves `hasattr`."""


class StateModel(Protocol):
    """What a State needs of its model."""

    @property
    def compartments(self) -> tuple[str, ...]: ...

    def flows(self, t: Number, x: "State") -> Sequence[Flow]: ...

    def definitions(self, t: Number, x: "State") -> Mapping[str, Number]: ...


class State:
    """Compartments, definitions and parameters by name: `x.S`, `x["S"]` or `x[("S_0", "S_1")]`.

    `x.total` is the sum of the compartments, unless the model has its own `total`.
    """

    def __init__(
        self,
        model: StateModel,
        t: Number,
        y: AnyArray,
        extra: Mapping[str, Number] = {},
        past: Past | None = None,
    ):
        self._past = past
        self._model = model
        self._t = t
        self._y = y
        # One split, whose gradient is one concatenation; indexing would pad once for each row.
        rows = list(y) if is_symbolic(y) else jnp.unstack(y)
        self._rows = dict(zip(model.compartments, rows, strict=True))
        self._known = {**field_values(model), **self._rows, **extra}
        self._defined = False

    def __getitem__(self, name: Names) -> Number:
        if isinstance(name, tuple):
            return self._y[positions(self._model.compartments, name)]
        if name not in self._known and not self._defined:
            self._defined = True
            self._known = {**definitions_at(self), **self._known}
        if name in self._known:
            return self._known[name]
        if name == "total":
            return total_of(self)
        if (entry := value_in(field_values(self._model), name)) is not None:
            return entry
        raise UnknownName(f"The model has no '{name}'. {suggestion(name, self._known)}")

    def __getattr__(self, name: str) -> Number:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


def delayed(x: State, tau: Number) -> State:
    """Return the compartments and definitions as they were `tau` earlier: `delayed(x, tau).I`.

    Before the model's start they follow its `history`.

    Args:
        x: What `flows`, `definitions`, an output or a cost was given.
        tau: One number, 0 or more, which may be any formula of parameters that do not vary.
    """
    frame = inspect.currentframe()
    assert frame and frame.f_back
    label = f"on line {frame.f_back.f_lineno} of {frame.f_back.f_code.co_qualname}"
    if np.ndim(tau):
        raise InputError(f"The delay {label} must be one number. Call delayed once for each.")
    return state_before(x, tau, label)


def state_before(x: State, lag: Number, label: str) -> State:
    """Return the State `lag` earlier. One without a past has always been as it is now."""
    return x._past(lag, label) if x._past else x


earlier_scope.register(State, lambda x, *lag: (time_of(then := state_before(x, *lag)), then))


def past_from(state_at: Callable[[Number, str, Past], State], lags: Sequence[Number] = ()) -> Past:
    """Make a past from `state_at(lag, label, its own past)`, adding up a delay of a delay."""

    def past(lag: Number, label: str) -> State:
        if len(lags) == _MOST_NESTED:
            raise InputError(
                f"The delay {label} reads a definition while the definitions are being made. "
                "There, delay the compartments alone."
            )
        return state_at(sum(lags, lag), label, past_from(state_at, [*lags, lag]))

    return past


def time_of(x: State) -> Number:
    return x._t


def model_of(x: State) -> Any:  # a Model, whose module imports this one
    return x._model


def vector_of(x: State) -> AnyArray:
    return x._y


def total_of(x: State) -> Number:
    return sum(x._rows.values()) if len(x._rows) <= _MOST_ADDED_SINGLY else x._y.sum()


def known_so_far(x: State) -> Mapping[str, Number]:
    """Return the values that `x` holds without working out the model's definitions."""
    return x._known


def add_known(x: State, values: Mapping[str, Number]) -> None:
    x._known.update(values)


def flows_at(x: State) -> Sequence[Flow]:
    return x._model.flows(x._t, x)


def definitions_at(x: State) -> Mapping[str, Number]:
    return x._model.definitions(x._t, x)


def positions(compartments: tuple[str, ...], names: tuple[str, ...]) -> slice | np.ndarray:
    """Find the indices of compartments, as a slice if they are adjacent."""
    place = {name: index for index, name in enumerate(compartments)}
    for name in names:
        if name not in place:
            raise InputError(f"Unknown compartment '{name}'. {suggestion(name, compartments)}")
    found = np.array([place[name] for name in names], int)
    if found.size and (np.diff(found) == 1).all():
        return slice(int(found[0]), int(found[-1]) + 1)
    return found
