"""Targets: comparisons that should hold at the end of a projection, and since when they do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from hbvjax.common.errors import InputError, error_prefix
from hbvjax.expressions.evaluation import evaluate
from hbvjax.expressions.expression import Expression, as_expression
from hbvjax.expressions.tree import AT, Call, Chain, Constant, Link, Name, Tree, calls_of, names_in
from hbvjax.model.model import Model
from hbvjax.model.quantities import quantity

from .monte_carlo import MonteCarlo

_SIGNS = {"<": -1, "<=": -1, ">": 1, ">=": 1}


class Term(NamedTuple):
    """An output that a target reads: at each time of the projection, or at one `time`."""

    output: Expression
    time: float | None


Values: TypeAlias = Callable[[Term], Float[np.ndarray, "draws #times"]]


@dataclass(frozen=True)
class Attainment:
    """How a scenario stands against a target.

    `probability` is that of meeting it at the end, and `by_time` that at each time. `time` is the
    median time from which it stays met, and `lower` and `upper` bound that. Infinity is never,
    and NaN is for a target that reads only stated times.
    """

    probability: float
    error: float
    by_time: np.ndarray
    time: float
    lower: float
    upper: float


def _comparisons(tree: Tree) -> list[Call]:
    match tree:
        case Call(function) if function in _SIGNS:
            return [tree]
        case Chain(first, links) if all(link.operator == "*" for link in links):
            factors = (first, *(link.operand for link in links))
            return [one for factor in factors for one in _comparisons(factor)]
    raise InputError(
        "A target is a comparison by <, <=, > or >=, as in C <= 0.1*at(C, 2015). For several at "
        "once, multiply them: (A < 5)*(C < 9)."
    )


class Target:
    """One target, as arithmetic on the `terms` that a solve must give."""

    def __init__(self, model: Model, text: str):
        if not isinstance(text, str):
            raise InputError('Give a target as text, such as "C <= 0.1*at(C, 2015)".')
        tree = Expression(text).tree
        quantity(model, text, incidence=True, extra=[one.text for one in calls_of([AT], tree)])
        self.terms: list[Term] = []
        self._start = model.span[0]
        self._sides = [
            (one.function, [*map(self._split, one.arguments)]) for one in _comparisons(tree)
        ]

    @property
    def has_a_time(self) -> bool:
        """Whether it reads the projection's own times, so that it comes to be met at one."""
        return any(term.time is None for term in self.terms)

    def _split(self, tree: Tree) -> Tree:
        """Put a numbered name in place of each largest part that is one output."""
        match tree:
            case Constant():
                return tree
            case Call(function, (output, time), text) if function == AT:
                if names_in(time) or not self._start <= as_expression(time)(0.0, {}) < np.inf:
                    raise InputError(
                        f"The time in {text} must be a number, and not before the model starts, "
                        f"at {self._start:g}."
                    )
                term = Term(as_expression(output), float(as_expression(time)(0.0, {})))
            case Call(function, arguments, text) if calls_of([AT], tree):
                if function in ("sum", "@"):
                    raise InputError("Add over the groups first, and then combine that with at().")
                return Call(function, tuple(map(self._split, arguments)), text)
            case Chain(first, links) if calls_of([AT], tree):
                others = (Link(one.operator, self._split(one.operand)) for one in links)
                return Chain(self._split(first), tuple(others))
            case _:
                term = Term(as_expression(tree), None)
        self.terms.append(term)
        return Name(str(len(self.terms) - 1), 0)

    def margins(
        self, values: Values, shape: tuple[int, ...]
    ) -> tuple[
        Float[np.ndarray, "comparisons draws times"], Bool[np.ndarray, "comparisons draws times"]
    ]:
        """Return how far inside each comparison the draws are, and whether it holds."""

        def side(tree: Tree) -> np.ndarray:
            with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
                found = evaluate(tree, lambda place, _: values(self.terms[int(place)]))
            return np.broadcast_to(found, shape)

        room = np.array([_SIGNS[sign] * (side(a) - side(b)) for sign, (a, b) in self._sides])
        may_tie = np.array([sign.endswith("=") for sign, _ in self._sides])[:, None, None]
        return room, (room > 0) | (may_tie & (room == 0))


def checked_targets(model: Model, stated: Mapping[str, str]) -> dict[str, Target]:
    found = {}
    for name, text in stated.items():
        with error_prefix(f"In the target '{name}': "):
            found[name] = Target(model, text)
    return found


def attainment(
    times: Float[np.ndarray, " times"],
    room: Float[np.ndarray, "comparisons draws times"],
    holds: Bool[np.ndarray, "comparisons draws times"],
    level: float,
    errors: MonteCarlo,
    has_a_time: bool,
) -> Attainment:
    """Summarise the draws. Between two times, a comparison turns where a straight line would."""
    stays = np.logical_and.accumulate(holds[..., ::-1], axis=-1).sum(-1, keepdims=True)
    first = np.minimum(len(times) - stays, len(times) - 1)
    before = np.maximum(first - 1, 0)
    short, spare = (np.take_along_axis(room, place, -1) for place in (before, first))
    with np.errstate(all="ignore"):
        share = np.nan_to_num(short / (short - spare), nan=1.0, posinf=1.0, neginf=1.0)
    crossing = times[before] + share * (times[first] - times[before])
    since = np.where(stays > 0, crossing, np.inf).max(0) if has_a_time else np.array([np.nan])
    shares, is_met = [0.5, (1 - level) / 2, (1 + level) / 2], holds.min(0)
    return Attainment(
        float(is_met[:, -1].mean()),
        float(errors.of_share(is_met[:, -1])),
        is_met.mean(0),
        *map(float, np.quantile(since, shares, method="inverted_cdf")),
    )
