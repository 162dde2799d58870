"""The choices that make a fit problem, checked and typed."""

import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from hbvjax.common.errors import InputError, choose, listing, require_known
from hbvjax.common.notices import Verdict
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, counted_flows, quantity

from .censoring import Censored
from .free import Free
from .losses import LOSSES, BySeries, Loss, ObservationModel
from .priors import Prior, prior_of

SHARED = "shared"  # as the noise: one level is estimated for all the series
PREVIOUS = "previous"  # as an interval: each count covers the time since the last one

Interval: TypeAlias = float | str
Noises: TypeAlias = float | str | Mapping[str, float | str]
Limits: TypeAlias = float | str | Mapping[str, float | str]


class Dated(Verdict):
    """Which end of its period the time of a count is."""

    START = "start"
    END = "end"


@dataclass(frozen=True)
class ObservedSeries:
    """One column of the data, and what the model says that it should be."""

    column: str
    output: Quantity
    loss: str  # the name of its observation model
    weight: float | None
    noise: float | None  # sigma or size. None means that it is estimated
    trials: str | None  # the column of sample sizes, under the binomial loss
    interval: Interval | None = None
    cumulative: bool = False
    sigmas: str | None = None  # the column that has each row's own sigma. Then `noise` is 1
    noise_formula: Quantity | None = None  # the model's own sigma, which multiplies those
    below: float | str | None = None  # a limit of detection, or the column that has it
    above: float | str | None = None

    @property
    def distribution(self) -> ObservationModel:
        return LOSSES[self.loss]

    @property
    def has_period(self) -> bool:
        return self.is_incidence or self.cumulative

    @property
    def is_only_at_rows(self) -> bool:
        """Whether the model's value exists only at the times of the data, and is no curve."""
        return self.has_period or self.trials is not None

    @property
    def is_differenced(self) -> bool:
        """Whether the model's value is a running total too."""
        return self.cumulative and not self.is_incidence

    @property
    def is_incidence(self) -> bool:
        return bool(counted_flows([self.output]))


@dataclass(frozen=True)
class FitSettings:
    """A fit's choices. They decide what is compiled, and so are hashable."""

    series: tuple[ObservedSeries, ...]
    free: tuple[tuple[str, Free], ...]
    stems: tuple[str, ...]  # the parameter that each free one stands for: beta for beta[north]
    loss: str | None  # where one was given for all series
    interval: Interval | None  # where one was given for all series
    dated: Dated | None
    non_negative: bool
    shares_noise: bool = False
    is_censored: bool = False
    correlated: tuple[tuple[str, ...], ...] = ()
    process: str | None = None  # the simulator, if the likelihood is a stochastic model's

    @property
    def effects(self) -> dict[str, str]:
        """The distribution of each parameter that has a random effect."""
        return {name: box.varies for name, box in self.free if box.varies}

    @property
    def family(self) -> Loss:
        """The observation models of all the series, as one."""
        plain = (one.distribution for one in self.series)
        models = tuple(Censored(one) if self.is_censored else one for one in plain)
        return models[0] if len({one.loss for one in self.series}) == 1 else BySeries(models)

    @property
    def has_rows(self) -> bool:
        """Whether the loss has residuals and intervals, as all but the integral loss do."""
        return self.series[0].distribution.has_rows

    @property
    def estimated_noise(self) -> tuple[tuple[int, ...], ...]:
        """The series that share each estimated level of noise, as rows."""
        rows = [
            i for i, one in enumerate(self.series) if one.distribution.noise_name and not one.noise
        ]
        is_pooled = self.shares_noise or not self.family.is_likelihood
        return (tuple(rows),) if is_pooled else tuple((row,) for row in rows)

    @property
    def stated_loss(self) -> str | dict[str, str]:
        """The loss as `FitProblem` takes it."""
        return self.loss or {one.column: one.loss for one in self.series}

    @property
    def noise_formulae(self) -> dict[str, Quantity]:
        return {one.column: one.noise_formula for one in self.series if one.noise_formula}

    @property
    def observe(self) -> dict[str, Quantity]:
        return {one.column: one.output for one in self.series}

    @property
    def outputs(self) -> tuple[Quantity, ...]:
        """What a solve works out: each observed series, and then each formula for the noise."""
        return (*self.observe.values(), *self.noise_formulae.values())

    def with_outputs(self, outputs: Sequence[Quantity]) -> "FitSettings":
        formulae = dict(zip(self.noise_formulae, outputs[len(self.series) :], strict=True))
        series = (
            replace(one, output=output, noise_formula=formulae.get(one.column))
            for one, output in zip(self.series, outputs, strict=False)
        )
        return replace(self, series=tuple(series))

    @property
    def fixed_noise(self) -> dict[str, float]:
        return {one.column: one.noise for one in self.series if one.noise is not None}

    @property
    def stated_noise(self) -> str | dict[str, float | str]:
        """The noise as `FitProblem` takes it."""
        given = {
            one.column: one.sigmas or one.noise
            for one in self.series
            if one.sigmas or not one.noise_formula
        }
        return SHARED if self.shares_noise else {c: one for c, one in given.items() if one}

    @property
    def priors(self) -> dict[str, Prior]:
        return {name: prior_of(box.prior) for name, box in self.free if box.prior}

    def prior_groups(self, without: Collection[str] = ()) -> list[tuple[Prior, np.ndarray]]:
        """Return each distinct prior, with the places of the free parameters that have it."""
        places: dict[Prior, list[int]] = {}
        for place, (name, box) in enumerate(self.free):
            if box.prior and name not in without:
                places.setdefault(prior_of(box.prior), []).append(place)
        return [(prior, np.array(own)) for prior, own in places.items()]


def require_no_effects(settings: FitSettings, what: str, instead: str) -> None:
    if settings.effects:
        raise InputError(f"{what} does not take random effects (`varies`). {instead}.")


def require_no_process(settings: FitSettings, what: str, instead: str) -> None:
    if settings.process:
        raise InputError(f"{what} does not take a stochastic `process`. {instead}.")


def columns_beside(series: Sequence[ObservedSeries]) -> list[str]:
    """List the columns that describe the observed ones: trials, sigmas and limits."""
    beside = (name for one in series for name in (one.trials, one.sigmas, one.below, one.above))
    return [name for name in beside if isinstance(name, str)]


def checked_losses(
    loss: str | Mapping[str, str], columns: Collection[str], lognormal: Collection[str]
) -> dict[str, str]:
    """Validate the loss, and return the name of each column's observation model."""
    losses = dict(loss) if isinstance(loss, Mapping) else dict.fromkeys(columns, loss)
    for column in (*losses, *lognormal):
        require_known(column, columns, "observed column")
    if missing := [column for column in columns if column not in losses]:
        raise InputError(
            f"Give a loss for every observed column. It lacks for: {listing(missing)}."
        )
    models = [choose(name, LOSSES, "loss") for name in losses.values()]
    if lognormal and loss != "gaussian":
        raise InputError("`lognormal` lists exceptions to the gaussian loss. Choose that loss.")
    if len(set(losses.values())) > 1 and not all(one.is_likelihood for one in models):
        raise InputError(
            "Only likelihoods can be added up over series. For squares, use the gaussian loss."
        )
    return losses | dict.fromkeys(lognormal, "lognormal")


def checked_series(
    model: Model,
    losses: Mapping[str, str],
    observe: Mapping[str, str | Quantity],
    weights: Mapping[str, float],
    noise: Noises | None,
    trials: Mapping[str, str],
) -> tuple[ObservedSeries, ...]:
    models = {column: LOSSES[name] for column, name in losses.items()}
    noisy = [column for column, one in models.items() if one.is_likelihood and one.noise_name]
    for_all = None if noise == SHARED else noise
    stated = for_all if isinstance(for_all, Mapping) else dict.fromkeys(noisy or observe, for_all)
    sigmas = {column: name for column, name in stated.items() if isinstance(name, str)}
    levels = {column: level for column, level in stated.items() if level is not None}
    fixed = {c: 1.0 if isinstance(level, str) else level for c, level in levels.items()}
    for column in (*weights, *fixed, *trials):
        require_known(column, observe, "observed column")
    if not all(models[column].takes_sigmas for column in sigmas):
        raise InputError("A column of sigmas needs the gaussian or the lognormal loss.")
    if not set(observe if noise == SHARED else fixed) <= set(noisy):
        raise InputError("Only the gaussian, lognormal and negative_binomial losses take noise.")
    if not all(0 < level < math.inf for level in fixed.values()):
        raise InputError("The noise must be a positive number.")
    if not all(0 < weight < math.inf for weight in weights.values()):
        raise InputError("Weights must be positive numbers.")
    if set(trials) != {column for column, one in models.items() if one.needs_trials}:
        raise InputError("The binomial loss, and no other, needs `trials` for each series.")
    return tuple(
        ObservedSeries(
            column=column,
            output=quantity(model, given, incidence=True),
            loss=losses[column],
            weight=weights.get(column),
            noise=fixed.get(column),
            trials=trials.get(column),
            sigmas=sigmas.get(column),
        )
        for column, given in observe.items()
    )


def with_noise_formulae(
    model: Model, series: tuple[ObservedSeries, ...], formulae: Mapping[str, str | Quantity]
) -> tuple[ObservedSeries, ...]:
    by_column = {one.column: one for one in series}
    for column, formula in formulae.items():
        require_known(column, by_column, "observed column")
        if not by_column[column].distribution.takes_sigmas:
            raise InputError("A `noise_formula` needs the gaussian or the lognormal loss.")
        if by_column[column].noise and not by_column[column].sigmas:
            raise InputError(f"'{column}' has both `noise` and a `noise_formula`. Remove one.")
        own = quantity(model, formula, incidence=True)
        by_column[column] = replace(by_column[column], noise=1.0, noise_formula=own)
    return tuple(by_column.values())


def with_limits(
    series: tuple[ObservedSeries, ...], below: Limits | None, above: Limits | None
) -> tuple[ObservedSeries, ...]:
    columns = [one.column for one in series]

    def by_column(given: Limits | None) -> dict[str, float | str]:
        stated = given if isinstance(given, Mapping) else dict.fromkeys(columns, given)
        for column, limit in stated.items():
            require_known(column, columns, "observed column")
            is_number = isinstance(limit, numbers.Real) and math.isfinite(limit)
            if not (is_number or limit is None or isinstance(limit, str)):
                raise InputError(f"The limit of '{column}' must be a number or a column's name.")
        limits = {column: limit for column, limit in stated.items() if limit is not None}
        return {c: one if isinstance(one, str) else float(one) for c, one in limits.items()}

    lower, upper = by_column(below), by_column(above)
    return tuple(replace(s, below=lower.get(s.column), above=upper.get(s.column)) for s in series)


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
