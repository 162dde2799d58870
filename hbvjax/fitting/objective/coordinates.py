"""The coordinates in which a search sees the free parameters.

A coordinate is the parameter itself, or its logarithm if the user asked for that. Where the bounds
are far wider than the values that matter, it is instead

    z = asinh(asinh(x / scale)).

That is linear up to the scale, so it reaches zero and negative values. Above the scale it grows so
slowly that the values which matter fill about a third of the box, however wide the bounds are.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from hbvjax.common.arrays import AnyArray, Arrays, library_for

Scales: TypeAlias = Float[np.ndarray, " free"]


class Coordinates(NamedTuple):
    """The map between points and values, along the last axis. A scale of zero is not used."""

    is_log: Bool[AnyArray, " free"]
    scales: Float[AnyArray, " free"]

    def values(self, points: Arrays) -> Arrays:
        xp, is_scaled = library_for((points, self.scales)), self.scales > 0
        plain = xp.where(self.is_log, xp.exp(xp.where(self.is_log, points, 0.0)), points)
        stretched = xp.sinh(xp.sinh(xp.where(is_scaled, points, 0.0)))
        return xp.where(is_scaled, self.scales * stretched, plain)

    def points(self, values: Arrays) -> Arrays:
        xp, is_scaled = library_for((values, self.scales)), self.scales > 0
        plain = xp.where(self.is_log, xp.log(xp.where(self.is_log, values, 1.0)), values)
        ratios = values / xp.where(is_scaled, self.scales, 1.0)
        return xp.where(is_scaled, xp.arcsinh(xp.arcsinh(ratios)), plain)

    def derivatives(self, points: np.ndarray) -> np.ndarray:
        """Return the derivative of each value in its coordinate."""
        values, is_scaled = self.values(points), np.asarray(self.scales) > 0
        stretch = np.hypot(self.scales, values) * np.cosh(np.where(is_scaled, points, 0.0))
        return np.where(is_scaled, stretch, np.where(self.is_log, values, 1.0))
