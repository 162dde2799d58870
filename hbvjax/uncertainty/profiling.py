"""Profile-likelihood intervals, for parameters and for quantities derived from them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.analysis.sensitivity.local import means_r0
from hbvjax.analysis.threshold.reproduction import r0
from hbvjax.common.arrays import SomeArray
from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.fitting.identifiability import on_bounds
from hbvjax.fitting.objective import FitObjective
from hbvjax.fitting.optimisers.marquardt_steps import descend, starts_at
from hbvjax.fitting.optimisers.objective import Context, Measured, Objective, Points
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.result import Fit, noise_assumption
from hbvjax.model.base import initial_vector, with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, quantity, value_at

from .walker import Limit, Summit, Walker

Derived = Callable[[Model], Array]

_ROUNDS = 60
_ITERATIONS = 150
_STARTS = 3


@dataclass(frozen=True)
class Profile:
    """`rise` is the negative log-likelihood above its minimum, at each of `values`.

    `limits` says what ends the interval on each side: "data", or "bounds" where this or another
    parameter has reached a bound, or "unfinished". Only "data" is a confidence limit.
    """

    estimate: float
    lower: float
    upper: float
    limits: tuple[Limit, Limit]
    values: np.ndarray
    rise: np.ndarray

    @property
    def flat(self) -> bool:
        return self.limits == (Limit.BOUNDS, Limit.BOUNDS)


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


class _Tethered(Objective):
    """The fit, with a derived quantity drawn to a target by a stiff spring.

    Wherever the quantity comes to rest, the fit is the best one with that value. The quantity is
    the last fitted value, and a member's context is the target and the give of its spring.
    """

    fit: FitObjective
    derived: Derived = eqx.field(static=True)
    lower: Float[np.ndarray, " free"]
    upper: Float[np.ndarray, " free"]

    def measure(self, points: Points, forward_only: bool) -> Measured:
        measured = self.fit.measure(points, forward_only)
        values = self.fit.values_at(jnp.asarray(points))
        reached = jax.vmap(lambda own: self.derived(with_values(self.fit.model, own)))(values)
        return measured._replace(fitted=jnp.column_stack([measured.fitted, reached]))

    def misfit(self, fitted: Array, context: Context) -> Array:
        return self.fit.misfit(fitted[:-1], None) + _spring(fitted[-1], jnp.asarray(context))

    def curvature(self, fitted: Array, context: Context) -> Array:
        _, give = jnp.asarray(context)
        return jnp.append(self.fit.curvature(fitted[:-1], None), give**-2)

    def as_loss(self, score: np.ndarray) -> np.ndarray:
        return score


def _spring(value: SomeArray, spring: SomeArray) -> SomeArray:
    target, give = spring
    return 0.5 * ((value - target) / give) ** 2


def _threshold(fit: Fit, level: float) -> float:
    """Half a chi-squared quantile; with sigma estimated, the F form that is exact if linear."""
    from scipy.special import ndtri, stdtrit

    objective = objective_of(fit.problem)
    all_assumed = len(objective.settings.fixed_noise) == len(fit.observed)
    if objective.family.noise_name != "sigma" or all_assumed:
        return ndtri((1 + level) / 2) ** 2 / 2
    points = objective.data_points
    spare = points - fit.identifiability.determined_directions
    if spare < 1:
        raise InputError("Too few points to estimate the noise. Fit again with `noise` given.")
    return points / 2 * math.log1p(stdtrit(spare, (1 + level) / 2) ** 2 / spare)


def _round(
    objective: FitObjective,
    derived: Derived | None,
    walkers: list[Walker],
    random: np.random.Generator,
) -> None:
    """One step of every walker, each from its last point, an extrapolation and a random point."""
    lower, upper = objective.lower, objective.upper
    points = np.array([[w.point, w.ahead(), random.uniform(lower, upper)] for w in walkers])
    low = np.broadcast_to(lower, points.shape).copy()
    high = np.broadcast_to(upper, points.shape).copy()
    for row, walker in enumerate(walkers):
        if walker.limit:
            points[row] = np.nan  # idle
        elif derived is None:
            low[row, :, walker.index] = high[row, :, walker.index] = walker.target
    springs = np.repeat([(w.target, 0.05 * w.step) for w in walkers], _STARTS, axis=0)
    points, low, high = (array.reshape(-1, len(lower)) for array in (points, low, high))
    searched: Objective = objective
    if derived:
        searched = _Tethered(fit=objective, derived=derived, lower=lower, upper=upper)
    starts = starts_at(searched, points, springs if derived else None)._replace(
        lower=low, upper=high
    )
    found = descend(searched, starts, _ITERATIONS)
    for row, walker in enumerate(walkers):
        if walker.limit:
            continue
        best = row * _STARTS + found.scores[row * _STARTS :][:_STARTS].argmin()
        point, score, value = found.points[best], found.scores[best], walker.target
        if derived and np.isfinite(score):
            value = found.fitted[best, -1]
            score -= _spring(np.asarray(value), springs[best])
        walker.record(value, score, point, bool(on_bounds(objective, point)))


def _chosen(
    fit: Fit, of: Sequence[str] | Mapping[str, Derived] | str | None
) -> dict[str, Derived | None]:
    if of is None:
        of = list(fit.parameters) if fit.r0 is None else [*fit.parameters, "r0"]
    if isinstance(of, Mapping):
        return dict(of)
    chosen: dict[str, Derived | None] = {}
    for name in [of] if isinstance(of, str) else of:
        if name in fit.parameters:
            chosen[name] = None
        elif means_r0(fit.model, name):
            r0(fit.model)  # says why, if there is none
            chosen[name] = r0
        else:
            chosen[name] = _AtStart(quantity(fit.model, name))
    return chosen


def _walkers(fit: Fit, name: str, derived: Derived | None, summit: Summit) -> list[Walker]:
    """One for each side."""
    objective = objective_of(fit.problem)
    if derived:
        index = -1
        value = float(derived(with_values(objective.model, objective.values_at(summit.point))))
        if not math.isfinite(value):
            raise ComputationError(f"'{name}' is not finite at the fit.")
        low, high = -math.inf, math.inf
        size = abs(value) or 1.0
        step, longest = 0.01 * size, 0.5 * size
    else:
        index = list(objective.free).index(name)
        value = summit.point[index]
        low, high = objective.lower[index], objective.upper[index]
        longest = (high - low) / 8
        error = fit.identifiability.standard_errors[name]
        unit = fit.parameters[name] if objective.free[name].log else 1.0
        step = min(longest, 0.5 * error / unit) if error else longest / 2
    return [
        Walker(index, side, end, value, step, longest, summit.point, summit)
        for side, end in ((-1, low), (1, high))
    ]


def _profile_of(fit: Fit, name: str, pair: list[Walker]) -> Profile:
    box = fit.problem.free.get(name) if pair[0].index >= 0 else None
    natural = np.exp if box and box.log else np.asarray
    values, rise = np.array(sorted({*pair[0].path, *pair[1].path})).T
    return Profile(
        estimate=float(natural(pair[0].path[0][0])),
        lower=float(natural(pair[0].value)),
        upper=float(natural(pair[1].value)),
        limits=(pair[0].limit or Limit.UNFINISHED, pair[1].limit or Limit.UNFINISHED),
        values=natural(values),
        rise=rise,
    )


def _notes(profiles: Mapping[str, Profile]) -> tuple[Notice, ...]:
    def ended_by(limit: Limit) -> str:
        return listing((name for name, one in profiles.items() if limit in one.limits), 30)

    notes = []
    if names := ended_by(Limit.BOUNDS):
        text = f"The bounds, not the data alone, limit the interval of: {names}."
        notes.append(Notice(Code.INTERVAL_SET_BY_BOUNDS, text))
    if names := ended_by(Limit.UNFINISHED):
        text = f"The profile did not reach its end, so the interval is too narrow, for: {names}."
        notes.append(Notice(Code.PROFILE_UNFINISHED, text))
    lowest = min((one.rise.min() for one in profiles.values()), default=0.0)
    if lowest < -0.1:
        text = f"A profile found a fit better by {-lowest:.2g} in log-likelihood. Fit again."
        notes.append(Notice(Code.BETTER_FIT_FOUND, text))
    return tuple(notes)


def profile(
    fit: Fit,
    of: Sequence[str] | Mapping[str, Derived] | str | None = None,
    *,
    level: float = 0.95,
    seed: int = 0,
    progress: Callable[[Profiles, float], None] | None = None,
) -> Profiles:
    """Profile-likelihood intervals; by default for every free parameter and for R0.

    Args:
        fit: A fit under any loss but the integral.
        of: Free parameters, "r0" or expressions in the parameters; or a dictionary that gives
            names to functions of the model.
        level: The confidence level.
        seed: For the random starts that check each step of a profile.
        progress: Called with the profiles finished so far, and their share of the whole.

    Returns:
        By name, each profile's `lower` and `upper` ends, and the `limits` that set them.
    """
    if not 0 < level < 1:
        raise InputError(f"The level must lie between 0 and 1, as 0.95 does; not {level:g}.")
    assumption = noise_assumption(fit)
    objective = objective_of(fit.problem)
    chosen = _chosen(fit, of)
    threshold = _threshold(fit, level)
    random = np.random.default_rng(seed)
    best = descend(
        objective, starts_at(objective, objective.point_of(fit.parameters)[None]), 2 * _ITERATIONS
    )
    summit = Summit(np.asarray(best.points[0]), float(best.scores[0]), threshold)
    pairs = {name: _walkers(fit, name, derived, summit) for name, derived in chosen.items()}
    finished: dict[str, Profile] = {}

    def so_far() -> Profiles:
        ordered = {name: finished[name] for name in chosen if name in finished}
        return Profiles(ordered, level, threshold, assumption, _notes(ordered))

    for derived in dict.fromkeys(chosen.values()):
        names = [name for name in chosen if chosen[name] == derived]
        for rounds_left in reversed(range(_ROUNDS)):
            _round(objective, derived, [walker for name in names for walker in pairs[name]], random)
            for name in names:
                if not rounds_left or all(walker.limit for walker in pairs[name]):
                    finished[name] = _profile_of(fit, name, pairs[name])
            if progress:
                progress(so_far(), len(finished) / len(chosen))
            if finished.keys() >= set(names):
                break
    result = so_far()
    warn(result.warnings)
    return result
