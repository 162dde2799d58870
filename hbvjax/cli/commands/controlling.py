"""The command for optimal control."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import hbvjax
from hbvjax.cli.command import OnModel
from hbvjax.cli.invocation import Invocation
from hbvjax.cli.values import Texts, full_ranges, names
from hbvjax.common.errors import InputError, choose
from hbvjax.common.results import Tabular, frame

if TYPE_CHECKING:
    from hbvjax.control.method import ControlMethod
    from hbvjax.control.solution import ControlSolution
    from hbvjax.files.model_file.problems import Arguments


@dataclass(kw_only=True)
class Control(OnModel):
    """Optimal controls, with their costates checked against jax.grad."""

    use: Annotated[str | None, Option(help="The controls to optimise, or none.", metavar="U,V")] = (
        None
    )
    method: Annotated[str, Option(help="sweep or direct.")] = "sweep"
    strategies: Annotated[bool, Option("--strategies", help="Compare every subset.")] = False
    check: Annotated[Path | None, Option(help="Check your own derivation.", metavar="FILE")] = None
    cost: Annotated[str | None, Option(help="The running cost.", metavar="EXPR")] = None
    terminal_cost: Annotated[str | None, Option(help="The cost at the end.", metavar="EXPR")] = None
    bounds: Annotated[Texts, Option(help="A control's bounds.", metavar="NAME=LOW:HIGH")] = None
    horizon: Annotated[float | None, Option(help="The length of the period.")] = None
    start: Annotated[float | None, Option(help="When control begins.")] = None
    discount: Annotated[float | None, Option(help="The rate of discounting.")] = None
    intervals: Annotated[int | None, Option(help="The size of the time grid.")] = None
    iterations: Annotated[int | None, Option(help="Give up after this many.")] = None

    def run(self, call: Invocation) -> None:
        from hbvjax.control.solution import METHODS

        if sum([self.use is not None, self.strategies, self.check is not None]) > 1:
            raise InputError("Give only one of --use, --strategies and --check.")
        kind = choose(self.method, METHODS, "method")
        method = kind() if self.iterations is None else kind(iterations=self.iterations)
        problem = self._problem(self.load(call))
        if self.check:
            self._check_derivation(call, problem, self.check)
        elif self.strategies:
            self._every_strategy(call, problem, method)
        else:
            self._one_strategy(call, problem, method)

    def _problem(self, model: "hbvjax.Model") -> "hbvjax.ControlProblem":
        changes: Arguments = {
            "cost": self.cost,
            "terminal_cost": self.terminal_cost,
            "bounds": full_ranges(self.bounds, "--bounds") or None,
            "horizon": self.horizon,
            "start": self.start,
            "discount": self.discount,
        }
        given = {name: value for name, value in changes.items() if value is not None}
        default = model.control_problem()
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
        from hbvjax.files.loading import read_derivation

        call.inputs.append(file)
        written = read_derivation(file)
        with call.working("Checking"):
            result = hbvjax.check_adjoint(
                problem,
                costates=written["costates"],
                laws=written["laws"],
                intervals=self.intervals,
            )
        call.publish(result)
        call.tabulate(result.to_frame())
        call.say(result.summary)
        call.fail_if(not result.passed)
        call.keep(result)

    def _every_strategy(
        self, call: Invocation, problem: "hbvjax.ControlProblem", method: "ControlMethod"
    ) -> None:
        with call.working("Optimising"):
            result = hbvjax.compare_strategies(problem, method, intervals=self.intervals)
        call.tabulate(result.to_frame())
        call.say(f"The lowest objective is that of {result.best}.")
        _conclude(call, result, [one.solution for one in result.strategies.values()])

    def _one_strategy(
        self, call: Invocation, problem: "hbvjax.ControlProblem", method: "ControlMethod"
    ) -> None:
        use = None if self.use is None else names(self.use)
        with call.working("Optimising"):
            result = hbvjax.optimal_control(
                problem, method, use=() if use == ["none"] else use, intervals=self.intervals
            )
        every = max(1, (len(result.t) - 1) // 10)
        call.tabulate(frame({"t": result.t, **result.controls}).iloc[::every].round(6))
        verdict = "converged" if result.converged else "not converged"
        call.say(
            f"Objective {result.objective:.8g}; {verdict} after {result.iterations} iterations, "
            f"with a residual of {result.residual:.1e}."
        )
        _conclude(call, result, [result])


def _conclude(call: Invocation, result: Tabular, solutions: "list[ControlSolution]") -> None:
    converged = all(one.converged for one in solutions)
    call.publish(result)
    call.publish({"converged": converged})
    call.say(f"Adjoint error {max(one.adjoint_error for one in solutions):.1e}.")
    call.fail_if(not converged)
    call.keep(result)
