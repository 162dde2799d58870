"""What a model knows about a parameter besides its value."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from hbvjax.common.arrays import is_traced
from hbvjax.common.errors import InputError
from hbvjax.expressions.arithmetic import Number

from .series import Series


@dataclass(frozen=True)
class ParameterInfo:
    meaning: str = ""
    source: str = ""
    symbol: str = ""
    range: tuple[float, float] = (-math.inf, math.inf)


INITIAL_VALUE = ParameterInfo("initial value", range=(0.0, math.inf))


def parameter(
    default: float,
    meaning: str = "",
    source: str = "",
    *,
    symbol: str = "",
    range: tuple[float, float] = (0.0, math.inf),
) -> Number:
    """A field of a model class, with what a reader of the report should know about it.

    Args:
        default: Its value.
        meaning: What it stands for.
        source: Where the value comes from, or "assumed".
        symbol: A plain name to typeset in its place, such as `lambda_1`.
        range: The lowest and highest valid values.
    """
    info = ParameterInfo(meaning, source, symbol, range)
    return eqx.field(default=default, metadata={"hbvjax": info})


def checked(name: str, value: Number, info: ParameterInfo) -> Number:
    """The value as a float64 leaf, so that a new number never means a new compilation."""
    if is_traced(value):
        return value if isinstance(value, Series) else jnp.asarray(value, float)
    try:
        numbers = np.asarray(value.values if isinstance(value, Series) else value, float)
    except (TypeError, ValueError):
        raise InputError(f"'{name}' must be a number, not {value!r}.") from None
    if numbers.ndim and not isinstance(value, Series):
        raise InputError(
            f"'{name}' must be one number, not an array of shape {numbers.shape}. Use "
            "simulate_batch for many values, or Steps for values that change in time."
        )
    if not np.isfinite(numbers).all():
        raise InputError(f"'{name}' must be a finite number, not {value}.")
    low, high = info.range
    outside = numbers[(numbers < low) | (numbers > high)]
    if outside.size:
        raise InputError(
            f"'{name}' is {outside[0]:g}, outside its valid range of {low:g} to {high:g}."
        )
    return value if isinstance(value, Series) else np.float64(numbers)


def checked_bounds(
    name: str, bounds: Iterable[float], info: ParameterInfo, finite: bool = True
) -> tuple[float, float]:
    try:
        low, high = (float(bound) for bound in bounds)
    except (TypeError, ValueError):
        raise InputError(f"The bounds of '{name}' must be two numbers, not {bounds!r}.") from None
    if math.isnan(low) or math.isnan(high) or (finite and math.inf in (abs(low), abs(high))):
        raise InputError(f"The bounds of '{name}' must be finite, not {low:g} and {high:g}.")
    if low >= high:
        fault = "reversed. Put the lower one first" if low > high else "equal. Widen them"
        raise InputError(f"The bounds of '{name}', {low:g} and {high:g}, are {fault}.")
    if low < info.range[0] or high > info.range[1]:
        raise InputError(
            f"The bounds of '{name}', {low:g} and {high:g}, go beyond its valid range of "
            f"{info.range[0]:g} to {info.range[1]:g}."
        )
    return low, high
