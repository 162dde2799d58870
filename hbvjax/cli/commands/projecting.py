"""The `project` command."""

import dataclasses
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option
from typer.models import OptionInfo

import hbvjax
from hbvjax.cli.invocation import Invocation
from hbvjax.cli.options import Until, panel_option
from hbvjax.cli.values import Texts, full_ranges, numbers, pairs
from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Tabular
from hbvjax.expressions.tokens import canonical

from .uncertainty import REPLICATES, Sampling

if TYPE_CHECKING:
    from hbvjax.decisions.economics import Economics
    from hbvjax.decisions.stated import DecisionProblem
    from hbvjax.fitting.assessment.result import Fit
    from hbvjax.fitting.problem import FitProblem
    from hbvjax.uncertainty.draws import Draws
    from hbvjax.uncertainty.projections.result import Projection

_DECIDING = (
    "uncertain",
    "cost",
    "burden",
    "discount",
    "willingness",
    "target",
    "lever",
    "probability",
)


def _deciding(text: str, metavar: str | None = None) -> OptionInfo:
    return panel_option(text, "Economics and targets", metavar=metavar)


def _titled(text: str) -> tuple[str, str]:
    """Split "NAME: text". Without a name, the text is its own."""
    title, colon, rest = text.rpartition(":")
    return title.strip() if colon else text, rest


def _scenario(text: str) -> tuple[str, dict[str, str]]:
    title, changes = _titled(text)
    parts = re.split(r"[,;](?=\s*\w+\s*=[^=])", changes)
    return title, {canonical(name): value for name, value in pairs(parts, "--scenario").items()}


def _show(call: Invocation, result: "Projection") -> None:
    from hbvjax.reporting.decisions import basis_lines, decision_tables, start_lines

    table, end = result.to_frame(), result.t[-1]
    for line in start_lines(result):
        call.say(line)
    call.say(f"At time {end:g}, with 95% bands:\n")
    call.tabulate(table[table["t"] == end].drop(columns="t"))
    for one in decision_tables(result):
        call.say(f"{one.caption}\n")
        call.tabulate(one.printed)
    for line in (*basis_lines(result), result.assumption):
        call.say(line)


@dataclass(kw_only=True)
class Project(Sampling):
    """Project scenarios, with bands, costs and targets. MODEL may be a saved fit."""

    method: Annotated[str, Option(help="bootstrap or nuts; or none, to fit nothing.")] = "bootstrap"
    start: Annotated[
        float | None,
        Option("--from", help="When the scenarios start; by default, as any data end."),
    ] = None
    until: Until = None
    step: Annotated[
        float | None, Option(help="The time between rows, which each count covers.")
    ] = None
    scenario: Annotated[Texts, Option(help='As in "more: theta1=2*theta1, p=0.5 over 5".')] = None
    output: Annotated[Texts, Option(help="What to project; by default, the observed.")] = None
    holdout: Annotated[int | None, Option(help="Instead, predict this many last rows.")] = None
    uncertain: Annotated[Texts, _deciding("Draw this, which is not fitted.", "NAME=KIND:A:B")] = (
        None
    )
    cost: Annotated[str | None, _deciding("The cost for each unit of time.", "EXPR")] = None
    burden: Annotated[str | None, _deciding("The burden for each unit of time.", "EXPR")] = None
    discount: Annotated[float | None, _deciding("The rate at which both are discounted.")] = None
    willingness: Annotated[str | None, _deciding("To pay for a unit of burden.", "A,B")] = None
    target: Annotated[Texts, _deciding('As in "half: C <= 0.5*at(C, 2015)".')] = None
    lever: Annotated[Texts, _deciding("Find its least value that meets each.", "NAME=A:B")] = None
    probability: Annotated[float | None, _deciding("With which the lever must (0.9).")] = None

    def run(self, call: Invocation) -> None:
        self.require_method("bootstrap", "nuts", "none")
        result = self._project(call) if self.holdout is None else self._predict(call, self.holdout)
        call.publish(result)
        call.keep(result)

    def _economics(self, stated: "Economics | None") -> "Economics | None":
        amounts = None if self.willingness is None else numbers(self.willingness, "--willingness")
        options = {
            "cost": self.cost,
            "burden": self.burden,
            "discount": self.discount,
            "willingness": amounts,
        }
        given: dict = {name: one for name, one in options.items() if one is not None}
        if stated or not given:
            return stated and dataclasses.replace(stated, **given)
        if self.cost is None or self.burden is None:
            raise InputError("Economics need both --cost and --burden, or an [economics] table.")
        return hbvjax.Economics(**given)

    def _problem(self, model: "hbvjax.Model") -> "DecisionProblem":
        """Return what the model states, with the changes of the options."""
        from hbvjax.decisions.stated import stated_decision

        stated = stated_decision(model)
        uncertain = {canonical(n): text for n, text in pairs(self.uncertain, "--uncertain").items()}
        fixed = {canonical(name) for name in pairs(self.set, "--set")} & {*stated.uncertain}
        if fixed := fixed - {*uncertain}:
            warn(
                [
                    Notice(
                        Code.FIXED_BY_SET,
                        f"Fixed by --set, and so not drawn: {listing(sorted(fixed))}.",
                    )
                ]
            )
        options = {
            "uncertain": {n: one for n, one in stated.uncertain.items() if n not in fixed}
            | uncertain,
            "economics": self._economics(stated.economics),
            "targets": dict(map(_titled, self.target or ())) or None,
            "start": self.start,
            "until": self.until,
            "step": self.step,
            "outputs": self.output or None,
            "lever": full_ranges(self.lever, "--lever") or None,
            "probability": self.probability,
        }
        given: dict = {name: one for name, one in options.items() if one is not None}
        return stated._replace(**given)

    def _project(self, call: Invocation) -> Tabular:
        from hbvjax.files.loading import saved_fit_at
        from hbvjax.files.model_file.file_model import states_data
        from hbvjax.uncertainty.projections.horizon import horizon, projected_span
        from hbvjax.uncertainty.projections.project import RUNS, project_as_stated, require_sound

        model = self.load(call)
        scenarios = dict(map(_scenario, self.scenario or ())) or model.scenarios()
        problem = self._problem(model)
        require_sound(model, problem, scenarios)  # before the wait for a fit

        def check(posed: "FitProblem") -> None:
            projected_span(posed, problem.start, problem.until)

        draws: Draws | Fit | hbvjax.Model = model
        has_data = self.data or saved_fit_at(self.model) or states_data(model)
        is_fitted = self.method != "none" and bool(has_data or not problem.is_stated)
        if is_fitted:
            fit = self.fitted(call, check)
            horizon(fit, problem)  # to refuse a bad step before the wait for the draws
            draws = fit if fit.filter and self.method != "nuts" else self.sampled(call, fit)
        with call.working("Projecting"):
            solver = None if is_fitted else self.solver_options()
            result = project_as_stated(
                draws, problem, scenarios, solver=solver, runs=self.draws or RUNS, seed=self.seed
            )
        _show(call, result)
        return result

    def _predict(self, call: Invocation, last: int) -> Tabular:
        unused = {
            "--method nuts": self.method == "nuts",
            "--method none": self.method == "none",
            "--until": self.until is not None,
            "--from": self.start is not None,
            "--step": self.step is not None,
            "--scenario": self.scenario,
            "--output": self.output,
            **{f"--{name}": getattr(self, name) not in (None, []) for name in _DECIDING},
        }
        if given := listing(option for option, is_given in unused.items() if is_given):
            text = f"--holdout predicts the data's own last rows by a bootstrap. Not used: {given}."
            warn([Notice(Code.OPTION_IGNORED, text)])
        replicates = self.draws or REPLICATES
        with call.working("Fitting the earlier rows"):
            result = hbvjax.holdout(self.problem(call), last, replicates=replicates, seed=self.seed)
        warn(result.fit.warnings)
        call.fail_if(result.fit.converged is False)
        call.tabulate(result.to_frame())
        call.say(
            f"Held-out RMSE {result.rmse:.6g}; {result.coverage:.0%} of values are in the 95% band."
        )
        return result
