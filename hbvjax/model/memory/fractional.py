"""Fractional derivatives: their kind, and each compartment's order."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.errors import InputError, listing, require_known
from hbvjax.common.notices import Verdict
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.base import AbstractModel, SomeModel, common_order, varying_in, with_values
from hbvjax.model.groups import groups_of
from hbvjax.model.parameters.info import ParameterInfo
from hbvjax.runtime.closures import with_fields


class Derivative(Verdict):
    CAPUTO = "caputo"
    CAPUTO_FABRIZIO = "caputo-fabrizio"
    ATANGANA_BALEANU = "atangana-baleanu"


@dataclass(frozen=True)
class Fractional:
    """Fractional derivatives in place of d/dt. A class gives one as its attribute `fractional`.

    Args:
        order: A number in (0, 1] or the name of a parameter, or one of those for each compartment.
        kind: "caputo", "caputo-fabrizio" or "atangana-baleanu". The last two are normalised by 1.
    """

    order: float | str | Mapping[str, float | str]
    kind: str = "caputo"

    def __post_init__(self) -> None:
        require_known(self.kind, list(Derivative), "kind of derivative")
        for one in self.order.values() if isinstance(self.order, Mapping) else [self.order]:
            if not isinstance(one, str | int | float):
                raise InputError(f"An order is a number or the name of a parameter, not {one!r}.")


@functools.singledispatch
def stated_fractional(model: AbstractModel) -> Fractional | None:
    # Models written before this attribute had a meaning may use its name for something else.
    stated = getattr(type(model), "fractional", None)
    return stated if isinstance(stated, Fractional) else None


def derivative_of(model: AbstractModel) -> Derivative | None:
    stated = stated_fractional(model)
    return Derivative(stated.kind) if stated else None


def stated_orders(model: AbstractModel) -> dict[str, float | str]:
    """Return each compartment's order as it is stated."""
    stated = stated_fractional(model)
    assert stated is not None
    if not isinstance(stated.order, Mapping):
        return dict.fromkeys(model.compartments, stated.order)
    members = groups_of(model).members
    orders = {member: one for name, one in stated.order.items() for member in members(name)}
    for name in orders:
        require_known(name, model.compartments, "compartment among the orders:")
    if missing := [name for name in model.compartments if name not in orders]:
        names = listing(groups_of(model).collapsed(missing))
        raise InputError(f"The order is missing for: {names}. Give 1 for an ordinary derivative.")
    return {name: orders[name] for name in model.compartments}


def order_parameters(model: AbstractModel) -> list[str]:
    """List the parameters that are orders."""
    stated = stated_fractional(model)
    return named_orders(stated) if stated else []


def named_orders(stated: Fractional) -> list[str]:
    orders = stated.order.values() if isinstance(stated.order, Mapping) else [stated.order]
    return [one for one in dict.fromkeys(orders) if isinstance(one, str)]


def with_ranges_of_orders(
    info: dict[str, ParameterInfo], stated: Fractional | None
) -> dict[str, ParameterInfo]:
    """Narrow the range of each parameter that is an order, so that no sample or bound leaves it."""
    narrowed = dict(info)
    for name in info.keys() & (named_orders(stated) if stated else ()):
        low, high = info[name].range
        narrowed[name] = replace(info[name], range=(max(low, 0.0), min(high, 1.0)))
    return narrowed


def _each_order(model: AbstractModel) -> list[Number]:
    if (order := common_order(model)) is not None:
        return [order] * len(model.compartments)
    values = model.parameters
    for name in order_parameters(model):
        require_known(name, values, "parameter for an order:")
        if name in varying_in(model):
            raise InputError(f"The order '{name}' varies in time. Give it one value.")
    return [values[one] if isinstance(one, str) else one for one in stated_orders(model).values()]


def orders_of(model: AbstractModel) -> Float[Array, " state"]:
    """Evaluate each compartment's order."""
    return jnp.array(_each_order(model), float)


def known_orders(model: AbstractModel) -> Float[np.ndarray, " state"]:
    """Return the orders in NumPy, which compiles nothing but cannot be traced."""
    return np.array(_each_order(model), float)


def require_valid_orders(model: AbstractModel) -> None:
    """Refuse an order outside (0, 1] by name. The model's values must be known."""
    for (name, given), order in zip(stated_orders(model).items(), known_orders(model), strict=True):
        if not 0 < order <= 1:
            stated = f"{given} = {order:g}" if isinstance(given, str) else f"{order:g}"
            raise InputError(f"The order of {name} is {stated}. It must be above 0, and at most 1.")


def with_order(model: SomeModel, order: Number) -> SomeModel:
    """Give every compartment this order, whatever the model states."""
    if len(set(stated_orders(model).values())) == len(names := order_parameters(model)) == 1:
        return with_values(model, {names[0]: np.float64(order)})  # raised rates then follow it
    return with_fields(model, _order=np.float64(order))
