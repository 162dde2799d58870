"""Carrying uncertainty forward under scenarios."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from hbvjax.common.errors import InputError, require_count
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.decisions.comparison import Outcome
from hbvjax.decisions.economics import Economics, present_values
from hbvjax.decisions.stated import DecisionProblem, require_levers, stated_decision
from hbvjax.decisions.targets import checked_targets
from hbvjax.decisions.uncertain import Uncertain
from hbvjax.fitting.assessment.result import Fit
from hbvjax.fitting.problem import objective_of, options_of
from hbvjax.model.base import with_named
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager
from hbvjax.runtime.progress import with_bar
from hbvjax.solve.options import RTOL, Solver, SolverOptions, replaced, solver_options
from hbvjax.solve.simulate import Outputs, checked_outputs, checked_times
from hbvjax.uncertainty.bands import Band, require_level
from hbvjax.uncertainty.boundary import is_undetermined
from hbvjax.uncertainty.draws import Draws

from .forecast import Forecast
from .horizon import horizon
from .judging import Targets, economics_of
from .plan import Plan
from .result import BASELINE, Projection
from .scenarios import Scenario, stated_change
from .solved_draws import SolvedDraws
from .source import Paths, Source

RUNS = 2000


def require_sound(
    model: Model, problem: DecisionProblem, scenarios: Mapping[str, Scenario]
) -> Model:
    """Refuse any slip that shows without a solve, and return the model with all that is named."""
    if BASELINE in scenarios:
        raise InputError(f"'{BASELINE}' is the run with no change. Name the scenario otherwise.")
    changed = (name for one in scenarios.values() for name in one)
    model = with_named(model, [*problem.uncertain, *changed, *problem.lever])
    for one in scenarios.values():
        for name, given in one.items():
            stated_change(model, name, given)
    require_levers(model, problem)
    Uncertain(model, problem.uncertain)
    checked_targets(model, problem.targets)
    if problem.economics:
        present_values(model, problem.economics, model.span[0])
    return model


def _options(fit: Fit | None, solver: Solver | None, has_economics: bool) -> SolverOptions:
    """Take the fit's options. Economics are differences of large sums, and need finer ones."""
    if isinstance(solver, SolverOptions) or fit is None:
        return solver_options("auto" if solver is None else solver)
    options = solver_options(options_of(fit.problem), method=solver)
    return replaced(options, rtol=np.minimum(options.rtol, RTOL)) if has_economics else options


def _doubts(draws: Draws | Fit | Model, problem: DecisionProblem) -> list[Notice]:
    """Warn where the draws of a fit are no sample of what it leaves open."""
    if not (isinstance(draws, Draws) and problem.has_criteria):
        return []
    if draws.optimum is not None:
        cause = "The chains stay at separate optima, whose shares of the draws are no probabilities"
    elif draws.method == "bootstrap" and is_undetermined(draws.fit):
        cause = "A bootstrap cannot measure what this fit leaves undetermined"
    else:
        return []
    text = (
        f"{cause}. So the means and probabilities of the economics and targets may be far too "
        "sure. Give the undetermined parameters priors, or fix them."
    )
    return [Notice(Code.UNDETERMINED, text)]


def _bands(
    plan: Plan, source: Source, runs: Mapping[str, Paths], solved: np.ndarray, level: float
) -> tuple[dict[str, dict[str, Band]], ...]:
    """Return each scenario's bands, and then those of its differences from the baseline."""
    bands, changes = ({name: dict[str, Band]() for name in runs} for _ in range(2))
    for output, (row, condition) in plan.series.items():
        reference = plan.values(runs[BASELINE].values, row)[condition]
        for name, paths in runs.items():
            own = plan.values(paths.values, row)[condition]
            bands[name][output] = source.band(own, solved, level)
            changes[name][output] = source.band(own - reference, solved, level)
    return bands, changes


@eager()
@with_bar("Projecting")
def project(
    draws: Draws | Fit | Model,
    times: ArrayLike,
    scenarios: Mapping[str, Scenario] | None = None,
    *,
    outputs: Outputs | None = None,
    level: float = 0.95,
    solver: Solver | None = None,
    runs: int = RUNS,
    seed: int = 0,
    period: float | None = None,
    uncertain: Mapping[str, str] | None = None,
    economics: Economics | None = None,
    targets: Mapping[str, str] | None = None,
    lever: Mapping[str, tuple[float, float]] | None = None,
    probability: float | None = None,
) -> Projection:
    """Run every draw on under each scenario, and compare those by their economics and targets.

    The bands leave out observation noise. `uncertain` and the arguments after it are by default the
    model's own. If more than 2% of the draws cannot be solved, it raises `ComputationError`.

    Args:
        draws: From `bootstrap` or `nuts`. Or a model, to draw only what is `uncertain`. Or a fit
            with a stochastic `process`, whose runs go on from the filtered state, with chance.
        times: Times on the model's clock. The scenarios start at the first, and economics and
            targets are judged at the last.
        scenarios: By name, the parameters that each changes: to numbers, or to expressions such
            as "2*theta1". "0.9 over 5" or "0.9 by 2030" gets there in a straight line. By default
            the model's own, if there is no fit or there are economics or targets.
        outputs: As for `simulate`. By default the observed series, or with no fit the infected.
        level: How often a band should hold the truth.
        solver: A `SolverOptions`, or just a method, in place of the fit's own.
        runs: How many draws to make of a model, or runs of a stochastic fit.
        seed: For those, and for what is `uncertain`.
        period: The time that each count covers. By default, an observed count has that of the
            data, and any other the time since the one before.
        uncertain: Distributions of parameters or initial values that are not fitted, written as
            priors are: `{"price": "gamma(4, 0.1)"}`.
        economics: The cost and burden by which to compare the scenarios.
        targets: By name, comparisons to hold at the end, such as "C <= 0.1*at(C, 2015)".
        lever: Parameters, each with two values. From the first towards the second, it finds where
            each target is first met with the `probability`.
        probability: For the lever. By default, 0.9.

    Returns:
        `bands[scenario][output]`, and in `changes` the differences from the baseline. Also
        `economics`, `decision`, `targets`, `attainment` and `levers`.
    """
    require_level(level)
    if period is not None and not 0 < period < math.inf:
        raise InputError(f"The period must be a positive length of time, not {period:g}.")
    if not isinstance(economics, Economics | None):
        raise InputError("Give `economics` as hbvjax.Economics(cost=..., burden=...).")
    fitted = draws.fit if isinstance(draws, Draws) else draws
    fit, model = (None, fitted) if isinstance(fitted, Model) else (fitted, fitted.model)
    given = {
        "uncertain": uncertain,
        "economics": economics,
        "targets": targets,
        "lever": lever,
        "probability": probability,
    }
    problem = stated_decision(model)._replace(**{k: v for k, v in given.items() if v is not None})  # type: ignore[arg-type]
    if scenarios is None:
        scenarios = model.scenarios() if problem.has_criteria or fit is None else {}
    model = require_sound(model, problem, scenarios)
    every: dict[str, Scenario] = {BASELINE: {}, **scenarios}
    changed = dict.fromkeys([*(name for one in every.values() for name in one), *problem.lever])
    times = np.asarray(checked_times(model, times))
    if problem.has_criteria and not np.ptp(times):
        raise InputError("Economics and targets need two times: the scenarios' start, and the end.")

    usual = (
        objective_of(fit.problem).settings.observe if fit else model.infected or model.compartments
    )
    wanted = checked_outputs(model, usual if outputs is None else outputs)
    totals = present_values(model, problem.economics, float(times[0])) if problem.economics else ()
    stated = checked_targets(model, problem.targets)
    plan = Plan(fit, times, wanted, outputs is None, period, totals, stated)
    unknown = Uncertain(model, problem.uncertain)
    source: Source
    if isinstance(draws, Fit):
        if draws.filter and solver is not None:
            raise InputError(
                "A stochastic fit is projected by its own process. Leave `solver` out."
            )
        source = Forecast(draws, unknown, plan.schedule, plan.outputs, level, runs, seed)
    else:
        if fit is None:
            require_count("draws", runs, 2 if problem.uncertain else 1)
        source = SolvedDraws(
            model,
            draws if isinstance(draws, Draws) else runs,
            unknown,
            changed,
            plan.schedule,
            plan.outputs,
            _options(fit, solver, bool(totals)),
            level,
            seed,
            bool(problem.economics and problem.economics.willingness),
        )
    judged = Targets(model, stated, plan, source)

    paths = {name: source.run(scenario) for name, scenario in every.items()}
    solved, notes = source.checked(paths)
    notes += source.warnings + _doubts(draws, problem)
    bands, changes = _bands(plan, source, paths, solved, level)
    outcomes, decision = dict[str, Outcome](), None
    if problem.economics:
        outcomes, decision = economics_of(problem.economics, plan, source, paths, solved)
    attained = {n: judged.attained(one, solved, level) for n, one in paths.items() if stated}
    levers, of_levers = judged.levers(every, problem.lever, problem.probability)
    warn(notes := list(dict.fromkeys(notes + of_levers)))
    return Projection(
        t=times,
        bands=bands,
        changes=changes,
        level=level,
        time_unit=model.time_unit,
        assumption=source.assumption,
        warnings=(*source.inherited, *notes),
        periods=plan.periods,
        start=float(times[0]),
        draws=int(solved[: source.drawn].sum()),
        economics=outcomes,
        decision=decision,
        targets={n: {k: one.probability for k, one in own.items()} for n, own in attained.items()},
        attainment=attained,
        levers=levers,
        probability=problem.probability if levers else None,
    )


def project_as_stated(
    draws: Draws | Fit | Model,
    problem: DecisionProblem,
    scenarios: Mapping[str, Scenario],
    *,
    solver: Solver | None = None,
    runs: int = RUNS,
    seed: int = 0,
) -> Projection:
    """Project over the times that a problem states, or else those that suit the data."""
    source = draws.fit if isinstance(draws, Draws) else draws
    times, step = horizon(source, problem)
    keeps_periods = isinstance(source, Fit) and not problem.outputs and problem.step is None
    return project(
        draws,
        times,
        scenarios,
        outputs=problem.outputs or None,
        solver=solver,
        runs=runs,
        seed=seed,
        period=None if keeps_periods else step,
        uncertain=problem.uncertain,
        economics=problem.economics,
        targets=problem.targets,
        lever=problem.lever,
        probability=problem.probability,
    )
