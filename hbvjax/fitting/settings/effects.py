"""Random effects: the scale on which each is normal, and which of them are correlated."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from hbvjax.common.arrays import AnyArray, library_for
from hbvjax.common.errors import InputError, choose, require_known

Correlated: TypeAlias = bool | Sequence[str] | Sequence[Sequence[str]]


class Link(NamedTuple):
    """A map from the values between `lower` and `upper` onto all real numbers, and its inverse."""

    apply: Callable[[AnyArray], AnyArray]
    invert: Callable[[AnyArray], AnyArray]
    lower: float
    upper: float


LINKS = {
    "normal": Link(lambda x: x, lambda x: x, -math.inf, math.inf),
    "lognormal": Link(
        lambda x: library_for(x).log(x), lambda x: library_for(x).exp(x), 0, math.inf
    ),
    "logitnormal": Link(
        lambda x: library_for(x).log(x / (1 - x)),
        lambda x: library_for(x).exp(-library_for(x).logaddexp(0.0, -x)),
        0,
        1,
    ),
}


def require_within_support(name: str, varies: str, lower: float, upper: float) -> None:
    link = choose(varies, LINKS, f"distribution for '{name}':")
    if lower < link.lower or upper > link.upper or math.isinf(upper):
        limits = {"normal": "", "lognormal": " of 0 or more", "logitnormal": " from 0 to 1"}
        raise InputError(
            f"'{name}' is {varies}, so its typical value needs bounds{limits[varies]}."
        )


def checked_correlations(given: Correlated, effects: Sequence[str]) -> tuple[tuple[str, ...], ...]:
    """Return the groups of random effects whose correlations are estimated."""
    if not given:
        return ()
    listed = list(effects) if given is True else [given] if isinstance(given, str) else list(given)
    flat = tuple(one for one in listed if isinstance(one, str))
    groups = (flat,) if len(flat) == len(listed) else tuple(map(tuple, listed))
    names = [name for group in groups for name in group]
    for name in names:
        require_known(name, effects, "random effect in `correlated`:")
    if min(map(len, groups)) < 2 or len(set(names)) < len(names):
        raise InputError(
            "`correlated` needs groups of two or more parameters that vary, with none named twice."
        )
    return groups
