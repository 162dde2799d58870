"""The times at which a comparison in `t` changes sides, whatever its form."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from hbvjax.model.base import AbstractModel

from .derived import structure_of
from .table import Evaluator
from .terms import Factor, Terms
from .tracing import TIME, symbol_values

_COMPARISONS = ("less", "less_equal", "greater", "greater_equal")
_LOOKS = 4096
_MOST_EACH = 32
_HALVINGS = 42


def _factors(terms: Terms, found: dict[Factor, None]) -> None:
    for factor in (factor for product, _ in terms.items() for factor, _ in product):
        if factor not in found:
            found[factor] = None
            for argument in factor.arguments:
                _factors(argument, found)


def _gaps(model: AbstractModel) -> list[Terms]:
    """Left less right, for each comparison that reads the time and no compartment."""
    factors: dict[Factor, None] = {}
    for equation in structure_of(model).equations.values():
        _factors(equation, factors)
    return [
        factor.arguments[0] - factor.arguments[1]
        for factor in factors
        if factor.function
        and factor.function.name in _COMPARISONS
        and TIME in factor.reads
        and factor.reads.isdisjoint(model.compartments)
    ]


def _crossings(model: AbstractModel, gap: Terms, looks: Array) -> Float[Array, " crossings"]:
    def at(model: AbstractModel, t: Array) -> Array:
        return jnp.asarray(Evaluator(symbol_values(model, t), jnp)(gap), float)

    still, looks = jax.lax.stop_gradient((model, looks))
    sides = jax.vmap(at, (None, 0))(still, looks) > 0
    (before,) = jnp.nonzero(sides[1:] != sides[:-1], size=_MOST_EACH, fill_value=-1)

    def located(index: Array) -> Array:
        def halve(_: Array, ends: Array) -> Array:
            is_past = (at(still, ends.mean()) > 0) != sides[index]
            return ends.at[is_past.astype(int)].set(ends.mean())

        ends = jax.lax.fori_loop(0, _HALVINGS, halve, looks[index + np.arange(2)])
        slope = jax.grad(at, argnums=1)(still, ends[1])
        # The implicit function theorem moves it with the parameters, unless the gap jumps there.
        is_root = jnp.abs(at(still, ends[1])) < 1e-6 * jnp.abs(slope) * (looks[1] - looks[0])
        shift = at(model, ends[1]) / jnp.where(is_root, slope, jnp.inf)
        return jnp.where(index < 0, looks[0], ends[1] - shift)

    return jax.vmap(located)(before)


def switching_times(model: AbstractModel, start: ScalarLike, end: ScalarLike) -> Float[Array, " n"]:
    """Up to 32 for each comparison, among 4,096 looks. Spare places hold the start."""
    looks = jnp.linspace(start, end, _LOOKS)
    return jnp.concatenate([jnp.zeros(0), *(_crossings(model, gap, looks) for gap in _gaps(model))])
