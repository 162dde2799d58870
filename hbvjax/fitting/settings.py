"""The choices that make a fit problem, checked and typed."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

from hbvjax.common.errors import InputError, choose, require_known
from hbvjax.common.notices import Verdict
from hbvjax.model.base import info_of
from hbvjax.model.model import Model
from hbvjax.model.parameters import checked_bounds
from hbvjax.model.quantities import Quantity, counted_flows, quantity
from hbvjax.model.series import Series

from .losses import LOSSES, Loss

PREVIOUS = "previous"  # as an interval: each count covers the time since the last one

Interval: TypeAlias = float | str


class Dated(Verdict):
    """Which end of its period the time of a count is."""

    START = "start"
    END = "end"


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
    interval: Interval | None = None
    cumulative: bool = False

    @property
    def has_period(self) -> bool:
        return self.is_incidence or self.cumulative

    @property
    def is_differenced(self) -> bool:
        """Whether the model's value is a running total too."""
        return self.cumulative and not self.is_incidence

    @property
    def is_incidence(self) -> bool:
        return bool(counted_flows([self.output]))


@dataclass(frozen=True)
class FitSettings:
    """Hashable, since these decide what is compiled."""

    series: tuple[ObservedSeries, ...]
    free: tuple[tuple[str, Free], ...]
    loss: str
    interval: Interval | None  # where one was given for all series
    dated: Dated | None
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


def _checked_interval(interval: Interval | None) -> Interval | None:
    if not interval or interval == PREVIOUS:
        return interval or None
    if isinstance(interval, str) or not 0 < interval < math.inf:
        raise InputError(f'The interval must be a positive number or "{PREVIOUS}", not {interval}.')
    return float(interval)


def with_periods(
    series: tuple[ObservedSeries, ...],
    interval: Interval | Mapping[str, Interval] | None,
    cumulative: Collection[str],
) -> tuple[ObservedSeries, ...]:
    by_column = {one.column: one for one in series}
    if isinstance(interval, Mapping):
        stated = dict(interval)
    else:
        _checked_interval(interval)
        counts = (one.column for one in series if one.is_incidence and one.column not in cumulative)
        stated = dict.fromkeys(counts, interval or 0.0)
    for column in (*stated, *cumulative):
        require_known(column, by_column, "observed column")
    for column in stated:
        if column in cumulative:
            raise InputError(f"'{column}' is cumulative, so its increases need no interval.")
        if not by_column[column].is_incidence:
            raise InputError(f"'{column}' observes no incidence(...), so it takes no interval.")
    if any(by_column[column].trials for column in cumulative):
        raise InputError("A sample under the binomial loss cannot be cumulative.")
    return tuple(
        replace(
            one,
            interval=_checked_interval(stated.get(one.column)),
            cumulative=one.column in cumulative,
        )
        for one in series
    )


def checked_dated(dated: str | None) -> Dated | None:
    return None if dated is None else choose(dated, {one.value: one for one in Dated}, "`dated`:")
