"""What a model knows about a parameter besides its value."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from hbvjax.common.arrays import AnyArray, is_traced, library_for
from hbvjax.common.errors import InputError
from hbvjax.expressions.arithmetic import Number

from .fields import arrays_in
from .series import Series


@dataclass(frozen=True)
class ParameterInfo:
    meaning: str = ""
    source: str = ""
    symbol: str = ""
    range: tuple[float, float] = (-math.inf, math.inf)


INITIAL_VALUE = ParameterInfo("initial value", range=(0.0, math.inf))


def parameter(
    default: PyTree,
    meaning: str = "",
    source: str = "",
    *,
    symbol: str = "",
    range: tuple[float, float] = (0.0, math.inf),
) -> Number:
    """Return a field of a model class, with what a reader of the report should know about it.

    Args:
        default: Its value: a number, or an array.
        meaning: What it stands for.
        source: Where the value comes from, or "assumed".
        symbol: A plain name to typeset in its place, such as `lambda_1`.
        range: The lowest and highest valid values.
    """
    info = ParameterInfo(meaning, source, symbol, range)
    if isinstance(default, int | float | Series):
        return eqx.field(default=default, metadata={"hbvjax": info})
    return eqx.field(default_factory=lambda: default, metadata={"hbvjax": info})


def checked(name: str, value: Number, info: ParameterInfo) -> Number:
    """Validate a value, and make it a float64 leaf so that a new number compiles nothing."""
    if is_traced(value):
        return value if isinstance(value, Series) else jnp.asarray(value, float)
    try:
        numbers = np.asarray(value.values if isinstance(value, Series) else value, float)
    except (TypeError, ValueError):
        raise InputError(f"'{name}' must be a number, not {value!r}.") from None
    if numbers.ndim and not isinstance(value, Series):
        raise InputError(
            f"'{name}' must be one number, not an array of shape {numbers.shape}. Use "
            "simulate_batch for many values, or Steps for values that change in time. In a class, "
            "a field that is annotated as jax.Array may hold an array."
        )
    _require_valid(name, numbers, info)
    return value if isinstance(value, Series) else np.float64(numbers)


def checked_tree(name: str, value: PyTree, info: ParameterInfo) -> PyTree:
    """Validate one number, or every array in a pytree."""
    is_scalar = eqx.is_array(value) and not value.ndim and jnp.issubdtype(value.dtype, jnp.number)
    if is_scalar or isinstance(value, int | float | Series):
        return checked(name, value, info)
    for own, array in arrays_in({name: value}).items():
        if not is_traced(array):
            _require_valid(own, np.asarray(array), info)
    return value


def checked_array(name: str, value: PyTree, old: AnyArray) -> AnyArray:
    """Validate an array's new value, and give it the old one's kind and shape."""
    kind = float if jnp.issubdtype(old.dtype, jnp.floating) else None
    is_ready = isinstance(value, jax.Array) and (kind is None or value.dtype == kind)
    try:
        array = value if is_ready else library_for(value).asarray(value, kind)
    except (TypeError, ValueError):
        raise InputError(f"'{name}' must be an array of numbers, not {value!r}.") from None
    if array.shape != old.shape:
        raise InputError(f"'{name}' must have the shape {old.shape}, not {array.shape}.")
    return array


def _require_valid(name: str, numbers: np.ndarray, info: ParameterInfo) -> None:
    if not np.isfinite(numbers).all():
        wrong = numbers[~np.isfinite(numbers)][0]
        raise InputError(f"'{name}' must be a finite number, not {wrong}.")
    low, high = info.range
    outside = numbers[(numbers < low) | (numbers > high)]
    if outside.size:
        raise InputError(
            f"'{name}' is {outside[0]:g}, outside its valid range of {low:g} to {high:g}."
        )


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
