"""Tables and sentences of a projection's economics, targets and levers."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from hbvjax.common.errors import listing
from hbvjax.common.results import Frame, frame
from hbvjax.decisions.comparison import Decision, Effect, Outcome
from hbvjax.decisions.targets import Attainment
from hbvjax.uncertainty.projections.result import BASELINE, Projection

from .monte_carlo import with_error
from .text import shown

_ERROR = "_error"


class DecisionTable(NamedTuple):
    """A table of numbers, in which the standard error of a column x is the column x_error."""

    name: str
    caption: str
    numbers: Frame

    @property
    def printed(self) -> Frame:
        """The table for a reader: each figure with its error, and no empty column."""
        table = self.numbers.copy()
        for error in [name for name in table.columns if name.endswith(_ERROR)]:
            pairs = zip(table[error.removesuffix(_ERROR)], table.pop(error), strict=True)
            table[error.removesuffix(_ERROR)] = [
                shown(v) and with_error(v, e or 0.0) for v, e in pairs
            ]
        for time in {"met_at", "earliest", "latest"}.intersection(table.columns):
            table[time] = ["not met" if one == math.inf else shown(one) for one in table[time]]
        return table[[name for name in table.columns if any(map(shown, table[name]))]]


def start_lines(result: Projection) -> list[str]:
    """Say when the scenarios start, and what period each count covers."""
    unit = result.time_unit.removesuffix("s") or "time unit"
    lines = [f"The scenarios start at {result.start:g}. The projection ends at {result.t[-1]:g}."]
    for length in dict.fromkeys(result.periods.values()):
        names = listing((f"'{n}'" for n, one in result.periods.items() if one == length), 8)
        period = f"{length:.6g} {unit}{'s' * (length != 1)}"
        lines.append(f"Each count of {names} covers the {period} up to its time.")
    return lines


def _economics(result: Projection, decision: Decision) -> Iterator[DecisionTable]:
    rows = [
        (
            name,
            one.cost,
            one.cost_error,
            one.averted,
            one.averted_error,
            one.icer,
            one.icer_error,
            one.verdict,
        )
        for name, one in result.economics.items()
    ]
    measures = (
        name + end for name in ("added_cost", "burden_averted", "icer") for end in ("", _ERROR)
    )
    caption = (
        f"Each scenario against the baseline, whose cost is {shown(decision.baseline_cost)} and "
        f"whose burden is {shown(decision.baseline_burden)}. All are means, discounted to "
        f"{result.start:g} at the rate {decision.discount:g}."
    )
    yield DecisionTable(
        "economics", caption, frame(rows, columns=["scenario", *measures, "verdict"])
    )

    options = [
        (
            0.0,
            BASELINE,
            decision.baseline_status,
            decision.baseline_frontier_icer,
            decision.baseline_frontier_icer_error,
        )
    ]
    options += [
        (one.cost, n, one.status, one.frontier_icer, one.frontier_icer_error)
        for n, one in result.economics.items()
    ]
    ordered = [row[1:] for row in sorted(options, key=lambda row: row[0])]
    caption = (
        "The efficient frontier, the cheapest first. Here an ICER is against the option before it "
        "on the frontier."
    )
    yield DecisionTable(
        "frontier", caption, frame(ordered, columns=["scenario", "status", "icer", "icer_error"])
    )


def _choice(result: Projection, decision: Decision) -> Iterator[DecisionTable]:
    choice = decision.choice
    rows = [
        (
            amount,
            name,
            one.net_benefit[i],
            one.net_benefit_error[i],
            one.acceptability[i],
            one.acceptability_error[i],
            choice.probability_best[name][i],
            choice.probability_best_error[name][i],
        )
        for i, amount in enumerate(choice.willingness)
        for name, one in result.economics.items()
    ]
    measures = (
        name + end
        for name in ("net_benefit", "acceptability", "probability_best")
        for end in ("", _ERROR)
    )
    caption = (
        "Net benefit is the willingness to pay times the burden averted, less the added cost. "
        "Acceptability is the probability that it is above zero."
    )
    yield DecisionTable(
        "net-benefit", caption, frame(rows, columns=["willingness", "scenario", *measures])
    )

    columns = {"willingness": choice.willingness, "best_option": choice.best, "evpi": choice.evpi}
    caption = (
        "The option with the highest mean net benefit, and the expected value of perfect "
        "information (EVPI): the most that ending all uncertainty could add to that."
    )
    yield DecisionTable("choice", caption, frame(columns | {"evpi_error": choice.evpi_error}))


def tornado_table(decision: Decision) -> Frame:
    rows = [
        (scenario, amount, name, *(bar.values or (None, None)), bar.low[i], centre[i], bar.high[i])
        for scenario, (centre, bars) in decision.tornado.items()
        for i, amount in enumerate(decision.choice.willingness)
        for name, bar in bars.items()
    ]
    benefits = [f"net_benefit_{at}" for at in ("at_lower", "at_medians", "at_upper")]
    return frame(
        rows, columns=["scenario", "willingness", "parameter", "lower", "upper", *benefits]
    )


def _targets(result: Projection) -> DecisionTable:
    rows = [
        (
            name,
            scenario,
            own[name].probability,
            own[name].error,
            own[name].time,
            own[name].lower,
            own[name].upper,
        )
        for name in result.attainment[BASELINE]
        for scenario, own in result.attainment.items()
    ]
    columns = [
        "target",
        "scenario",
        "probability",
        "probability_error",
        "met_at",
        "earliest",
        "latest",
    ]
    caption = (
        f"The probability of meeting each target at {result.t[-1]:g}, and the median time from "
        f"which it stays met, with a {result.level:.0%} interval. Those times are interpolated."
    )
    return DecisionTable("targets", caption, frame(rows, columns=columns))


def _levers(result: Projection) -> DecisionTable:
    rows = [
        (lever, name, scenario, *own[name])
        for lever, scenarios in result.levers.items()
        for name in scenarios[BASELINE]
        for scenario, own in scenarios.items()
    ]
    columns = [
        "parameter",
        "target",
        "scenario",
        "needed",
        "needed_error",
        "probability",
        "verdict",
    ]
    caption = (
        f"The value of a lever that is needed to meet each target with probability "
        f"{result.probability:g}, with the rest of each scenario as it is. If no value does, the "
        "probability is the highest found."
    )
    return DecisionTable("levers", caption, frame(rows, columns=columns))


def decision_tables(result: Projection) -> list[DecisionTable]:
    tables: list[DecisionTable] = []
    if result.decision and result.economics:
        tables += _economics(result, result.decision)
        tables += _choice(result, result.decision) if len(result.decision.choice.best) else ()
    tables += [_targets(result)] if result.attainment else []
    return tables + ([_levers(result)] if result.levers else [])


def basis_lines(result: Projection) -> list[str]:
    """Say what the economics and the targets rest on."""
    lines = []
    if (result.decision or result.attainment) and result.draws > 1:
        lines.append(
            f"From {result.draws:,} draws, the same for every scenario. After each ± is the "
            "Monte Carlo standard error."
        )
    if (decision := result.decision) and not result.economics:
        cost, burden = shown(decision.baseline_cost), shown(decision.baseline_burden)
        lines.append(f"There is no scenario. The baseline costs {cost}, with a burden of {burden}.")
    return lines + ([decision.note] if decision and decision.note else [])


def outcome_line(name: str, one: Outcome) -> str:
    if one.verdict is not Effect.AT_A_COST:
        return f"'{name}' {one.verdict}."
    ratio = with_error(one.icer or 0.0, one.icer_error or 0.0)
    return f"'{name}' costs {ratio} for each unit of burden that it averts."


def target_line(name: str, by_scenario: dict[str, Attainment], end: float) -> str:
    best = max(by_scenario, key=lambda scenario: by_scenario[scenario].probability)
    chances = [
        with_error(by_scenario[n].probability, by_scenario[n].error) for n in (BASELINE, best)
    ]
    if not by_scenario[best].probability:
        return f"The target '{name}' is not met at {end:g} in any draw of any scenario."
    better = "" if best == BASELINE else f", and at best {chances[1]}, under '{best}'"
    return f"The probability of meeting '{name}' at {end:g} is {chances[0]} with no change{better}."
