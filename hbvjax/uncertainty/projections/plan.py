"""What a projection solves for and when, and where each result then stands among its paths."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hbvjax.common.errors import InputError
from hbvjax.decisions.targets import Target, Term
from hbvjax.fitting.assessment.result import Fit, models_of
from hbvjax.fitting.data.windows import Period
from hbvjax.fitting.observations.schedule import schedule_of
from hbvjax.fitting.settings.assignment import in_condition
from hbvjax.model.quantities import Quantity, counted_flows

from .horizon import openings


class _Row(NamedTuple):
    """One output, with the period that each of its values covers."""

    output: Quantity
    opens: np.ndarray
    closes: np.ndarray


def _observed_period(fit: Fit, name: str, condition: str) -> Period | None:
    """Find a series' period in the data. A condition without such counts takes another's."""
    keys = (key for key in fit.periods if key == name or key.startswith(f"{name}["))
    return fit.periods.get(in_condition(name, condition), next(map(fit.periods.get, keys), None))


class Plan:
    """The `schedule` and `outputs` of one solve, which serves bands, economics and targets."""

    def __init__(
        self,
        fit: Fit | None,
        times: np.ndarray,
        wanted: Mapping[str, Quantity],
        are_observed: bool,
        period: float | None,
        totals: tuple[Quantity, ...],
        targets: Mapping[str, Target],
    ):
        self.times, self._rows = times, list[_Row]()
        self.conditions = list(models_of(fit)) if fit else [""]
        steps = np.diff(times)
        is_even = len(steps) and np.allclose(steps[:-1], steps[0], rtol=1e-9, atol=0)
        self._usual = period or (float(steps[0]) if is_even else None)  # the last may be short
        ends_evenly = is_even and np.isclose(steps[-1], steps[0], rtol=1e-9, atol=0)
        self.periods, self.series = dict[str, float](), dict[str, tuple[int, int]]()
        for name, output in wanted.items():
            for place, condition in enumerate(self.conditions):
                own = _observed_period(fit, name, condition) if fit and are_observed else None
                label = self.named(name, condition)
                self.series[label] = self._add(output, period or own), place
                length = period or (own.usual if own else self._usual if ends_evenly else None)
                if length and counted_flows([output]):
                    self.periods[label] = length
        self._totals = [self._add(one, None) for one in totals]
        self._terms: dict[Term, int] = {}
        self.earlier: dict[Term, tuple[float, float]] = {}
        for name, target in targets.items():
            for term in target.terms:
                self._add_term(name, term)
        self.outputs = tuple(dict.fromkeys(row.output for row in self._rows))
        opens, closes = (np.array([row[part] for row in self._rows]) for part in (1, 2))
        self._is_unfinished = opens < times[0] - 1e-9 * np.ptp(times)
        self.schedule = schedule_of(np.where(self._is_unfinished, closes, opens), closes, times[0])

    def named(self, name: str, condition: str) -> str:
        return in_condition(name, condition) if len(self.conditions) > 1 else name

    def _add(self, output: Quantity, period: Period | float | None) -> int:
        self._rows.append(_Row(output, openings(self.times, output, period), self.times))
        return len(self._rows) - 1

    def _add_term(self, target: str, term: Term) -> None:
        length, start = 0.0, self.times[0]
        if counted_flows([term.output]):
            if self._usual is None:
                raise InputError(f"The target '{target}' has a count. Give the `period` of that.")
            length = self.periods[target] = self._usual
        if term.time is None:
            if self.times[-1] - length < start - 1e-9 * length:
                raise InputError(
                    f"The target '{target}' counts over more than the whole projection."
                )
            self._terms[term] = self._add(term.output, length or None)
        elif term.time <= start:
            self.earlier[term] = term.time - length, term.time
        elif term.time - length < start - 1e-9 * length:
            raise InputError(
                f"In the target '{target}', the count up to {term.time:g} begins before the "
                f"scenarios do, at {start:g}. Choose another time, or a shorter step."
            )
        else:
            opens, closes = (np.full_like(self.times, term.time - one) for one in (length, 0))
            self._rows.append(_Row(term.output, opens, closes))
            self._terms[term] = len(self._rows) - 1

    def values(self, paths: np.ndarray, row: int) -> Float[np.ndarray, "conditions sets times"]:
        """Read one row at the projection's times. A count that began before them is NaN."""
        own = paths[self.outputs.index(self._rows[row].output)][..., self.schedule.closing[row]]
        return np.where(self._is_unfinished[row], np.nan, own)

    def term(self, paths: np.ndarray, term: Term) -> Float[np.ndarray, "conditions sets times"]:
        return self.values(paths, self._terms[term])

    def totals(self, paths: np.ndarray) -> Float[np.ndarray, "2 sets"]:
        """Read the discounted cost and burden at the end, added over the conditions."""
        return np.array([self.values(paths, row)[..., -1].sum(0) for row in self._totals])
