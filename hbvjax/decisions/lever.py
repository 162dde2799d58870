"""The least value of a parameter at which a target is met with a given probability."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from hbvjax.common.notices import Verdict

from .monte_carlo import MonteCarlo

_SCANNED, _HALVINGS = 9, 14


class Reach(Verdict):
    FOUND = "found"
    ALREADY = "met from the first value"
    NEVER = "not met in this range"


class LeastValue(NamedTuple):
    """A lever's `value` with its standard error, and the `probability` of the target there.

    Where no value will do, `probability` is the highest that was seen.
    """

    value: float | None
    error: float | None
    probability: float
    verdict: Reach


def least_value(
    is_met: Callable[[float], Bool[np.ndarray, " draws"]],
    ends: tuple[float, float],
    probability: float,
    errors: MonteCarlo,
) -> LeastValue:
    """Scan from the first end to the second, and bisect where the probability is first reached.

    The error is half the distance between the values for one standard error less, and one more.
    """
    scanned = np.linspace(*ends, _SCANNED).tolist()

    def first_with(wanted: float, beside: float | None = None) -> float | None:
        """Bisect in full, or only until the distance from `beside` is known to a tenth."""
        place = next((i for i, one in enumerate(scanned) if is_met(one).mean() >= wanted), None)
        if not place:
            return None if place is None else scanned[0]
        short, enough = scanned[place - 1 : place + 1]
        for _ in range(_HALVINGS):
            middle = (short + enough) / 2
            if beside is not None and abs(enough - short) < abs(middle - beside) / 5:
                return middle
            short, enough = (short, middle) if is_met(middle).mean() >= wanted else (middle, enough)
        return enough

    if (value := first_with(probability)) is None:
        return LeastValue(None, None, max(float(is_met(v).mean()) for v in scanned), Reach.NEVER)
    reached, step = float(is_met(value).mean()), float(errors.of_share(is_met(value)))
    if value == scanned[0]:
        return LeastValue(value, None, reached, Reach.ALREADY)
    around = (first_with(probability + side * step, value) for side in (-1, 1))
    distances = [abs(one - value) for one in around if one is not None]
    return LeastValue(value, float(np.mean(distances)), reached, Reach.FOUND)
