"""The figures and tables that belong to each kind of result."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hbvjax import plot
from hbvjax.analysis.equilibria.bifurcation import Bifurcation
from hbvjax.analysis.sensitivity.local import sensitivity
from hbvjax.analysis.sensitivity.sampled import GlobalSensitivity
from hbvjax.analysis.summary import Analysis
from hbvjax.analysis.threshold.effective import EffectiveReproduction
from hbvjax.analysis.threshold.grid import R0Grid
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.control.budgets import Frontier
from hbvjax.control.problem import unconstrained
from hbvjax.control.result import ControlSolution
from hbvjax.control.solution import optimal_control
from hbvjax.control.strategies import NONE, Strategies
from hbvjax.expressions.arithmetic import Number
from hbvjax.fitting.comparison import Comparison
from hbvjax.fitting.paths import fitted_path
from hbvjax.fitting.result import Fit, best_of
from hbvjax.plot.analysis import bar_size
from hbvjax.plot.style import PANEL, plain
from hbvjax.solve.simulate import Trajectory
from hbvjax.uncertainty.draws import Draws
from hbvjax.uncertainty.holdout import Holdout
from hbvjax.uncertainty.profiling import Profiles
from hbvjax.uncertainty.projection import BASELINE, Projection

from . import tables

_MOST_PANELS = 24
_SMALL = (3.0, 2.4)


@dataclass(frozen=True)
class Exhibit:
    """A table, or the panels of a figure. `name` is the stem of its files."""

    name: str
    caption: str
    table: "Frame | None" = None
    panels: Sequence[Callable[..., Axes]] = ()
    size: tuple[float, float] = PANEL
    columns: int = 1

    def figure(self) -> Figure:
        panels = self.panels[:_MOST_PANELS]
        columns = min(self.columns, len(panels))
        rows = math.ceil(len(panels) / columns)
        figure = Figure(figsize=(self.size[0] * columns, self.size[1] * rows), layout="constrained")
        for place, draw in enumerate(panels, start=1):
            draw(ax=figure.add_subplot(rows, columns, place))
        return figure


@functools.singledispatch
def exhibits(result: Tabular) -> list[Exhibit]:
    return [Exhibit("table", "", result.to_frame())]


@exhibits.register
def _(result: Trajectory) -> list[Exhibit]:
    return [
        Exhibit("values", "The solution.", result.to_frame(), [partial(plot.trajectory, result)])
    ]


def index_exhibit(indices: Mapping[str, Number], of: str | None = None) -> Exhibit:
    draw = partial(plot.sensitivity, indices, plain(of) if of else "$R_0$")
    caption = f"Sensitivity indices of {of or 'R0'}."
    return Exhibit(
        "sensitivity", caption, tables.index_table(indices), [draw], bar_size(len(indices))
    )


@exhibits.register
def _(result: EffectiveReproduction) -> list[Exhibit]:
    draw = partial(plot.effective_reproduction, result)
    return [Exhibit("values", "The effective reproduction number.", result.to_frame(), [draw])]


@exhibits.register
def _(result: Analysis) -> list[Exhibit]:
    found = [
        Exhibit("structure", "How the model was read.", result.structure.to_frame()),
        Exhibit("checks", "Model checks.", result.checks.to_frame()),
        Exhibit("equilibria", "The non-negative equilibria that were found.", result.to_frame()),
        Exhibit("stability", "Local stability.", tables.stability_table(result)),
        Exhibit("spectrum", "Eigenvalues and Routh-Hurwitz terms.", tables.spectrum_table(result)),
        Exhibit("verification", "Checks on these answers.", tables.verification_table(result)),
    ]
    if result.r0 is not None:
        found.append(index_exhibit(result.sensitivity))
    if len(result.reproduction_numbers) > 1:
        found.append(Exhibit("infections", "Each infection alone.", tables.infection_table(result)))
    if any(state.invasion for state in result.endemic):
        caption = "An absent infection can invade a state where its number is above 1."
        found.append(Exhibit("invasion", caption, tables.invasion_table(result)))
    return found


@exhibits.register
def _(result: GlobalSensitivity) -> list[Exhibit]:
    draw, size = partial(plot.global_sensitivity, result), bar_size(len(result.ranges))
    return [Exhibit("indices", "Global sensitivity.", result.to_frame(), [draw], size)]


@exhibits.register
def _(result: Bifurcation) -> list[Exhibit]:
    caption = f"Equilibria against {result.parameter}."
    return [Exhibit("branches", caption, result.to_frame(), [partial(plot.bifurcation, result)])]


@exhibits.register
def _(result: R0Grid) -> list[Exhibit]:
    caption = f"R0 against {' and '.join(result.parameters)}."
    return [Exhibit("r0", caption, result.to_frame(), [partial(plot.r0_contours, result)])]


def fit_exhibits(fits: Sequence[Fit]) -> list[Exhibit]:
    best = best_of(fits)
    path, shown = (
        fitted_path(best.problem, best.model),
        best.model.infected or best.model.compartments,
    )
    curves = [partial(plot.fit, fits, column) for column in best.observed]
    found = [
        Exhibit("methods", "The methods side by side.", tables.method_table(fits)),
        Exhibit("data", "The data and the fitted model.", best.residuals(), curves),
        Exhibit("parameters", "The estimates.", best.to_frame()),
        Exhibit("convergence", "Progress of the search.", None, [partial(plot.convergence, fits)]),
        Exhibit(
            "infected", "The fitted compartments.", None, [partial(plot.trajectory, path, shown)]
        ),
    ]
    if best.residual_checks:
        kinds = (plot.residuals, plot.autocorrelation)
        panels = [partial(kind, best, column) for column in best.observed for kind in kinds]
        caption = "The residuals, which intervals take to be independent and of the assumed size."
        found.insert(
            2, Exhibit("residuals", caption, tables.residual_table(best), panels, (5.0, 3.4), 2)
        )
    return found if best.r0 is None else [*found, index_exhibit(sensitivity(best.model))]


@exhibits.register
def _(result: Fit) -> list[Exhibit]:
    return fit_exhibits([result])


@exhibits.register
def _(result: Comparison) -> list[Exhibit]:
    size = (7.0, 3.8)
    rows = [
        (name, seed, loss)
        for name, standing in result.methods.items()
        for seed, loss in zip(result.seeds, standing.losses, strict=True)
    ]
    losses = frame(rows, columns=["method", "seed", "loss"])
    return [
        Exhibit("methods", "The methods on one budget.", result.to_frame()),
        Exhibit("tests", "Rank tests, with Holm's correction.", tables.rank_table(result)),
        Exhibit("convergence", "Progress.", None, [partial(plot.comparison, result)], size),
        Exhibit("waterfall", "Final losses.", losses, [partial(plot.waterfall, result)], size),
    ]


@exhibits.register
def _(result: Profiles) -> list[Exhibit]:
    panels = [partial(plot.profile, result, name) for name in result.profiles]
    caption = f"Profile likelihoods, with {result.level:.0%} intervals. {result.assumption}"
    return [Exhibit("intervals", caption, result.to_frame(), panels, _SMALL, 3)]


@exhibits.register
def _(result: Draws) -> list[Exhibit]:
    panels = [partial(plot.draws, result, name) for name in result.values]
    every = frame({name: values.ravel() for name, values in result.values.items()})
    return [
        Exhibit(
            "intervals", f"95% intervals. {result.assumption}", result.to_frame(), panels, _SMALL, 3
        ),
        Exhibit("draws", "Every draw.", every),
    ]


@exhibits.register
def _(result: Projection) -> list[Exhibit]:
    panels = [
        partial(plot.projection, result, output, change=change)
        for output in result.bands[BASELINE]
        for change in (False, True)[: len(result.bands)]
    ]
    return [Exhibit("bands", f"Projections. {result.assumption}", result.to_frame(), panels)]


@exhibits.register
def _(result: Holdout) -> list[Exhibit]:
    panels = [partial(plot.holdout, result, column) for column in result.observed]
    return [Exhibit("prediction", "Prediction of the held-out rows.", result.to_frame(), panels)]


def _control_exhibits(solution: ControlSolution, baseline: ControlSolution) -> list[Exhibit]:
    names = solution.problem.model.compartments
    panels = [partial(plot.controlled, solution, baseline, name) for name in names]
    caption = f"Optimal controls for the strategy {', '.join(solution.use) or NONE}."
    return [
        Exhibit("controls", caption, solution.to_frame(), [partial(plot.controls, solution)]),
        Exhibit(
            "compartments",
            "The compartments with and without control.",
            None,
            panels,
            (3.6, 2.6),
            2,
        ),
    ]


@exhibits.register
def _(solution: ControlSolution) -> list[Exhibit]:
    intervals = len(solution.t) - 1
    baseline = optimal_control(
        unconstrained(solution.problem), solution.method, use=(), intervals=intervals
    )
    return _control_exhibits(solution, baseline)


@exhibits.register
def _(table: Strategies) -> list[Exhibit]:
    plane = [partial(plot.cost_effectiveness, table)]
    return [
        *_control_exhibits(table[table.best].solution, table[NONE].solution),
        Exhibit("comparison", "Cost-effectiveness of every strategy.", table.to_frame(), plane),
    ]


@exhibits.register
def _(frontier: Frontier) -> list[Exhibit]:
    caption = f"The lowest objective for each limit on {frontier.limited}."
    return [Exhibit("budgets", caption, frontier.to_frame(), [partial(plot.frontier, frontier)])]
