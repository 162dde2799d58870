"""The free parameters of a fit: their bounds, scales and priors."""

import math
from collections.abc import Collection, Container, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from hbvjax.common.errors import InputError, require_known
from hbvjax.model.base import info_of, names_under, varying_in
from hbvjax.model.model import Model
from hbvjax.model.parameters.info import checked_bounds

from .assignment import in_condition, stem_of
from .effects import require_within_support
from .priors import require_support


@dataclass(frozen=True)
class Free:
    """The bounds of a free parameter.

    Args:
        lower: Its least value. Without either bound it is unbounded, as a network's weights are.
        upper: Its greatest value.
        log: Search it on a logarithmic scale, which suits bounds many times apart.
        prior: What is known beforehand: "normal(mean, sd)", "lognormal(median, sd of the
            logarithm)", "gamma(shape, rate)", "beta(a, b)", "normal_of_log(median, sd)" or
            "uniform(lower, upper)".
        each: Estimate it apart for each region or experiment, as `beta[north]`.
        varies: Give it a random effect over those conditions: "lognormal", "normal" or
            "logitnormal". The bounds and any prior then belong to the typical value, the median.
    """

    lower: float = -math.inf
    upper: float = math.inf
    log: bool = False
    prior: str | None = None
    each: bool = False
    varies: str | None = None


Bounds: TypeAlias = tuple[float, float] | Free | None


def _estimates(
    free: Mapping[str, Bounds], conditions: Mapping[str, Collection[str]], known: Container[str]
) -> dict[str, Bounds]:
    """Expand a parameter with `each` into one for every condition that does not set it.

    Bounds given for one condition, as `beta[north]`, override those of `beta`.
    """
    found: dict[str, Bounds] = {}
    for name, given in free.items():
        stem, is_each = stem_of(name, known), isinstance(given, Free) and given.each
        if (is_each or stem != name) and not conditions:
            raise InputError(f"To estimate '{stem}' for each region, name their column in `by`.")
        open_in = [
            in_condition(stem, one) for one, fixed in conditions.items() if stem not in fixed
        ]
        if stem != name:
            require_known(name, open_in, "estimate")
            found[name] = given
        elif is_each and not open_in:
            raise InputError(
                f"Every condition sets {name}, so there is nothing to estimate for it."
            )
        else:
            found |= {one: free.get(one, given) for one in (open_in if is_each else [name])}
    return found


def _by_entry(model: Model, free: Mapping[str, Bounds]) -> dict[str, Bounds]:
    """Expand arrays and modules into their entries. The most specific name sets the bounds."""
    known = model.parameter_info
    under = {name: [name] if name in known else names_under(model, name) for name in free}
    found = {entry: free[name] for name in sorted(free, key=len) for entry in under[name]}
    return {entry: found[entry] for name in free for entry in under[name]}


def expanded_names(
    model: Model, free: Mapping[str, Free], conditions: Mapping[str, Collection[str]]
) -> list[str]:
    """List the estimates. Without conditions, a parameter that has `each` stands for one."""
    entries = _by_entry(model, free)
    return list(_estimates(entries, conditions, info_of(model, ())) if conditions else entries)


def checked_free(
    model: Model, free: Mapping[str, Bounds], conditions: Mapping[str, Collection[str]]
) -> tuple[tuple[str, Free], ...]:
    """Check the free parameters, and return each one's bounds, scale and prior.

    `conditions` maps each condition to the names that it sets.
    """
    free, known, varying = _by_entry(model, free), info_of(model, ()), varying_in(model)
    # Without conditions, a name such as contacts[9,9] can only be meant as an entry.
    is_entry = [name for name in free if not conditions and name.partition("[")[0] not in known]
    info = info_of(model, [*is_entry, *(stem_of(name, known) for name in free)])
    boxes = {}
    for name, given in _estimates(free, conditions, known).items():
        stem, given = stem_of(name, known), Free() if given is None else given
        if stem in varying:
            raise InputError(f"'{name}' is a series. Free a factor that multiplies it instead.")
        log = isinstance(given, Free) and given.log
        bounds = (given.lower, given.upper) if isinstance(given, Free) else given
        prior = given.prior if isinstance(given, Free) else None
        is_unbounded = isinstance(bounds, tuple | list) and [*bounds] == [-math.inf, math.inf]
        low, high = checked_bounds(name, bounds, info[stem], finite=not is_unbounded)
        varies = given.varies if isinstance(given, Free) else None
        boxes[name] = Free(low, high, log, prior, varies=varies)
        if varies is not None:
            require_within_support(name, varies, low, high)
            if stem != name:
                raise InputError(f"'{stem}' has both `each` and `varies`. Choose one of them.")
            if len(conditions) < 2:
                raise InputError(
                    f"'{name}' varies between patients, so the data need two or more. Name their "
                    "column in `by`."
                )
        if prior is not None:
            require_support(name, str(prior), low, high)
        if log and boxes[name].lower <= 0:
            raise InputError(f"'{name}' is on a log scale, so its lower bound must be above zero.")
    return tuple(boxes.items())
