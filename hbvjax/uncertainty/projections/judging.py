"""Judging the scenarios of a projection: their economics, their targets, and the levers."""

import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool

from hbvjax.common.errors import ComputationError, InputError
from hbvjax.common.notices import Notice
from hbvjax.decisions.comparison import Decision, Outcome, compared, increments
from hbvjax.decisions.economics import Economics
from hbvjax.decisions.lever import LeastValue, least_value
from hbvjax.decisions.targets import Attainment, Target, Term, attainment
from hbvjax.model.model import Model
from hbvjax.runtime.progress import advance

from .plan import Plan
from .scenarios import Scenario, stated_change
from .source import Paths, Source


def economics_of(
    economics: Economics, plan: Plan, source: Source, runs: Mapping[str, Paths], solved: np.ndarray
) -> tuple[dict[str, Outcome], Decision]:
    totals = np.array([plan.totals(one.values) for one in runs.values()])
    found = increments([*runs], totals, source.accuracy)
    drawn = np.flatnonzero(solved[: source.drawn])
    tornado = {}
    if source.one_way:
        own = found.of(slice(-source.one_way.count, None))
        tornado = source.one_way.tornado(own, np.ravel(economics.willingness).tolist())
    return compared(economics, found.of(drawn), totals[0][:, drawn], source.errors, tornado)


class Targets:
    """The targets in each condition. What they read from before the start is solved once."""

    def __init__(self, model: Model, stated: Mapping[str, Target], plan: Plan, source: Source):
        self._model, self._plan, self._source = model, plan, source
        self._each = {
            plan.named(name, condition): (target, place)
            for name, target in stated.items()
            for place, condition in enumerate(plan.conditions)
        }
        self._earlier: dict[Term, np.ndarray] = {}
        for opens, closes in dict.fromkeys(plan.earlier.values()):
            if opens < model.span[0] - 1e-9 * (closes - opens):
                raise InputError(
                    f"A target's count from {opens:g} to {closes:g} begins before the model does."
                )
            terms = [term for term, period in plan.earlier.items() if period == (opens, closes)]
            outputs = tuple(term.output for term in terms)
            found = source.earlier(outputs, max(opens, model.span[0]), closes)
            self._earlier |= zip(terms, found, strict=True)

    def _margins(
        self, name: str, paths: Paths, solved: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        (target, place), drawn = self._each[name], np.flatnonzero(solved[: self._source.drawn])

        def values(term: Term) -> np.ndarray:
            if term in self._earlier:
                return self._earlier[term][place, drawn, None]
            return self._plan.term(paths.values, term)[place, drawn]

        room, holds = target.margins(values, (len(drawn), len(self._plan.times)))
        if undefined := np.isnan(room[..., -1]).any(0).sum():
            raise ComputationError(
                f"The target '{name}' is not a number in {undefined} of {len(drawn)} draws. Look "
                "for a logarithm or a root of something negative."
            )
        return room, holds

    def attained(self, paths: Paths, solved: np.ndarray, level: float) -> dict[str, Attainment]:
        times, errors = self._plan.times, self._source.errors
        return {
            n: attainment(times, *self._margins(n, paths, solved), level, errors, one.has_a_time)
            for n, (one, _) in self._each.items()
        }

    def levers(
        self,
        scenarios: Mapping[str, Scenario],
        levers: Mapping[str, tuple[float, float]],
        probability: float,
    ) -> tuple[dict[str, dict[str, dict[str, LeastValue]]], list[Notice]]:
        """Find the least values, by lever, scenario and target, with the warnings at them."""
        found, notes = {name: dict[str, dict[str, LeastValue]]() for name in levers}, []
        for name, ends in levers.items():
            for place, (title, one) in enumerate(scenarios.items()):
                advance(place / len(scenarios))
                found[name][title], own = self._least_values(title, one, name, ends, probability)
                notes += own
        return found, notes

    def _least_values(
        self,
        title: str,
        scenario: Scenario,
        lever: str,
        ends: tuple[float, float],
        probability: float,
    ) -> tuple[dict[str, LeastValue], list[Notice]]:
        """Set the lever in one scenario, with any scale-up that it has there."""
        scale_up = stated_change(self._model, lever, scenario.get(lever, 0)).scale_up

        @functools.cache
        def outcome(value: float) -> tuple[dict[str, Bool[np.ndarray, " draws"]], list[Notice]]:
            paths = self._source.run({**scenario, lever: f"{value!r} {scale_up}"})
            solved, notes = self._source.checked({f"{title}, with {lever} = {value:.4g}": paths})
            return {
                n: self._margins(n, paths, solved)[1][..., -1].min(0) for n in self._each
            }, notes

        def is_met(name: str, value: float) -> Bool[np.ndarray, " draws"]:
            return outcome(value)[0][name]

        errors = self._source.errors
        found = {
            n: least_value(functools.partial(is_met, n), ends, probability, errors)
            for n in self._each
        }
        reached = (one.value for one in found.values() if one.value is not None)
        return found, [note for value in reached for note in outcome(value)[1]]
