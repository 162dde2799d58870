"""Whether a model states any delay, and the history that its delays read before the start."""

import functools
import inspect
from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, Float, ScalarLike

from hbvjax.common.errors import InputError, require_known
from hbvjax.expressions.arithmetic import Number, patched
from hbvjax.expressions.expression import Expression
from hbvjax.model.base import AbstractModel, with_series_at
from hbvjax.model.values import initial_vector


@functools.singledispatch
def may_read_the_past(stated: object) -> bool:
    """Whether a model or a quantity has a delay anywhere. This spares the others the tracing."""
    return False


may_read_the_past.register(Expression, lambda expression: bool(expression.delays))


@functools.singledispatch
def stated_history(model: AbstractModel, t: Number) -> Mapping[str, Number]:
    """Return the values that the model states for a time before its start."""
    stated = getattr(type(model), "history", None)
    if callable(stated) and len(inspect.signature(stated).parameters) == 2:
        stated = stated(model, t)
    if not isinstance(stated, Mapping | None):
        raise InputError("`history` must be a dictionary, or a method of t that returns one.")
    return {name: one(t) if callable(one) else one for name, one in (stated or {}).items()}


def history_at(model: AbstractModel, t: ScalarLike) -> Float[Array, " state"]:
    """Return the state at a time before the start: as stated, or else the initial one."""
    stated = stated_history(with_series_at(model, model.span[0]), t)
    for name in stated:
        require_known(name, model.compartments, "compartment in `history`:")
    places = {model.compartments.index(n): jnp.asarray(one, float) for n, one in stated.items()}
    return jnp.asarray(patched(initial_vector(model), places), float)
