"""Arithmetic that stays finite at an empty compartment, on numbers and on SymPy symbols."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from hbvjax.common.arrays import is_traced, library_for

from .named_scopes import as_guard

# A float, a JAX array or a SymPy expression: flows are evaluated on all three.
Number: TypeAlias = Any


def is_symbolic(*values: Number) -> bool:
    sympy = sys.modules.get("sympy")
    return sympy is not None and any(
        isinstance(value, sympy.Basic) or getattr(value, "dtype", None) == "O" for value in values
    )


def ratio(numerator: Number, denominator: Number) -> Number:
    """Divide, with 0/0 taken as 0, so that an empty group infects nobody.

    Args:
        numerator: A number or an array.
        denominator: The same. Anything but 0 over 0 is still infinite.
    """
    if is_symbolic(numerator, denominator) or (type(denominator) is float and denominator):
        return numerator / denominator
    with as_guard():
        empty = jnp.logical_and(jnp.equal(numerator, 0), jnp.equal(denominator, 0))
    return numerator / jnp.where(empty, 1.0, denominator)


def power(base: Number, exponent: Number) -> Number:
    """Raise to a power, with a gradient that is finite while a compartment stays at zero.

    Args:
        base: A number or an array.
        exponent: The same.
    """
    if is_symbolic(base, exponent):
        return base**exponent
    if isinstance(exponent, int | float) and abs(exponent) <= 64 and exponent == int(exponent):
        return jnp.asarray(base, float) ** int(exponent)
    with as_guard():
        empty = jnp.logical_and(jnp.equal(base, 0), jnp.greater(exponent, 0))
        at_zero = jnp.where(jnp.equal(exponent, 1), base, 0.0)
    return jnp.where(empty, at_zero, jnp.where(empty, 1.0, base) ** exponent)


def stacked(values: Sequence[Number]) -> Number:
    if is_symbolic(*values):
        return np.array(values, object)
    return library_for(values).array(values, float)


def unstacked(vector: Number) -> Sequence[Number]:
    return jnp.unstack(vector) if is_traced(vector) else list(np.asarray(vector))


def patched(array: Number, values: Mapping[int, Number]) -> Number:
    """Copy an array with new values at some flat indices, at a cost set by their number."""
    if not values:
        return array
    flat, pieces, done = array.ravel(), [], 0
    library = np if is_symbolic(*values.values()) else library_for((array, values))
    for place in sorted(values):
        pieces += [flat[done:place]] if done < place else []
        pieces.append(library.reshape(values[place], 1))
        done = place + 1
    pieces += [flat[done:]] if done < len(flat) else []
    return library.concatenate(pieces).reshape(array.shape)
