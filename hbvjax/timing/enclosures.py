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
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from hbvjax.common.arrays import select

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
_LOGICAL = {"and", "or", "not", "reduce_and", "reduce_or"}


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


def _compared(name: str, left: _Bounds, right: _Bounds) -> _Bounds:
    """Bound a comparison, from whether it surely holds to whether it may."""
    if name in ("gt", "ge"):
        return _compared({"gt": "lt", "ge": "le"}[name], right, left)
    if name in ("lt", "le"):
        compare = jnp.less if name == "lt" else jnp.less_equal
        return _Bounds(compare(left.high, right.low), compare(left.low, right.high))
    may = (left.low <= right.high) & (right.low <= left.high)
    surely = (left.low == right.high) & (right.low == left.high)
    return _Bounds(surely, may) if name == "eq" else _Bounds(~may, ~surely)


def _selected(which: _Bounds, cases: Sequence[_Bounds]) -> _Bounds:
    """Bound a choice by all the cases that it may take."""
    first, last = (end.astype(jnp.int32) for end in which)
    lows, highs = ([jnp.asarray(end) for end in ends] for ends in zip(*cases, strict=True))
    low, high = jax.lax.select_n(first, *lows), jax.lax.select_n(first, *highs)
    for place in range(1, len(cases)):
        may = (first <= place) & (place <= last)
        low = jnp.where(may, jnp.minimum(low, lows[place]), low)
        high = jnp.where(may, jnp.maximum(high, highs[place]), high)
    return _Bounds(low, high)


def _anything(dtype: np.dtype) -> _Bounds:
    ends = (
        (-np.inf, np.inf)
        if dtype.kind == "f"
        else (0, 1)
        if dtype.kind == "b"
        else (-(2**30), 2**30)
    )
    return _Bounds(*jnp.array(ends).astype(dtype))


class _WithSteps(FlatProgram):
    """A program that also looks into the calls which only a jumping value reaches."""

    def enters(self, equation: JaxprEqn, inputs: list[int]) -> bool:
        return equation.params.get("name") != SEARCH


def _bounds_across_jumps(operation: Operation, inputs: Sequence[_Bounds]) -> list[_Bounds]:
    name = operation.name
    if name in ("lt", "le", "gt", "ge", "eq", "ne"):
        return [_compared(name, *inputs)]
    if name == "select_n":
        return [_selected(inputs[0], inputs[1:])]
    found = _bounds(operation, inputs)
    if name not in BOUNDED | _LOGICAL:  # it is known only where its inputs stay as they are
        moves = jnp.array([jnp.any(one.low != one.high) for one in inputs]).any()
        return [select(moves, _anything(one.low.dtype), one) for one in found]
    if name == "rem":
        value, size = inputs[0], jnp.maximum(*map(jnp.abs, inputs[1]))
        wraps = jnp.trunc(value.low / inputs[1].low) != jnp.trunc(value.high / inputs[1].high)
        wraps |= inputs[1].low != inputs[1].high
        widest = (jnp.where(value.low < 0, -size, 0), jnp.where(value.high > 0, size, 0))
    elif name in ("gather", "dynamic_slice"):
        # The ends of a range of more than two entries say nothing of those between.
        wraps = jnp.greater(sum(jnp.sum(one.high - one.low) for one in inputs[1:]), 1)
        widest = (jnp.min(inputs[0].low), jnp.max(inputs[0].high))
    else:
        return found
    return [select(wraps, _Bounds(*widest), found[0])]


def reads_the_time(function: Callable[[Array], Values]) -> bool:
    """Whether any of a function's values depends on its argument, if only through a switch."""
    program = FlatProgram(lambda t, _: function(t), 0)
    results = jax.tree.leaves(program.results)
    return 0 in results or any(0 in one.inputs for one in program.leading_to(results))


def enclosure(
    function: Callable[[Array], Values], first: Array, last: Array, across_jumps: bool = False
) -> tuple[Values, Values]:
    """Bound each of a function's values between two times.

    Unless `across_jumps`, every switch is taken to stay as it is between them.
    """
    program = (_WithSteps if across_jumps else FlatProgram)(lambda t, _: function(t), 0)
    inside = {0: first + _OFF_CENTRE * (last - first), **program.constants}
    moving = {0: _Bounds(first, last)}

    def bounds(place: int) -> _Bounds:
        return moving.get(place) or _Bounds(inside[place], inside[place])

    for operation in program.leading_to(jax.tree.leaves(program.results)):
        results = operation.apply(*(inside[place] for place in operation.inputs))
        inside.update(zip(operation.outputs, results, strict=True))
        if across_jumps and not moving.keys().isdisjoint(operation.inputs):
            found = _bounds_across_jumps(operation, [bounds(place) for place in operation.inputs])
            moving |= dict(zip(operation.outputs, found, strict=True))
        elif any(program.origins[place].time for place in operation.outputs):
            found = _bounds(operation, [bounds(place) for place in operation.inputs])
            pairs = zip(operation.outputs, found, strict=True)
            moving |= {place: one for place, one in pairs if program.origins[place].time}
    return (
        jax.tree.map(lambda place: bounds(place).low, program.results),
        jax.tree.map(lambda place: bounds(place).high, program.results),
    )
