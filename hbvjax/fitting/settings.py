"""The choices that make a fit problem, checked and typed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from hbvjax.common.errors import InputError, choose, require_known
from hbvjax.model.base import info_of
from hbvjax.model.model import Model
from hbvjax.model.parameters import checked_bounds
from hbvjax.model.quantities import Quantity, counted_flows, quantity
from hbvjax.model.series import Series

from .losses import LOSSES, Loss


@dataclass(frozen=True)
class Free:
    """The bounds of a free parameter.

    Args:
        lower: Its least value.
        upper: Its greatest value.
        log: Search it on a logarithmic scale, which suits bounds many times apart.
    """

    lower: float
    upper: float
    log: bool = False


@dataclass(frozen=True)
class ObservedSeries:
    """One column of the data, and what the model says that it should be."""

    column: str
    output: Quantity
    weight: float | None
    noise: float | None  # sigma or size. None means that it is estimated
    trials: str | None  # the column of sample sizes, under the binomial loss

    @property
    def is_incidence(self) -> bool:
        return bool(counted_flows([self.output]))


@dataclass(frozen=True)
class FitSettings:
    """Hashable, since these decide what is compiled."""

    series: tuple[ObservedSeries, ...]
    free: tuple[tuple[str, Free], ...]
    loss: str
    interval: float | None
    non_negative: bool

    @property
    def family(self) -> Loss:
        return LOSSES[self.loss]

    @property
    def observe(self) -> dict[str, Quantity]:
        return {one.column: one.output for one in self.series}

    @property
    def fixed_noise(self) -> dict[str, float]:
        return {one.column: one.noise for one in self.series if one.noise is not None}

    @property
    def data_columns(self) -> list[str]:
        return [*self.observe, *(one.trials for one in self.series if one.trials is not None)]


def checked_series(
    model: Model,
    loss: str,
    observe: Mapping[str, str | Quantity],
    weights: Mapping[str, float],
    noise: float | Mapping[str, float] | None,
    trials: Mapping[str, str],
) -> tuple[ObservedSeries, ...]:
    family = choose(loss, LOSSES, "loss")
    stated = noise if isinstance(noise, Mapping) else dict.fromkeys(observe, noise)
    fixed = {column: level for column, level in stated.items() if level is not None}
    for column in (*weights, *fixed, *trials):
        require_known(column, observe, "observed column")
    if fixed and not (family.is_likelihood and family.noise_name):
        raise InputError("Only the gaussian, lognormal and negative_binomial losses take noise.")
    if not all(0 < level < math.inf for level in fixed.values()):
        raise InputError("The noise must be a positive number.")
    if not all(0 < weight < math.inf for weight in weights.values()):
        raise InputError("Weights must be positive numbers.")
    if set(trials) != (set(observe) if loss == "binomial" else set()):
        raise InputError("The binomial loss, and no other, needs `trials` for each series.")
    return tuple(
        ObservedSeries(
            column=column,
            output=quantity(model, given, incidence=True),
            weight=weights.get(column),
            noise=fixed.get(column),
            trials=trials.get(column),
        )
        for column, given in observe.items()
    )


def checked_free(
    model: Model, free: Mapping[str, tuple[float, float] | Free]
) -> tuple[tuple[str, Free], ...]:
    info = info_of(model, free)
    boxes = {}
    for name, given in free.items():
        if isinstance(model.parameters.get(name), Series):
            raise InputError(f"'{name}' is a series. Free a factor that multiplies it instead.")
        log = isinstance(given, Free) and given.log
        bounds = (given.lower, given.upper) if isinstance(given, Free) else given
        boxes[name] = Free(*checked_bounds(name, bounds, info[name]), log)
        if log and boxes[name].lower <= 0:
            raise InputError(f"'{name}' is on a log scale, so its lower bound must be above zero.")
    return tuple(boxes.items())


def checked_interval(interval: float | None) -> float | None:
    if interval and not 0 < interval < math.inf:
        raise InputError(f"The interval must be a positive number, not {interval:g}.")
    return interval
