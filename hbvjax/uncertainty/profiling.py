"""Profile-likelihood intervals, for parameters and for quantities derived from them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from hbvjax.analysis.sensitivity.local import means_r0
from hbvjax.analysis.threshold.reproduction import r0
from hbvjax.common.arrays import item
from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.fitting.assessment.result import (
    Fit,
    models_of,
    named_for,
    noise_assumption,
    noise_warnings,
    r0_names,
    residual_freedom,
)
from hbvjax.fitting.objective.base import SAME_SCORE
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.settings.assignment import in_condition
from hbvjax.fitting.settings.checked import require_no_effects
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import is_part
from hbvjax.model.quantities import Quantity, quantity, value_at
from hbvjax.model.values import initial_vector, without_weights
from hbvjax.runtime.eager import eager
from hbvjax.runtime.progress import with_bar

from .profile_side import LimitedBy, Profile, ProfileSide
from .profile_steps import (
    DerivedQuantity,
    ModelFunction,
    advance_profiles,
    profile_origins,
    sides_of_profile,
)
from .stochastic_profiles import smoothed_profiles

_SCATTER = 1.0  # of a particle filter's points about their smoothed profile


@dataclass(frozen=True)
class Profiles(Tabular):
    profiles: dict[str, Profile]
    level: float
    threshold: float
    assumption: str
    warnings: tuple[Notice, ...]

    def __getitem__(self, name: str) -> Profile:
        return self.profiles[name]

    def to_frame(self) -> Frame:
        rows = [(n, p.estimate, p.lower, p.upper, *p.limits) for n, p in self.profiles.items()]
        names = ["quantity", "estimate", "lower", "upper", "lower_set_by", "upper_set_by"]
        return frame(rows, columns=names)


@dataclass(frozen=True)
class _AtStart:
    expression: Quantity

    def __call__(self, model: Model) -> Array:
        x = scope(model, model.span[0], initial_vector(model))
        return value_at(x, self.expression)


def threshold_of(fit: Fit, level: float) -> float:
    """Return the rise that ends an interval: by chi-squared, or by F if the noise is estimated."""
    from scipy.special import ndtri, stdtrit

    if not 0 < level < 1:
        raise InputError(f"The level must lie between 0 and 1, as 0.95 does; not {level:g}.")
    spare = residual_freedom(fit)
    if spare is None:
        return ndtri((1 + level) / 2) ** 2 / 2
    if spare < 1:
        raise InputError("Too few points to estimate the noise. Fit again with `noise` given.")
    points = objective_of(fit.problem).data_points
    return points / 2 * math.log1p(stdtrit(spare, (1 + level) / 2) ** 2 / spare)


def _function(fit: Fit, text: str) -> ModelFunction:
    if not means_r0(fit.model, text):
        return _AtStart(quantity(fit.model, text))
    r0(next(iter(models_of(fit).values())))  # says why, if there is none
    return r0


def _chosen(
    fit: Fit, of: Sequence[str] | Mapping[str, ModelFunction] | str | None
) -> dict[str, DerivedQuantity | None]:
    """Resolve the quantities to profile. A name alone stands for one in every condition."""
    of = (
        [*without_weights(fit.model, fit.parameters), *r0_names(fit)]
        if of is None
        else [of]
        if isinstance(of, str)
        else of
    )
    conditions = list(models_of(fit))
    chosen: dict[str, DerivedQuantity | None] = {}
    for name in of:
        estimates = [one for one in fit.parameters if is_part(one, name)]
        if estimates and not isinstance(of, Mapping):
            chosen |= dict.fromkeys(estimates)
            continue
        named = [one for one in fit.conditions if name.endswith(in_condition("", one))]
        text = name.removesuffix(in_condition("", named[0])) if named else name
        function = of[name] if isinstance(of, Mapping) else _function(fit, text)
        for one in named[:1] or conditions:
            chosen[name if named else named_for(fit, text, one)] = DerivedQuantity(
                function, conditions.index(one)
            )
    return chosen


def _pieces(sides: list[ProfileSide]) -> list[list[float]]:
    """Return the interval around each optimum, joined where they overlap."""
    pieces: list[list[float]] = []
    ends = [side.value for side in sides]
    for low, high in sorted(zip(ends[::2], ends[1::2], strict=True)):
        if pieces and low <= pieces[-1][1]:
            pieces[-1][1] = max(high, pieces[-1][1])
        else:
            pieces.append([low, high])
    return pieces


def _lower_envelope(sides: list[ProfileSide]) -> np.ndarray:
    """Return the values and rises of all the sides, less those that another optimum's lie below."""
    pairs = zip(sides[::2], sides[1::2], strict=True)
    curves = [np.unique(down.path + up.path, axis=0) for down, up in pairs]
    steps = np.unique(np.vstack(curves), axis=0)
    for values, rises in (curve.T for curve in curves):
        after = np.searchsorted(values, steps[:, 0], side="right")
        padded = np.concatenate([[np.inf], rises, [np.inf]])
        steps = steps[steps[:, 1] <= np.maximum(padded[after], padded[after + 1]) + SAME_SCORE]
    return steps.T


def _profile_of(fit: Fit, name: str, sides: list[ProfileSide]) -> Profile:
    def natural(held: ArrayLike) -> np.ndarray:
        if (index := sides[0].index) < 0:
            return np.asarray(held)
        coordinates, box = objective_of(fit.problem).coordinates, fit.problem.free[name]
        return np.clip(item(coordinates, index).values(np.asarray(held)), box.lower, box.upper)

    values, rise = _lower_envelope(sides)
    lowest = min(sides[::2], key=lambda side: side.value)
    highest = max(sides[1::2], key=lambda side: side.value)
    return Profile(
        estimate=float(natural(sides[0].path[0][0])),
        lower=float(natural(lowest.value)),
        upper=float(natural(highest.value)),
        limits=(lowest.limit or LimitedBy.UNFINISHED, highest.limit or LimitedBy.UNFINISHED),
        values=natural(values),
        rise=rise,
        pieces=tuple((low, high) for low, high in natural(_pieces(sides)).tolist()),
    )


def _notes(profiles: Mapping[str, Profile], is_sampled: bool) -> tuple[Notice, ...]:
    def ended_by(limit: LimitedBy) -> str:
        return listing((name for name, one in profiles.items() if limit in one.limits), 30)

    notes = []
    if names := ended_by(LimitedBy.BOUNDS):
        text = f"The bounds, not the data alone, limit the interval of: {names}."
        notes.append(Notice(Code.INTERVAL_SET_BY_BOUNDS, text))
    if names := ended_by(LimitedBy.UNFINISHED):
        text = f"The profile did not reach its end, so the interval is too narrow, for: {names}."
        notes.append(Notice(Code.PROFILE_UNFINISHED, text))
    for name, one in profiles.items():
        if len(one.pieces) > 1:
            pieces = " and ".join(f"{low:.4g} to {high:.4g}" for low, high in one.pieces)
            text = f"Separate optima give '{name}' separate intervals: {pieces}."
            notes.append(Notice(Code.OTHER_OPTIMA, text))
    lowest = min((one.rise.min() for one in profiles.values()), default=0.0)
    if lowest < -(_SCATTER if is_sampled else 0.1):
        text = f"A profile found a fit better by {-lowest:.2g} in log-likelihood. Fit again."
        notes.append(Notice(Code.BETTER_FIT_FOUND, text))
    return tuple(notes)


def _by_solves(
    fit: Fit, chosen: Mapping[str, DerivedQuantity | None], threshold: float, seed: int
) -> Iterator[dict[str, Profile]]:
    """Yield the profiles that have finished, after each step."""
    random, origins = np.random.default_rng(seed), profile_origins(fit, threshold)
    sides = {name: sides_of_profile(fit, name, one, origins) for name, one in chosen.items()}
    for derived in dict.fromkeys(chosen.values()):
        names = [name for name in chosen if chosen[name] == derived]
        own = [side for name in names for side in sides[name]]
        for _ in advance_profiles(objective_of(fit.problem), derived, own, random):
            ended = (name for name in names if all(side.limit for side in sides[name]))
            yield {name: _profile_of(fit, name, sides[name]) for name in ended}


@eager()
@with_bar("Profiling")
def profile(
    fit: Fit,
    of: Sequence[str] | Mapping[str, ModelFunction] | str | None = None,
    *,
    level: float = 0.95,
    seed: int = 0,
    progress: Callable[[Profiles, float], None] | None = None,
) -> Profiles:
    """Profile-likelihood intervals; by default for every free parameter and for R0.

    A stochastic fit's are smoothed, and widened by their Monte Carlo error.

    Args:
        fit: A fit under any loss but the integral.
        of: Free parameters, "r0" or expressions in the parameters; or a dictionary that gives
            names to functions of the model. With several conditions, "r0[north]" picks one.
        level: The confidence level.
        seed: For the random starts that check each step of a profile.
        progress: Called with the profiles finished so far, and their share of the whole.

    Returns:
        By name, each profile's `lower` and `upper` ends, and the `limits` that set them.
    """
    require_no_effects(objective_of(fit.problem).settings, "A profile", "Use nuts (--method nuts)")
    assumption = noise_assumption(fit)
    chosen = _chosen(fit, of)
    threshold = threshold_of(fit, level)
    finished: dict[str, Profile] = {}

    def so_far() -> Profiles:
        ordered = {name: finished[name] for name in chosen if name in finished}
        return Profiles(
            ordered,
            level,
            threshold,
            assumption,
            (*noise_warnings(fit), *_notes(ordered, bool(fit.filter))),
        )

    for some in (smoothed_profiles if fit.filter else _by_solves)(fit, chosen, threshold, seed):
        finished |= some
        if progress:
            progress(so_far(), len(finished) / len(chosen))
    result = so_far()
    warn(result.warnings)
    return result
