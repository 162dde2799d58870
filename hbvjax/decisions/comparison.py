"""Comparing scenarios by their cost and burden in each draw.

The measures are those of Briggs, Claxton and Sculpher, Decision Modelling for Health Economic
Evaluation (2006), chapters 5 and 6.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hbvjax.common.notices import Verdict

from .economics import Economics
from .frontier import Dominance, cost_effectiveness
from .monte_carlo import MonteCarlo

_CURVE_POINTS = 101
_CLEAR = 2  # standard errors


class Effect(Verdict):
    """What a scenario does, against the baseline. Only the first has a ratio."""

    AT_A_COST = "averts burden, at a cost"
    DOMINANT = "averts burden, and costs no more"
    NONE = "changes nothing"
    ONLY_COSTS = "averts nothing, and costs more"
    ONLY_SAVES = "averts nothing, and costs less"
    HARMS = "adds burden, and saves nothing"
    HARMS_AND_SAVES = "adds burden, and costs less"
    UNCLEAR = "has no effect beyond the Monte Carlo error"


@dataclass(frozen=True)
class Outcome:
    """One scenario against the baseline, as means over the draws, each with its standard error.

    `icer` is `cost` over `averted`, if both are above zero. `acceptability` and `net_benefit` are
    by willingness to pay. `frontier_icer` is against the option before it on the frontier.
    """

    cost: float
    averted: float
    icer: float | None
    verdict: Effect
    acceptability: np.ndarray
    net_benefit: np.ndarray
    status: Dominance
    frontier_icer: float | None
    cost_error: float
    averted_error: float
    icer_error: float | None
    frontier_icer_error: float | None
    acceptability_error: np.ndarray
    net_benefit_error: np.ndarray


class Choice(NamedTuple):
    """The choice between all options, the baseline too, at each `willingness` to pay.

    `best` has the highest mean net benefit. `evpi` is the expected value of perfect information.
    """

    willingness: np.ndarray
    best: list[str]
    probability_best: dict[str, np.ndarray]
    probability_best_error: dict[str, np.ndarray]
    acceptability: dict[str, np.ndarray]
    evpi: np.ndarray
    evpi_error: np.ndarray


class Bar(NamedTuple):
    """A scenario's net benefit, by willingness, with one input at the two ends of its interval.

    `values` are those ends. For the fitted parameters, which vary together, there are none.
    """

    values: tuple[float, float] | None
    low: np.ndarray
    high: np.ndarray


class Tornado(NamedTuple):
    """One scenario's net benefit with every input at its median, and its bars, widest first."""

    central: np.ndarray
    bars: dict[str, Bar]


@dataclass(frozen=True)
class Decision:
    """All the options together. `choice` is at the stated willingness, and `curves` on a grid.

    `frontier` lists the options that are not dominated, the cheapest first.
    """

    discount: float
    note: str
    baseline_cost: float
    baseline_burden: float
    baseline_status: Dominance
    baseline_frontier_icer: float | None
    baseline_frontier_icer_error: float | None
    frontier: list[str]
    choice: Choice
    curves: Choice
    tornado: dict[str, Tornado]
    _draws: "Increments"

    def draws(self, scenario: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a scenario's added cost and the burden that it averts, in each draw."""
        row = self._draws.names.index(scenario)
        return self._draws.cost[row], self._draws.averted[row]


class Increments(NamedTuple):
    """Each option's differences from the first, which is the baseline."""

    names: list[str]
    cost: Float[np.ndarray, "options draws"]
    averted: Float[np.ndarray, "options draws"]

    def of(self, draws: np.ndarray | slice) -> "Increments":
        return Increments(self.names, self.cost[:, draws], self.averted[:, draws])

    def net_benefit(self, willingness: float) -> Float[np.ndarray, "options draws"]:
        return willingness * self.averted - self.cost


def increments(
    names: Sequence[str], totals: Float[np.ndarray, "options 2 draws"], accuracy: float
) -> Increments:
    """Subtract the baseline's cost and burden. A difference within the solver's error is none."""
    differences = totals - totals[0]
    differences[np.abs(differences) <= accuracy * np.abs(totals[0])] = 0.0
    return Increments([*names], differences[:, 0], 0.0 - differences[:, 1])


def _effect(cost: float, averted: float, error: float) -> Effect:
    if abs(averted) < _CLEAR * error:
        return Effect.UNCLEAR
    if averted > 0:
        return Effect.AT_A_COST if cost > 0 else Effect.DOMINANT
    if averted < 0:
        return Effect.HARMS_AND_SAVES if cost < 0 else Effect.HARMS
    return Effect.ONLY_COSTS if cost > 0 else Effect.ONLY_SAVES if cost < 0 else Effect.NONE


def _choice(drawn: Increments, amounts: np.ndarray, errors: MonteCarlo) -> Choice:
    """Go through the amounts one at a time, so that memory does not grow with their number."""
    best, by_option, values = [], [], []
    for amount in amounts:
        benefit = drawn.net_benefit(amount)
        chosen = int(benefit.mean(1).argmax())
        wins = benefit.argmax(0) == np.arange(len(benefit))[:, None]
        regret = benefit.max(0) - benefit[chosen]
        best.append(drawn.names[chosen])
        by_option.append([wins.mean(1), errors.of_share(wins), (benefit > 0).mean(1)])
        values.append([regret.mean(), errors.of_mean(regret)])
    tables = np.reshape(by_option, (len(amounts), 3, len(drawn.names))).transpose(1, 2, 0)
    probability, error, acceptability = (dict(zip(drawn.names, one, strict=True)) for one in tables)
    del acceptability[drawn.names[0]]
    evpi, evpi_error = np.reshape(values, (-1, 2)).T
    return Choice(amounts, best, probability, error, acceptability, evpi, evpi_error)


def _ratio_error(costs: np.ndarray, gains: np.ndarray, errors: MonteCarlo) -> float:
    """Return the standard error of the ratio of two means, by the delta method."""
    return float(errors.of_mean(costs - costs.mean() / gains.mean() * gains) / abs(gains.mean()))


def _outcome(
    drawn: Increments,
    row: int,
    amounts: np.ndarray,
    errors: MonteCarlo,
    on_frontier: tuple[Dominance, float | None, float | None],
) -> Outcome:
    costs, gains = drawn.cost[row], drawn.averted[row]
    cost, averted, error = float(costs.mean()), float(gains.mean()), float(errors.of_mean(gains))
    verdict, benefit = _effect(cost, averted, error), amounts[:, None] * gains - costs
    icer = cost / averted if verdict is Effect.AT_A_COST else None
    return Outcome(
        cost=cost,
        averted=averted,
        icer=icer,
        verdict=verdict,
        acceptability=(benefit > 0).mean(1),
        net_benefit=benefit.mean(1),
        status=on_frontier[0],
        frontier_icer=on_frontier[1],
        cost_error=float(errors.of_mean(costs)),
        averted_error=error,
        icer_error=icer and _ratio_error(costs, gains, errors),
        frontier_icer_error=on_frontier[2],
        acceptability_error=errors.of_share(benefit > 0),
        net_benefit_error=errors.of_mean(benefit),
    )


def compared(
    economics: Economics,
    drawn: Increments,
    baseline: Float[np.ndarray, "2 draws"],
    errors: MonteCarlo,
    tornado: dict[str, Tornado],
) -> tuple[dict[str, Outcome], Decision]:
    """Judge each scenario against the baseline, and all the options against each other."""
    amounts, costs = np.array(economics.willingness, float), drawn.cost.mean(1)
    gains = drawn.averted.mean(1)
    gains[np.abs(gains) < _CLEAR * errors.of_mean(drawn.averted)] = 0.0
    status, icers = cost_effectiveness(costs, gains, tie=1e-9 * np.abs(gains).max())
    efficient = [row for row in np.argsort(costs) if status[row] is Dominance.FRONTIER]
    spreads = {
        b: _ratio_error(drawn.cost[b] - drawn.cost[a], drawn.averted[b] - drawn.averted[a], errors)
        for a, b in itertools.pairwise(efficient)
    }
    outcomes = {
        name: _outcome(drawn, row, amounts, errors, (status[row], icers.get(row), spreads.get(row)))
        for row, name in enumerate(drawn.names)
        if row
    }
    highest = 2 * max([*amounts, *icers.values()], default=0.0) or 1.0
    return outcomes, Decision(
        discount=economics.discount,
        note=economics.note,
        baseline_cost=float(baseline[0].mean()),
        baseline_burden=float(baseline[1].mean()),
        baseline_status=status[0],
        baseline_frontier_icer=icers.get(0),
        baseline_frontier_icer_error=spreads.get(0),
        frontier=[drawn.names[row] for row in efficient],
        choice=_choice(drawn, amounts, errors),
        curves=_choice(drawn, np.linspace(0, highest, _CURVE_POINTS), errors),
        tornado=tornado,
        _draws=drawn,
    )
