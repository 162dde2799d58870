"""Trying a claimed R0, state or index at the stated values, and at random ones near and far."""

import decimal
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hbvjax.analysis.equilibria.search import find_roots
from hbvjax.analysis.system import is_periodic, require_steady
from hbvjax.analysis.threshold.crossings import likely_parameters, nearest_crossing
from hbvjax.analysis.threshold.reproduction import require_r0
from hbvjax.derivation.trials import Trial, TrialSampler
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.tree import Constant
from hbvjax.model.model import Model

from .formulae import R0, dependency_order, formula_value, known_names
from .verdicts import Claim, Outcome

_TOLERANCE = 1e-6
_NEAR, _FAR = 0.4, (3.0, 30.0)
_EACH = 4  # points at each spread
_STEP = 1e-4  # for the index of an author's own threshold


class _ClaimedValue(NamedTuple):
    trial: Trial
    claimed: float
    actual: float
    floor: float = 0.0

    @property
    def agrees(self) -> bool:
        return abs(self.claimed - self.actual) <= _TOLERANCE * abs(self.actual) + self.floor


def _rounding(expression: Expression) -> float:
    """Half a unit in the last digit of a number. A small whole number is meant exactly."""
    if not isinstance(expression.tree, Constant):
        return 0.0
    value = expression.tree.value
    if value.is_integer() and abs(value) < 100:
        return 0.0
    return 0.5 * 10.0 ** min(
        int(decimal.Decimal(repr(value).removesuffix(".0")).as_tuple().exponent), 0
    )


class ClaimChecker:
    """Checks claimed formulae. `r0` is the author's own, and `claims` all those to be tried."""

    def __init__(
        self,
        model: Model,
        definitions: Mapping[str, Expression],
        r0: Expression | None,
        claims: Sequence[Expression],
        seed: int,
    ):
        self._model, self._definitions, self._r0 = model, dict(definitions), r0
        self._stated = Trial(model, not is_periodic(model))
        if self._stated.fault.is_a_mistake:
            require_r0(self._stated.model, self._stated.threshold)
        # A paper's formulae leave out its controls, so a zero stays one unless they read it.
        everything = [
            *claims,
            *(definitions[name] for name in dependency_order(claims, definitions)),
        ]
        read = {name for one in everything for name in one.meanings(model.parameters)}
        self._fixed = [n for n, value in self._stated.values.items() if not value and n not in read]
        self._sampler = TrialSampler(self._stated, seed, self._fixed)
        self._is_own_threshold = False

    @functools.cached_property
    def _near(self) -> list[Trial]:
        return self._sampler.draw(_EACH, _NEAR)

    @functools.cached_property
    def _trials(self) -> list[Trial]:
        far = [one for spread in _FAR for one in self._sampler.draw(_EACH, spread)]
        return [self._stated, *self._near, *filter(self._is_usual, far)]

    def _is_usual(self, trial: Trial) -> bool:
        """Whether a trial has the usual kind of disease-free state, and so the same formulae."""
        usual = (self._near or [self._stated])[0]
        return trial.kind == usual.kind and bool(((trial.state > 0) == (usual.state > 0)).all())

    @functools.cached_property
    def _crossings(self) -> list[tuple[Trial, str]]:
        """Points at which R0 = 1, each with the parameter that was moved to reach it."""
        unmoved = {*self._fixed, *self._sampler.pinned}
        names = [
            n for n in likely_parameters(self._model, self._stated.indices) if n not in unmoved
        ]
        found = []
        for trial in (self._stated, *self._near):
            for name in names:
                if (value := nearest_crossing(trial.model, name)) and self._is_usual(
                    there := trial.at({name: value})
                ):
                    found.append((there, name))
                    names = [name]
                    break
            if not found:
                break
        return found

    def _beside_crossings(self, factors: Sequence[float]) -> list[Trial]:
        found = []
        for trial, name in self._crossings:
            low, high = self._model.parameter_info[name].range
            values = (trial.values[name] * factor for factor in factors)
            found += [trial.at({name: value}) for value in values if low <= value <= high]
        return list(filter(self._is_usual, found))

    def _as_reported(self, trial: Trial, y: np.ndarray) -> dict[str, float]:
        """Put a state in proportions where a population grows, as `analyse` does."""
        if not is_periodic(trial.model):
            y = y / trial.problem.units(trial.problem.growth(y) != 0)
        return dict(zip(self._model.compartments, y.tolist(), strict=True))

    def _disease_free_in(self, trial: Trial) -> dict[str, float]:
        require_r0(trial.model, trial.threshold)
        return self._as_reported(trial, trial.state)

    def _r0_in(self, trial: Trial) -> float:
        """Evaluate the author's R0 if there is one, and else the model's."""
        if self._r0 is None:
            return trial.r0
        return formula_value(self._r0, self._definitions, trial, self._disease_free_in(trial))

    def _value(
        self,
        expression: Expression,
        trial: Trial,
        state: Mapping[str, float],
        claimed: Mapping[str, Expression] = {},
    ) -> float:
        meanings = self._definitions | {**claimed}
        read = [expression, *(meanings[name] for name in dependency_order([expression], meanings))]
        is_read = R0 not in known_names(self._model) and any(R0 in one.names for one in read)
        r0 = {R0: self._r0_in(trial)} if is_read else {}
        return formula_value(expression, meanings, trial, r0 | {**state})

    def _failure(self, name: str, failed: _ClaimedValue, opening: str = "") -> Claim:
        where = (
            "the stated values"
            if failed.trial is self._stated
            else "other values of the parameters"
        )
        numbers = f"it is {failed.claimed:.6g}, and the model has {failed.actual:.6g}"
        text = f"{opening}At {where} {numbers}."
        point = {parameter: failed.trial.values[parameter] for parameter in self._model.parameters}
        return Claim(name, Outcome.WRONG, text, failed.claimed, failed.actual, point)

    def _judged(
        self, name: str, expression: Expression, compare: Callable[[Trial], _ClaimedValue]
    ) -> Claim:
        """Judge a claim at every trial, or a bare number at the stated values alone."""
        stated = compare(self._stated)
        if not expression.names:
            stated = stated._replace(floor=max(stated.floor, _rounding(expression)))
            comparisons, text = (
                [stated],
                "It is the number at the stated values, to the digits given.",
            )
        else:
            comparisons = [stated, *map(compare, self._trials[1:])]
            text = (
                f"It holds at the stated values, and at {len(comparisons) - 1} random sets of them."
            )
        if failed := next((one for one in comparisons if not one.agrees), None):
            return self._failure(name, failed)
        return Claim(name, Outcome.RIGHT, text, stated.claimed, stated.actual)

    def r0(self, expression: Expression) -> Claim:
        def compare(trial: Trial) -> _ClaimedValue:
            state = self._disease_free_in(trial)
            return _ClaimedValue(
                trial, formula_value(expression, self._definitions, trial, state), trial.r0
            )

        claim = self._judged("r0", expression, compare)
        if claim.passed or not expression.names:
            return claim
        for one in map(compare, (trial for trial, _ in self._crossings)):
            if not abs(one.claimed - 1) <= 10 * _TOLERANCE:
                return self._failure(
                    "r0", one, f"{claim.message} It is no other threshold either. "
                )
        for one in map(compare, [*self._trials, *self._beside_crossings([0.5, 0.9, 1.1, 2])]):
            if abs(one.actual - 1) > 1e-4 and not (one.claimed - 1) * (one.actual - 1) > 0:
                return self._failure("r0", one, "It is on the wrong side of 1. ")
        if len(self._crossings) < 2:
            text = f"{claim.message} It may be another threshold: no values with R0 = 1 were found."
            return Claim("r0", Outcome.UNDECIDED, text, claim.claimed, claim.actual, claim.point)
        self._is_own_threshold = True
        text = (
            f"{claim.message} Yet it is 1 wherever R0 is, and on the same side of 1 elsewhere. It "
            "is a valid threshold, as from another split into F and V."
        )
        return Claim("r0", Outcome.THRESHOLD, text, claim.claimed, claim.actual, claim.point)

    def disease_free(self, claimed: Mapping[str, Expression]) -> list[Claim]:
        def compare(name: str, trial: Trial) -> _ClaimedValue:
            state = self._disease_free_in(trial)
            value = self._value(claimed[name], trial, state, claimed)
            return _ClaimedValue(trial, value, state[name], 1e-12 * max(state.values()))

        return [
            self._judged(f"disease_free.{name}", claimed[name], functools.partial(compare, name))
            for name in claimed
        ]

    def sensitivity(self, claimed: Mapping[str, Expression]) -> list[Claim]:
        """Judge claimed indices. Call `r0` first: another threshold has indices of its own."""

        def compare(name: str, trial: Trial) -> _ClaimedValue:
            value = self._value(claimed[name], trial, self._disease_free_in(trial))
            if not self._is_own_threshold:
                actual = float((trial.indices or Trial(trial.model, True).indices)[name])
            else:
                moved = (
                    trial.at({name: trial.values[name] * math.exp(s)}) for s in (_STEP, -_STEP)
                )
                above, below = map(self._r0_in, moved)
                actual = math.log(above / below) / (2 * _STEP)
            return _ClaimedValue(trial, value, actual, 1e-8)

        return [
            self._judged(f"sensitivity.{name}", claimed[name], functools.partial(compare, name))
            for name in claimed
        ]

    def endemic(self, claimed: Mapping[str, Expression]) -> list[Claim]:
        """Judge a claimed endemic state against whichever of the model's it fits best.

        A formula that fits at one random point is an identity, so the best of the points decides.
        """
        require_steady(self._model)

        def best_state(trial: Trial) -> dict[str, _ClaimedValue]:
            options = []
            for root in find_roots(trial.problem).endemic:
                state = self._as_reported(trial, root.state)
                floors = {
                    n: _rounding(one) + 1e-12 * max(state.values()) for n, one in claimed.items()
                }
                values = {n: self._value(one, trial, state, claimed) for n, one in claimed.items()}
                options.append(
                    {n: _ClaimedValue(trial, values[n], state[n], floors[n]) for n in claimed}
                )
            return max(options, key=agreeing, default={})

        def agreeing(comparisons: dict[str, _ClaimedValue]) -> int:
            return sum(one.agrees for one in comparisons.values()) if comparisons else -1

        stated, best = best_state(self._stated), dict[str, _ClaimedValue]()
        beside = (one for one in self._beside_crossings([3, 0.3])[2:] if one.r0 > 1)
        for trial in (*self._near, *beside):
            best = max(best, best_state(trial), key=agreeing)
            if agreeing(best) == len(claimed):
                break
        return [
            self._endemic_claim(name, one, stated.get(name), best.get(name))
            for name, one in claimed.items()
        ]

    def _endemic_claim(
        self,
        compartment: str,
        expression: Expression,
        stated: _ClaimedValue | None,
        random: _ClaimedValue | None,
    ) -> Claim:
        name, deciding = f"endemic.{compartment}", random if expression.names else stated
        if deciding is None:
            text = "No endemic state without a negative compartment was found to compare it with."
            return Claim(name, Outcome.UNDECIDED, text)
        if not deciding.agrees:
            return self._failure(name, stated if stated and not stated.agrees else deciding)
        shown = stated if stated and stated.agrees else deciding
        point = (
            None if shown is stated else {n: shown.trial.values[n] for n in self._model.parameters}
        )
        text = "It is the value in an endemic state."
        return Claim(name, Outcome.RIGHT, text, shown.claimed, shown.actual, point)
