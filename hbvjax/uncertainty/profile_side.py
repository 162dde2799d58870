"""One side of one profile: it steps away from the estimate until the likelihood says stop."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hbvjax.common.notices import Verdict

_STEP = 0.5  # in signed-root units, in which a regular profile is a straight line
_CLOSE = 0.01


class LimitedBy(Verdict):
    """What ends one side of an interval."""

    DATA = "data"
    BOUNDS = "bounds"  # of this parameter or of another
    UNFINISHED = "unfinished"


@dataclass(frozen=True)
class Profile:
    """One quantity's profile likelihood and interval.

    `rise` is the negative log-likelihood above its minimum, at each of `values`. `limits` says what
    ends the interval on each side: "data", or "bounds" where this or another parameter has reached
    a bound, or "unfinished". Only "data" is a confidence limit.

    Separate optima may give separate `pieces`, each a lower and an upper end. `lower` and `upper`
    span them all.
    """

    estimate: float
    lower: float
    upper: float
    limits: tuple[LimitedBy, LimitedBy]
    values: np.ndarray
    rise: np.ndarray
    pieces: tuple[tuple[float, float], ...] = ()

    @property
    def flat(self) -> bool:
        return self.limits == (LimitedBy.BOUNDS, LimitedBy.BOUNDS)


def _root(rise: float) -> float:
    return math.sqrt(2 * max(rise, 0.0))


class ProfileOrigin(NamedTuple):
    """An optimum. The interval ends where the score is `threshold` above the best fit's."""

    point: np.ndarray
    score: float  # of the best fit
    threshold: float
    rise: float  # of this optimum


@dataclass
class ProfileSide:
    """One side of a profile. `index` is the coordinate that is held, or -1 if it is derived."""

    index: int
    direction: int
    end: float
    value: float
    step: float
    longest: float
    point: np.ndarray
    origin: ProfileOrigin
    limit: LimitedBy | None = None
    path: list[tuple[float, float]] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    _tangent: np.ndarray | float = 0.0
    _stalls: int = 0
    _on_bound: bool = False

    def __post_init__(self) -> None:
        self.path.append((self.value, self.origin.rise))
        self.points.append(self.point)
        self._height = _root(self.origin.rise)
        self._shortest = 1e-5 * self.step

    @property
    def target(self) -> float:
        return self.value + self.direction * min(self.step, abs(self.end - self.value))

    def extrapolated(self) -> np.ndarray:
        return self.point + self._tangent * (self.target - self.value)

    def record(self, value: float, score: float, point: np.ndarray, on_bound: bool) -> None:
        asked, moved = abs(self.target - self.value), self.direction * (value - self.value)
        height, goal = _root(score - self.origin.score), _root(self.origin.threshold)
        climb = height - self._height
        if height > goal + _CLOSE:
            self.step = asked * float(np.clip((goal - self._height) / climb, 0.1, 0.9))
            if self.step < self._shortest:
                self.limit = (
                    LimitedBy.BOUNDS if on_bound or self._on_bound else LimitedBy.UNFINISHED
                )
            return
        self._stalls = self._stalls + 1 if moved < 0.1 * asked else 0
        if moved > 0:
            self._tangent = (point - self.point) / (value - self.value)
            self.value, self.point, self._height, self._on_bound = value, point, height, on_bound
            self.path.append((value, score - self.origin.score))
            self.points.append(point)
        if self._stalls >= 2 or abs(self.end - self.value) <= 1e-9 * self.longest:
            self.limit = LimitedBy.BOUNDS
        elif height > goal - _CLOSE:
            self.limit = LimitedBy.BOUNDS if on_bound else LimitedBy.DATA
            self.value += (
                self.direction * moved * float(np.clip((goal - height) / max(climb, 1e-9), -1, 1))
            )
        else:
            reach = min(_STEP, goal - height) / max(climb, 1e-9)
            self.step = min(asked * float(np.clip(reach, 0.02, 3.0)), self.longest)
