"""Bounds on a function over a stretch of time, by interval arithmetic.

Unlike samples, however many, bounds cannot miss a pulse. They may be wider than the function's
true range, but they close in on it as the stretch shrinks.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .program import RULE, SEARCH, FlatProgram, Operation

Values = TypeVar("Values")

_OFF_CENTRE = 0.41421356  # where a round number is unlikely to be
_TURNING_AT_ZERO = {"abs", "square", "integer_pow", "pow", "cosh"}
# The operations that have bounds here, or that are switches. Any other gives a warning.
BOUNDED = {
    *_TURNING_AT_ZERO,
    *("sin", "cos", "dot_general", "add", "add_any", "sub", "neg", "mul", "div", "min", "max"),
    *("exp", "exp2", "expm1", "log", "log1p", "sqrt", "rsqrt", "cbrt", "logistic", "tanh", "sinh"),
    *("asin", "acos", "atan", "asinh", "acosh", "atanh", "erf", "erfc", "erf_inv", "igamma"),
    *("igammac", "reduce_sum", "cumsum", "select_n", "convert_element_type", "stop_gradient"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "copy"),
    *("concatenate", "stack", "unstack", "pad", "tile", "gather", "dynamic_slice", "scatter"),
    *("scatter-add", "scatter_add", "dynamic_update_slice", "name", "optimization_barrier"),
    *("lt", "le", "gt", "ge", "eq", "ne", "is_finite", "floor", "ceil", "round", "sign", "rem"),
    *(SEARCH, RULE),
}


class _Bounds(NamedTuple):
    """An interval. `low` is the same object as `high` for a value that is constant in time."""

    low: Array
    high: Array

    @property
    def ends(self) -> tuple[Array, ...]:
        return (self.low,) if self.low is self.high else (self.low, self.high)


def _hull(values: Iterable[Array]) -> _Bounds:
    listed = list(values)
    return _Bounds(functools.reduce(jnp.minimum, listed), functools.reduce(jnp.maximum, listed))


def _wave(operation: Operation, angle: _Bounds) -> _Bounds:
    crest = np.pi / 2 if operation.name == "sin" else 0.0

    def passes(phase: float) -> Array:
        first, last = ((end - phase) / (2 * np.pi) for end in angle)
        return jnp.floor(last) >= first

    ends = _hull(operation.apply(end)[0] for end in angle)
    return _Bounds(
        jnp.where(passes(crest + np.pi), -1.0, ends.low), jnp.where(passes(crest), 1.0, ends.high)
    )


def _contracted(operation: Operation, left: _Bounds, right: _Bounds) -> _Bounds:
    (a, within_a), (b, within_b) = (
        ((one.low + one.high) / 2, (one.high - one.low) / 2) for one in (left, right)
    )
    (centre,) = operation.apply(a, b)
    reach = operation.apply(jnp.abs(a), within_b)[0]
    reach += operation.apply(within_a, jnp.abs(b) + within_b)[0]
    return _Bounds(centre - reach, centre + reach)


def _bounds(operation: Operation, inputs: Sequence[_Bounds]) -> list[_Bounds]:
    name, candidates = operation.name, [one.ends for one in inputs]
    if name in ("sin", "cos"):
        return [_wave(operation, inputs[0])]
    if name == "dot_general":
        return [_contracted(operation, *inputs)]
    if name == "sub":
        return [_Bounds(inputs[0].low - inputs[1].high, inputs[0].high - inputs[1].low)]
    if name in _TURNING_AT_ZERO:
        candidates[0] = (*candidates[0], jnp.clip(0.0, *inputs[0]))
    elif name not in ("mul", "div"):
        # The rest rise or fall with all their inputs together, or only move numbers about.
        ends = [operation.apply(*end) for end in zip(*inputs, strict=True)]
        return [_hull(pair) for pair in zip(*ends, strict=True)]
    found = _hull(operation.apply(*corner)[0] for corner in itertools.product(*candidates))
    if name == "div" and len(candidates[1]) > 1:
        has_pole = (inputs[1].low < 0) & (inputs[1].high > 0)
        found = _Bounds(
            jnp.where(has_pole, -np.inf, found.low), jnp.where(has_pole, np.inf, found.high)
        )
    return [found]


def enclosure(
    function: Callable[[Array], Values], first: Array, last: Array
) -> tuple[Values, Values]:
    """Bound each of a function's values between two times, provided that none jumps there."""
    program = FlatProgram(lambda t, _: function(t), 0)
    inside = {0: first + _OFF_CENTRE * (last - first), **program.constants}
    moving = {0: _Bounds(first, last)}

    def bounds(place: int) -> _Bounds:
        return moving.get(place) or _Bounds(inside[place], inside[place])

    for operation in program.leading_to(jax.tree.leaves(program.results)):
        results = operation.apply(*(inside[place] for place in operation.inputs))
        inside.update(zip(operation.outputs, results, strict=True))
        if any(program.origins[place].time for place in operation.outputs):
            found = _bounds(operation, [bounds(place) for place in operation.inputs])
            pairs = zip(operation.outputs, found, strict=True)
            moving |= {place: one for place, one in pairs if program.origins[place].time}
    return (
        jax.tree.map(lambda place: bounds(place).low, program.results),
        jax.tree.map(lambda place: bounds(place).high, program.results),
    )
