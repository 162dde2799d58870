"""The figures and tables of stochastic runs."""

from collections.abc import Sequence
from functools import partial

from hbvjax import plot
from hbvjax.common.results import frame
from hbvjax.solve.stochastic.ensemble import Ensemble

from .exhibit import HALF, MOST_PANELS, Exhibit
from .monte_carlo import outcome_table


def ensemble_exhibits(result: Ensemble, names: Sequence[str] | None = None) -> list[Exhibit]:
    names = list(names or result.mean)
    panels = [partial(plot.fan_chart, result, name) for name in names]
    some = f" The first {MOST_PANELS} outputs are shown." if len(names) > MOST_PANELS else ""
    caption = (
        f"{result.runs:,} runs of {result.method.description}: their median, their central 50% and "
        f"95%, a few single runs, and the ODE.{some}"
    )
    found = [Exhibit("fan-chart", caption, result.to_frame(), panels, HALF, 2)]
    if sizes := result.final_size:
        table = frame(
            {
                "infections": sizes.values,
                "share_at_most": sizes.cumulative,
                "standard_error": sizes.cumulative_error,
            }
        )
        caption = f"The distribution of the number of infections by time {result.t[-1]:g}."
        found.append(Exhibit("final-size", caption, table, [partial(plot.final_size, result)]))
    if result.elimination:
        table = frame(
            {"t": result.t, "extinct": result.extinct, "standard_error": result.extinct_error}
        )
        caption = "The share of runs with no infected, within two standard errors."
        found.append(Exhibit("elimination", caption, table, [partial(plot.elimination, result)]))
    if result.final_size or result.elimination:
        caption = "The number of infections, and the time of elimination in the runs that have one."
        found.append(Exhibit("outcomes", caption, outcome_table(result)))
    return found
