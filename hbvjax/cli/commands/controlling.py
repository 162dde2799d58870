"""The command for optimal control."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import hbvjax
from hbvjax.cli.command import OnModel
from hbvjax.cli.invocation import Invocation
from hbvjax.cli.options import SolvingOptions
from hbvjax.cli.values import Texts, full_ranges, names, numbers
from hbvjax.common.errors import InputError, choose
from hbvjax.common.notices import Code, having
from hbvjax.common.results import Tabular, frame

from .deriving import show_claims

if TYPE_CHECKING:
    from hbvjax.control.result import ControlSolution
    from hbvjax.control.solution import Methods
    from hbvjax.files.model_file.fit.table import Arguments


_MULTIPLIERS = "A multiplier is the fall in the objective for one more unit of room."


@dataclass(kw_only=True)
class Control(SolvingOptions, OnModel):
    """Optimal controls, with their costates checked against jax.grad."""

    use: Annotated[str | None, Option(help="The controls to optimise, or none.", metavar="U,V")] = (
        None
    )
    method: Annotated[str, Option(help="sweep, direct, or auto: the sweep, then direct.")] = "auto"
    strategies: Annotated[bool, Option("--strategies", help="Compare every subset.")] = False
    check: Annotated[Path | None, Option(help="Check your own derivation.", metavar="FILE")] = None
    cost: Annotated[str | None, Option(help="The running cost.", metavar="EXPR")] = None
    terminal_cost: Annotated[str | None, Option(help="The cost at the end.", metavar="EXPR")] = None
    bounds: Annotated[Texts, Option(help="A control's bounds.", metavar="NAME=LOW:HIGH")] = None
    constraint: Annotated[Texts, Option(help="A further limit at all times.", metavar="A<=B")] = (
        None
    )
    terminal_constraint: Annotated[
        Texts, Option(help="A further limit at the end, or on an integral.", metavar="A<=B")
    ] = None
    budgets: Annotated[
        str | None, Option(help="Solve for each of A,B,C or FIRST:LAST:COUNT.", metavar="LIST")
    ] = None
    spending: Annotated[
        str | None, Option(help="The rate at which budgets are spent.", metavar="EXPR")
    ] = None
    horizon: Annotated[float | None, Option(help="The length of the period.")] = None
    start: Annotated[float | None, Option(help="When control begins.")] = None
    discount: Annotated[float | None, Option(help="The rate of discounting.")] = None
    intervals: Annotated[int | None, Option(help="The size of the time grid.")] = None
    iterations: Annotated[int | None, Option(help="Give up after this many.")] = None

    def run(self, call: Invocation) -> None:
        from hbvjax.control.solution import METHODS

        if sum([self.use is not None, self.strategies, self.check is not None]) > 1:
            raise InputError("Give only one of --use, --strategies and --check.")
        if self.budgets is not None and (self.strategies or self.check):
            raise InputError("--budgets cannot go with --strategies or --check.")
        if self.spending is not None and self.budgets is None:
            raise InputError("--spending says what --budgets limit. Give those too.")
        kinds = choose(self.method, METHODS, "method")
        method = [
            kind() if self.iterations is None else kind(iterations=self.iterations)
            for kind in kinds
        ]
        problem = self._problem(self.load(call))
        if self.check:
            self._check_derivation(call, problem, self.check)
        elif self.strategies:
            self._every_strategy(call, problem, method)
        elif self.budgets is not None:
            self._every_budget(call, problem, method, numbers(self.budgets, "--budgets"))
        else:
            self._one_strategy(call, problem, method)

    def _problem(self, model: "hbvjax.Model") -> "hbvjax.ControlProblem":
        changes: Arguments = {
            "cost": self.cost,
            "terminal_cost": self.terminal_cost,
            "bounds": full_ranges(self.bounds, "--bounds", finite=False) or None,
            "horizon": self.horizon,
            "start": self.start,
            "discount": self.discount,
            "solver": self.solver_options() if self.solver_arguments() else None,
        }
        given = {name: value for name, value in changes.items() if value is not None}
        default = model.control_problem()
        for key, added in (
            ("constraints", self.constraint),
            ("terminal_constraints", self.terminal_constraint),
        ):
            given[key] = [*getattr(default, key, ()), *(added or ())]
        if default is not None:
            return default.replace(**given | {"bounds": default.bounds | given.get("bounds", {})})
        if not given.keys() >= {"cost", "bounds", "horizon"}:
            raise InputError(
                f"{model.name} has no control problem. Give --cost, --bounds and --horizon, or a "
                "[control] table."
            )
        return hbvjax.ControlProblem(model, **given)

    def _check_derivation(
        self, call: Invocation, problem: "hbvjax.ControlProblem", file: Path
    ) -> None:
        from hbvjax.files.loading import read_claims

        call.inputs.append(file)
        written = read_claims(file)
        with call.working("Checking"):
            claims = (
                hbvjax.check_claims(problem, **written, intervals=self.intervals)
                if any(written.values())
                else None
            )
            result = (claims and claims.adjoint) or hbvjax.check_adjoint(
                problem, intervals=self.intervals
            )
        if claims:
            show_claims(call, claims)
        call.publish(result)
        call.publish({"passed": result.passed and (not claims or claims.passed)})
        call.say(result.summary)
        call.fail_if(not result.passed)
        call.keep(result, *([claims] if claims else []))

    def _every_strategy(
        self, call: Invocation, problem: "hbvjax.ControlProblem", method: "Methods"
    ) -> None:
        from hbvjax.control.strategies import dominance_lines

        with call.working("Optimising"):
            result = hbvjax.compare_strategies(problem, method, intervals=self.intervals)
        call.tabulate(result.to_frame())
        call.say(
            " ".join([f"The lowest objective is that of {result.best}.", *dominance_lines(result)])
        )
        _conclude(call, result, [one.solution for one in result.strategies.values()])

    def _every_budget(
        self,
        call: Invocation,
        problem: "hbvjax.ControlProblem",
        method: "Methods",
        budgets: list[float],
    ) -> None:
        with call.working("Optimising"):
            result = hbvjax.budget_frontier(
                problem,
                budgets,
                spending=self.spending,
                method=method,
                use=self._used(),
                intervals=self.intervals,
            )
        call.tabulate(result.to_frame())
        call.say(f"The budgets limit {result.limited}. {_MULTIPLIERS}")
        _conclude(call, result, list(result.solutions))

    def _used(self) -> list[str] | None:
        use = None if self.use is None else names(self.use)
        return [] if use == ["none"] else use

    def _one_strategy(
        self, call: Invocation, problem: "hbvjax.ControlProblem", method: "Methods"
    ) -> None:
        import numpy as np

        with call.working("Optimising"):
            result = hbvjax.optimal_control(
                problem, method, use=self._used(), intervals=self.intervals
            )
        t = np.linspace(result.t[0], result.t[-1], 11)
        paths = {name: np.interp(t, result.t, path) for name, path in result.controls.items()}
        call.tabulate(frame({"t": t, **paths}).round(6))
        if result.constraints:
            rows = [(one.text, one.violation, one.multiplier) for one in result.constraints]
            call.tabulate(frame(rows, columns=["constraint", "violation", "multiplier"]))
            call.say(_MULTIPLIERS)
        verdict = "converged" if result.converged else "not converged"
        call.say(
            f"Objective {result.objective:.8g}; {verdict} after {result.iterations} iterations "
            f"of the {result.method} method, with a residual of {result.residual:.1e}."
        )
        _conclude(call, result, [result])


def _conclude(call: Invocation, result: Tabular, solutions: "list[ControlSolution]") -> None:
    # That some strategies or budgets cannot keep the limits is an answer, unless none can.
    judged = [one for one in solutions if not having(Code.INFEASIBLE, one.warnings)] or solutions
    converged = all(one.converged for one in judged)
    call.publish(result)
    call.publish({"converged": converged})
    call.say(f"Adjoint error {max(one.adjoint_error for one in solutions):.1e}.")
    call.fail_if(not converged)
    call.keep(result)
