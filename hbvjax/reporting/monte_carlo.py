"""Tables and sentences of Monte Carlo figures, each with its standard error."""

from typing import TYPE_CHECKING

import numpy as np

from hbvjax.common.results import Frame, frame
from hbvjax.solve.stochastic.ensemble import Ensemble
from hbvjax.solve.stochastic.process import Simulator

if TYPE_CHECKING:
    from hbvjax.analysis.summary import Analysis


def with_error(value: float, error: float) -> str:
    """Write a Monte Carlo figure to the digits that its standard error leaves."""
    if not 0 < error < np.inf:
        return f"{value:,.6g}"
    digits = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:,.{digits}f} ± {error:,.{digits}f}" if digits < 8 else f"{value:.6g}"


def run_table(result: Ensemble) -> Frame:
    """Tabulate each output's mean and central 95% by time, for the screen."""

    def cells(name: str) -> list[str]:
        ends = (result.quantiles[name][level] for level in (0.025, 0.975))
        rows = zip(result.mean[name], result.mean_error[name], *ends, strict=True)
        return [f"{with_error(*row[:2])} ({row[2]:.6g} to {row[3]:.6g})" for row in rows]

    table = frame({"t": result.t, **{name: cells(name) for name in result.mean}})
    if result.elimination and result.extinct is not None and result.extinct_error is not None:
        shares = list(map(with_error, result.extinct, result.extinct_error))
        table.insert(table.shape[1], "no infected", shares, allow_duplicates=True)
    return table


def outcome_table(result: Ensemble) -> Frame:
    """Tabulate the final size and the time to elimination, over the runs that have them."""
    outcomes = {"final size": result.final_size, "time to elimination": result.elimination}
    rows = [
        (name, statistic, value, error)
        for name, one in outcomes.items()
        if one
        for statistic, value, error in (
            ("mean", one.mean, one.mean_error),
            ("sd", one.sd, one.sd_error),
            *((f"{q:.1%}", one.quantiles[q], one.quantile_errors[q]) for q in one.quantiles),
        )
    ]
    return frame(rows, columns=["outcome", "statistic", "value", "standard_error"])


def run_lines(result: Ensemble) -> list[str]:
    """Say how the runs were made and how they ended."""
    step = f", in steps of {result.step:.3g}" if result.step else ""
    made = f"{result.runs:,} runs of {result.method.description}{step}."
    lines = [f"{made} After each ± is a standard error."]
    end = f"By time {result.t[-1]:g}"
    if (
        result.extinct is not None
        and result.extinct_error is not None
        and result.method is not Simulator.NOISE
    ):
        share = with_error(result.extinct[-1], result.extinct_error[-1])
        lines.append(f"{end}, the share of runs with no infected is {share}.")
    if times := result.elimination:
        median = with_error(times.quantiles[0.5], times.quantile_errors[0.5])
        lines.append(f"In those, the median time of elimination is {median}.")
    if sizes := result.final_size:
        going_on = "" if times and times.share == 1 else ", with some runs still going on"
        mean = with_error(sizes.mean, sizes.mean_error)
        lines.append(f"{end}, the mean number of infections is {mean}{going_on}.")
    return lines


def chance_lines(analysis: "Analysis") -> list[str]:
    """Give the probability of extinction or the growth exponent, whichever the model has."""
    if analysis.extinction is not None:
        return [
            "By the branching process, infection dies out from the initial infected with "
            f"probability {analysis.extinction:.6g}."
        ]
    value, error = analysis.growth_exponent, analysis.growth_exponent_error
    if value is None or error is None:
        return []
    fate = "grows" if value > 0 else "dies out"
    verdict = f"so infection {fate}" if abs(value) > 3 * error else "too near zero to tell its sign"
    return [
        f"With noise, the growth exponent is {with_error(value, error)}, {verdict}. R0 and the "
        "equilibria are those without noise."
    ]
