"""The figures and tables of a projection's economics and targets."""

from functools import partial

from hbvjax import plot
from hbvjax.common.results import frame
from hbvjax.decisions.comparison import Decision
from hbvjax.uncertainty.projections.result import BASELINE, Projection

from .decisions import decision_tables, tornado_table
from .exhibit import BESIDE, Exhibit


def _economic_figures(result: Projection, decision: Decision) -> list[Exhibit]:
    rows = [(n, *draw) for n in result.economics for draw in zip(*decision.draws(n), strict=True)]
    drawn = frame(rows, columns=["scenario", "added_cost", "burden_averted"])
    caption = "The cost-effectiveness plane: draws of each scenario, and the frontier of the means."
    shown = [Exhibit("plane", caption, drawn, [partial(plot.cost_effectiveness, result)], (7, 3.8))]
    if result.draws == 1:
        return shown
    curves = decision.curves
    columns = {"willingness": curves.willingness, "best_option": curves.best, "evpi": curves.evpi}
    columns |= {f"acceptability of {name}": one for name, one in curves.acceptability.items()}
    columns |= {f"probability best of {n}": one for n, one in curves.probability_best.items()}
    panels = [partial(plot.acceptability, result, best=best) for best in (False, True)]
    caption = (
        "Acceptability curves, against the baseline and among all the options, and the expected "
        "value of perfect information."
    )
    panels.append(partial(plot.value_of_information, result))
    shown.append(Exhibit("acceptability", caption, frame(columns), panels, BESIDE, 2))
    if decision.tornado:
        caption = (
            f"Each scenario's net benefit, as one input goes through its {result.level:.0%} "
            "interval and the others stay at their medians. Any fitted parameters vary together."
        )
        panels = [partial(plot.tornado, result, name) for name in decision.tornado]
        shown.append(Exhibit("tornado", caption, tornado_table(decision), panels, BESIDE, 2))
    return shown


def decision_exhibits(result: Projection) -> list[Exhibit]:
    shown = [
        Exhibit(one.name, one.caption, one.numbers, printed=one.printed)
        for one in decision_tables(result)
    ]
    if result.decision and result.economics:
        shown += _economic_figures(result, result.decision)
    if result.attainment:
        rows = [
            (name, scenario, *point)
            for scenario, own in result.attainment.items()
            for name, one in own.items()
            for point in zip(result.t, one.by_time, strict=True)
        ]
        table = frame(rows, columns=["target", "scenario", "t", "probability"])
        panels = [partial(plot.target, result, name) for name in result.attainment[BASELINE]]
        caption = "The probability that each target holds, by time."
        shown.append(Exhibit("targets-by-time", caption, table, panels, BESIDE, 2))
    return shown
