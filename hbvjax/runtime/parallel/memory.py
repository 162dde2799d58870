"""Estimating the memory that a function needs, from its trace and without compiling it."""

import math
from collections.abc import Callable, Iterable

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree


def _bytes(variables: Iterable[Var]) -> int:
    arrays = (one.aval for one in variables if isinstance(one.aval, jax.core.ShapedArray))
    return sum(math.prod(one.shape) * one.dtype.itemsize for one in arrays)


def _bodies(equation: JaxprEqn) -> list[Jaxpr]:
    settings = (getattr(one, "jaxpr", one) for one in jax.tree.leaves(equation.params))
    return [one for one in settings if isinstance(one, Jaxpr)]


def _peak(jaxpr: Jaxpr) -> int:
    """Go back through the operations, keeping the set of arrays that a later one reads."""
    live = {one for one in jaxpr.outvars if not isinstance(one, Literal)}
    size = peak = _bytes(live)
    for equation in reversed(jaxpr.eqns):
        read = {one for one in equation.invars if not isinstance(one, Literal)} - live
        written = live.intersection(equation.outvars)
        size += _bytes(read)
        peak = max(peak, size + max(map(_peak, _bodies(equation)), default=0))
        size -= _bytes(written)
        live |= read
        live -= written
    return peak


def peak_bytes(function: Callable[..., PyTree], *arguments: PyTree) -> int:
    """Return the most that is held at once. XLA needs less, by fusing operations."""
    return _peak(jax.make_jaxpr(function)(*arguments).jaxpr)
