"""Limits on a control problem: at all times, at the horizon, or on an integral."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

from hbvjax.common.errors import InputError
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.tokens import tokenise
from hbvjax.expressions.tree import COMPARISONS
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, quantity

MOST_CONSTRAINTS = 100


@dataclass(frozen=True)
class Constraint:
    """A constraint that `sign` times (left - right) is at most zero, or for an equality zero."""

    text: str
    left: Expression
    right: Expression
    sign: float
    is_equality: bool

    @property
    def integrals(self) -> list[str]:
        return self.left.integrals + self.right.integrals


def _parsed(text: str) -> Constraint:
    tokens = tokenise(text)
    depths = itertools.accumulate({"(": 1, ")": -1}.get(token.text, 0) for token in tokens)
    places = [
        place
        for place, (token, depth) in enumerate(zip(tokens, depths, strict=True))
        if token.text in COMPARISONS and not depth
    ]
    if len(places) != 1 or tokens[places[0]].text == "!=":
        raise InputError(
            f"The constraint '{text}' needs exactly one of <=, >= and ==, as in I <= 0.05. "
            "Give a range as two constraints."
        )
    sign, after = tokens[places[0] : places[0] + 2]
    left, right = Expression(text[: sign.place].strip()), Expression(text[after.place :])
    return Constraint(text, left, right, -1.0 if ">" in sign.text else 1.0, sign.text == "==")


def integrand_of(model: Model, integral: str) -> Quantity:
    return quantity(model, integral.removeprefix("integral"))


def checked_constraints(
    model: Model, texts: Iterable[str], controls: Iterable[str], at_horizon: bool
) -> tuple[Constraint, ...]:
    listed = [texts] if isinstance(texts, str) else list(texts)
    if not all(isinstance(text, str) for text in listed) or len(listed) > MOST_CONSTRAINTS:
        raise InputError(f'Give up to {MOST_CONSTRAINTS} constraints as text, as in "I <= 0.05".')
    found = []
    for text in dict.fromkeys(listed):
        integrals = Expression(text).integrals if at_horizon else []
        quantity(model, text, extra=integrals)
        for integral in integrals:
            integrand_of(model, integral)
        constraint = _parsed(text)
        if constraint.is_equality and not at_horizon:
            raise InputError(f"'{text}' cannot be held at all times. Use <= or >=.")
        outside = Expression(_without(text, integrals)).names
        for name in (name for name in controls if at_horizon and name in outside):
            raise InputError(
                f"'{text}' reads the control {name} at the horizon alone. Put it in integral(), "
                "or among the `constraints` that hold at all times."
            )
        found.append(constraint)
    return tuple(found)


def _without(text: str, integrals: Iterable[str]) -> str:
    text = " ".join(text.split())
    for integral in integrals:
        text = text.replace(integral, "1")
    return text
