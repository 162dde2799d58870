"""The kind of equation that a model is, which decides the theory that holds for it."""

import functools

import jax
import numpy as np

from hbvjax.common.arrays import is_traced
from hbvjax.common.errors import InputError
from hbvjax.common.notices import Verdict
from hbvjax.model.base import AbstractModel
from hbvjax.model.closures import traced_model
from hbvjax.model.memory.fractional import require_valid_orders, stated_fractional
from hbvjax.model.model import Model
from hbvjax.structure.delays import (
    Delays,
    all_rates,
    find_delays,
    may_read_the_past,
    require_no_negative,
)


class Kind(Verdict):
    """Each is worded to follow "a model with"."""

    ODE = "ordinary derivatives"
    DELAY = "delays"
    FRACTIONAL = "fractional orders"


def delays_of(model: AbstractModel) -> Delays:
    """Return the delays in a model's rates. One that only a definition has does not count."""
    model = traced_model(model)
    if not may_read_the_past(model):
        return Delays()
    leaves, tree = jax.tree.flatten(model)
    return _delays(tree, tuple(map(np.shape, leaves)))


@functools.lru_cache(maxsize=64)
def _delays(tree: jax.tree_util.PyTreeDef, shapes: tuple[tuple[int, ...], ...]) -> Delays:
    return find_delays(jax.tree.unflatten(tree, list(map(np.ones, shapes))), [all_rates])


def kind_of(model: Model) -> Kind:
    """Classify a model, or refuse one that is of two kinds."""
    is_fractional, has_delays = stated_fractional(model) is not None, bool(delays_of(model))
    if is_fractional and has_delays:
        raise InputError("A model may have delays or fractional orders, but not both. Remove one.")
    return Kind.FRACTIONAL if is_fractional else Kind.DELAY if has_delays else Kind.ODE


def only_for_odes(model: Model, subject: str) -> str | None:
    """Return the line that says why `subject` is left out, or None for an ODE."""
    kind = kind_of(model)
    text = f"{subject} is for ordinary differential equations, and this model has {kind}."
    return None if kind is Kind.ODE else text


def require_ode(model: Model, subject: str) -> None:
    if reason := only_for_odes(model, subject):
        raise InputError(reason)


def require_valid(model: Model) -> None:
    """Refuse a negative delay, or an order outside (0, 1], unless the values are being traced."""
    kind = kind_of(model)
    if kind is Kind.ODE or is_traced(model := traced_model(model)):
        return
    with jax.core.eval_context():
        if kind is Kind.DELAY:
            require_no_negative(delays_of(model), model)
        else:
            require_valid_orders(model)
