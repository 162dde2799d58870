"""The cost and the burden that a projection adds up, and how they are discounted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from hbvjax.common.errors import InputError, error_prefix
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.expression import Expression
from hbvjax.model.closures import traced_quantity
from hbvjax.model.memory.history import may_read_the_past
from hbvjax.model.model import Model
from hbvjax.model.quantities import Integral, Quantity, Rate, quantity
from hbvjax.model.state import State


@dataclass(frozen=True)
class Economics:
    """What `project` adds up under each scenario, from its start to its end.

    Args:
        cost: Money for each unit of time: an expression, or a function of (t, x). In an
            expression, `incidence(flow)` is that flow's rate.
        burden: The loss of health for each unit of time, such as DALYs. Likewise.
        discount: The continuous rate at which both are discounted, for each unit of time.
        willingness: What one unit of burden averted is worth: one amount, or several.
        note: Where the figures come from. It is printed with every result.
    """

    cost: str | Quantity
    burden: str | Quantity
    discount: float = 0.0
    willingness: float | Sequence[float] = ()
    note: str = ""

    def __post_init__(self) -> None:
        try:
            discount, amounts = float(self.discount), np.array(self.willingness, float).ravel()
        except (TypeError, ValueError):
            raise InputError("`discount` and `willingness` must be numbers.") from None
        if not 0 <= discount < math.inf:
            raise InputError("`discount` must be a rate of 0 or more, as 0.03 is 3% a year.")
        if not (np.isfinite(amounts) & (amounts >= 0)).all():
            raise InputError("Each `willingness` to pay must be a finite number, 0 or more.")
        object.__setattr__(self, "discount", discount)
        object.__setattr__(self, "willingness", tuple(amounts.tolist()))


@dataclass(frozen=True)
class Discounted:
    """A rate, at its present value at the time `start`."""

    rate: Quantity
    discount: float
    start: float

    def __call__(self, t: Number, x: State) -> Number:
        # Before the start it counts for nothing, and must not swamp what follows.
        return (t >= self.start) * jnp.exp(-self.discount * (t - self.start)) * self.rate(t, x)


may_read_the_past.register(Discounted, lambda one: may_read_the_past(one.rate))


def checked_rate(model: Model, given: str | Quantity) -> Quantity:
    found = quantity(model, given, incidence=True)
    if not isinstance(found, Expression):
        return traced_quantity(model, found)
    if found.over_time:
        raise InputError(f"This is a rate, so it cannot hold {found.over_time[0].text}.")
    return Rate(found.text)


def present_values(model: Model, economics: Economics, start: float) -> tuple[Quantity, ...]:
    """Return the discounted cost and burden since `start`, as outputs."""
    found = []
    for name, given in (("cost", economics.cost), ("burden", economics.burden)):
        with error_prefix(f"In the {name}: "):
            rate = Discounted(checked_rate(model, given), economics.discount, start)
        found.append(Integral(rate, f"discounted {name}"))
    return tuple(found)
