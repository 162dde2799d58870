"""The figures and tables that belong to each kind of result."""

import functools
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from hbvjax import plot
from hbvjax.analysis.checks import findings_table
from hbvjax.analysis.equilibria.bifurcation import Bifurcation
from hbvjax.analysis.paths import at_orders
from hbvjax.analysis.sensitivity.local import sensitivity, without_unused
from hbvjax.analysis.sensitivity.sampled import GlobalSensitivity
from hbvjax.analysis.summary import Analysis, kind_analysed
from hbvjax.analysis.threshold.effective import EffectiveReproduction
from hbvjax.analysis.threshold.grid import R0Grid
from hbvjax.common.results import Tabular, frame
from hbvjax.control.budgets import Frontier
from hbvjax.control.problem import unconstrained
from hbvjax.control.result import ControlSolution
from hbvjax.control.solution import optimal_control
from hbvjax.control.strategies import NONE, Strategies
from hbvjax.expressions.arithmetic import Number
from hbvjax.fitting.assessment.result import Fit, best_of, models_of
from hbvjax.fitting.comparison import Comparison
from hbvjax.fitting.search.single_solves import fitted_path
from hbvjax.fitting.structural.verdict import StructuralIdentifiability
from hbvjax.model.groups import groups_of
from hbvjax.model.model import Model
from hbvjax.plot.analysis import bar_size
from hbvjax.plot.dynamics import by_size, draw_sweep
from hbvjax.plot.fitting import conditions_with, draw_effective_size, draw_fit
from hbvjax.plot.labels import typeset
from hbvjax.plot.population import draw_check, draw_individual
from hbvjax.solve.options import Solver
from hbvjax.solve.simulate import Trajectory
from hbvjax.solve.stochastic.ensemble import Ensemble
from hbvjax.structure.kind import Kind
from hbvjax.uncertainty.bands import Band
from hbvjax.uncertainty.draws import Draws
from hbvjax.uncertainty.holdout import Holdout
from hbvjax.uncertainty.population.predictive import predictive_check
from hbvjax.uncertainty.profiling import Profiles
from hbvjax.uncertainty.projections.result import BASELINE, Projection

from . import tables
from .decision_exhibits import decision_exhibits
from .decisions import start_lines
from .exhibit import BESIDE, HALF, MOST_PANELS, Exhibit
from .stochastic import ensemble_exhibits

_SMALL = (2.6, 2.2)


@functools.singledispatch
def exhibits(result: Tabular) -> list[Exhibit]:
    """Return the figures and tables of a result."""
    return [Exhibit("table", "", result.to_frame())]


def trajectory_exhibit(result: Trajectory, names: Sequence[str] | None = None) -> Exhibit:
    panels = [partial(plot.trajectory, result, group) for group in by_size(result, names)]
    caption = "The solution from the initial state."
    return Exhibit("values", caption, result.to_frame(), panels, HALF, 2)


@exhibits.register
def _(result: Trajectory) -> list[Exhibit]:
    return [trajectory_exhibit(result)]


exhibits.register(Ensemble, ensemble_exhibits)


def index_exhibit(indices: Mapping[str, Number], of: str | None = None) -> Exhibit:
    draw = partial(plot.sensitivity, indices, typeset(of) if of else "$R_0$")
    caption = f"Local sensitivity indices of {of or 'R0'}."
    return Exhibit(
        "sensitivity", caption, tables.index_table(indices), [draw], bar_size(len(indices))
    )


@exhibits.register
def _(result: EffectiveReproduction) -> list[Exhibit]:
    draw = partial(plot.effective_reproduction, result)
    return [Exhibit("values", "The effective reproduction number.", result.to_frame(), [draw])]


_MOST_AT_ORDERS = 8
_SPECTRA = {
    Kind.ODE: "The Jacobian's eigenvalues, and the terms of the Routh-Hurwitz conditions.",
    Kind.DELAY: "The rightmost roots of the characteristic equation.",
    Kind.FRACTIONAL: (
        "The Jacobian's eigenvalues. Under a fractional order, one with a positive real part need "
        "not be unstable."
    ),
}


def orders_exhibit(model: Model, times: np.ndarray | None, solver: Solver) -> Exhibit:
    """Draw each compartment of a fractional model at several orders."""
    paths = at_orders(model, None, times, solver)
    names = groups_of(model).collapsed(model.compartments)[:_MOST_AT_ORDERS]
    panels = [partial(draw_sweep, paths, "order", one, has_key=one == names[0]) for one in names]
    caption = f"The solution at {len(paths)} orders, each for all compartments. Order 1 is the ODE."
    return Exhibit("orders", caption, None, panels, HALF, 2)


@exhibits.register
def _(result: Analysis) -> list[Exhibit]:
    found = [
        Exhibit(
            "structure", "The structure that was read from the model.", result.structure.to_frame()
        ),
        Exhibit("checks", "Model checks.", result.checks.to_frame()),
        Exhibit("equilibria", "The non-negative equilibria that were found.", result.to_frame()),
        Exhibit(
            "stability", "Local stability of each equilibrium.", tables.stability_table(result)
        ),
        Exhibit(
            "spectrum",
            _SPECTRA[kind_analysed(result)],
            tables.spectrum_table(result),
        ),
        Exhibit(
            "verification",
            "Independent checks of the analysis.",
            findings_table(result.verification),
        ),
    ]
    if result.r0 is not None:
        found.append(index_exhibit(result.sensitivity))
    if len(result.reproduction_numbers) > 1:
        found.append(
            Exhibit(
                "infections",
                "R0 and its indices, for each infection alone.",
                tables.infection_table(result),
            )
        )
    if any(state.invasion for state in result.endemic):
        caption = (
            "Invasion numbers. An absent infection can invade a state where its number is above 1."
        )
        found.append(Exhibit("invasion", caption, tables.invasion_table(result)))
    return found


@exhibits.register
def _(result: GlobalSensitivity) -> list[Exhibit]:
    draw, size = partial(plot.global_sensitivity, result), bar_size(len(result.ranges))
    what = "Partial rank correlations" if "prcc" in result.indices else "Sobol indices"
    return [Exhibit("indices", f"{what}, with 95% intervals.", result.to_frame(), [draw], size)]


@exhibits.register
def _(result: Bifurcation) -> list[Exhibit]:
    caption = f"Bifurcation diagram in {result.parameter}. Unstable branches are dashed."
    return [Exhibit("branches", caption, result.to_frame(), [partial(plot.bifurcation, result)])]


@exhibits.register
def _(result: R0Grid) -> list[Exhibit]:
    caption = f"R0 against {' and '.join(result.parameters)}."
    if np.nanmin(result.r0) < 1 < np.nanmax(result.r0):
        caption += " It is 1 on the white line."
    return [Exhibit("r0", caption, result.to_frame(), [partial(plot.r0_contours, result)])]


def _population_exhibits(fit: Fit) -> list[Exhibit]:
    pairs = [(column, one) for column in fit.observed for one in conditions_with(fit, column)]
    panels = [partial(draw_individual, fit, *pair, pair is pairs[0]) for pair in pairs]
    some = (
        f" The first {MOST_PANELS} of {len(panels)} are shown." if len(panels) > MOST_PANELS else ""
    )
    fits = f"Each patient's data and curve (solid), and a typical patient's (dashed).{some}"
    checks = [predictive_check(fit, column) for column in fit.observed]
    rows = [row for one in checks for row in one.to_frame().to_dict("records")]
    return [
        Exhibit("data", fits, fit.residuals(), panels, _SMALL, 3),
        Exhibit(
            "predictive-check",
            "Visual predictive check: the data's percentiles, and their bands in new studies.",
            frame(rows),
            [partial(draw_check, fit, one) for one in checks],
        ),
        Exhibit("typical", "The typical values, with 95% intervals.", tables.typical_table(fit)),
        Exhibit(
            "population", "The population, with standard errors.", tables.population_table(fit)
        ),
    ]


def _fitted_compartments(fit: Fit) -> Exhibit:
    first, model = next(iter(models_of(fit).items()))
    path = fitted_path(fit.problem, model, first)
    groups = by_size(path, model.infected or model.compartments)
    caption = f"The fitted compartments{f' of {first}' if len(fit.conditions) > 1 else ''}."
    panels = [partial(plot.trajectory, path, group) for group in groups]
    return Exhibit("infected", caption, None, panels, HALF, 2)


def fit_exhibits(fits: Sequence[Fit], bands: Mapping[str, Band] = {}) -> list[Exhibit]:
    """Return the figures and tables of fits. `bands` are those of the best fit's curves."""
    best = best_of(fits)
    curves: list[Callable[..., Axes]] = []
    caption = "The data and the fitted model."
    for column, condition in ((c, one) for c in best.observed for one in conditions_with(best, c)):
        curves.append(partial(draw_fit, fits, column, condition, bands.get(column)))
        if best.residual_checks:
            curves.append(partial(plot.residuals, best, column, condition=condition))
        if best.filter:
            curves.append(partial(draw_effective_size, best, column, condition))
    if best.residual_checks:
        caption = "The data and the fitted model (left), and the residuals (right)."
    if best.filter:
        caption = "The data and the filtered model (left), and the effective sample size (right)."
    found = [
        Exhibit("data", caption, best.residuals(), curves, BESIDE, 2),
        Exhibit("parameters", "The estimates, and the bounds of the search.", best.to_frame()),
        Exhibit("methods", "The search and its outcome.", tables.method_table(fits)),
        Exhibit(
            "convergence",
            "The progress of the search.",
            None,
            [partial(plot.convergence, fits)],
            (5.0, 3.0),
        ),
        Exhibit("filter", "The particle filters, by row.", best.filter.to_frame(), is_printed=False)
        if best.filter
        else _fitted_compartments(best),
    ]
    if best.residual_checks:
        kinds = (plot.residuals, plot.autocorrelation)
        panels = [partial(kind, best, column) for column in best.observed for kind in kinds]
        caption = "The residuals, which intervals take to be independent and of the assumed size."
        table = tables.residual_table(best)
        tests = "Tests of the residuals." if table.shape[1] > 1 else ""
        found.insert(
            1,
            Exhibit("residuals", caption, table, panels, BESIDE, 2, tests),
        )
    if best.population:
        found[:1] = _population_exhibits(best)
    if len(best.conditions) > 1:
        found.append(
            Exhibit("conditions", "Each condition's own values.", tables.condition_table(best))
        )
    if best.r0 is not None:
        found.append(index_exhibit(without_unused(best.model, sensitivity(best.model))))
    return found


@exhibits.register
def _(result: Fit) -> list[Exhibit]:
    return fit_exhibits([result])


@exhibits.register
def _(result: StructuralIdentifiability) -> list[Exhibit]:
    found = [Exhibit("unknowns", "Local structural identifiability.", result.to_frame())]
    cures = Exhibit("outputs", "The rank with one more output.", tables.cure_table(result))
    return [*found, cures] if result.rank_with else found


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
    caption = f"Profile likelihoods around the estimates. {result.assumption}"
    listed = f"The estimates, with {result.level:.0%} intervals from the profile likelihoods."
    return [Exhibit("intervals", caption, result.to_frame(), panels, _SMALL, 3, listed)]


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
    beside = ", and each scenario's difference from the baseline" if len(result.bands) > 1 else ""
    caption = " ".join([f"The projections{beside}.", *start_lines(result), result.assumption])
    bands = Exhibit("bands", caption, result.to_frame(), panels, BESIDE, 2)
    return [bands, *decision_exhibits(result)]


@exhibits.register
def _(result: Holdout) -> list[Exhibit]:
    panels = [
        partial(plot.holdout, result, column, condition=one)
        for column in result.observed
        for one in conditions_with(result.fit, column)
    ]
    return [Exhibit("prediction", "Prediction of the held-out rows.", result.to_frame(), panels)]


def _control_exhibits(solution: ControlSolution, baseline: ControlSolution) -> list[Exhibit]:
    model = solution.problem.model
    names = groups_of(model).collapsed(model.compartments)
    panels = [partial(plot.controlled, solution, baseline, name) for name in names]
    caption = f"Optimal controls for the strategy {', '.join(solution.use) or NONE}."
    return [
        Exhibit("controls", caption, solution.to_frame(), [partial(plot.controls, solution)]),
        Exhibit(
            "compartments",
            "The compartments with the optimal controls, and without control.",
            None,
            panels,
            HALF if len(panels) <= 4 else _SMALL,
            2 if len(panels) <= 4 else 3,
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
    caption = "The cost of each strategy against the infections that it averts."
    listed = "The average (ACER) and incremental (ICER) cost for each infection averted."
    return [
        *_control_exhibits(table[table.best].solution, table[NONE].solution),
        Exhibit("comparison", caption, table.to_frame(), plane, table_caption=listed),
    ]


@exhibits.register
def _(frontier: Frontier) -> list[Exhibit]:
    caption = f"The lowest objective for each limit on {frontier.limited}."
    return [Exhibit("budgets", caption, frontier.to_frame(), [partial(plot.frontier, frontier)])]
