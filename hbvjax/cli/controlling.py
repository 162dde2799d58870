"""The command for optimal control."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hbvjax
from hbvjax.common.errors import InputError, choose
from hbvjax.common.results import frame

from .invocation import FAILED, Invocation
from .options import ModelChoice, Texts, names, ranges


def _problem(model: Any, changes: dict[str, Any]) -> Any:
    given = {name: value for name, value in changes.items() if value is not None}
    default = model.control_problem()
    if default is None:
        if not given.keys() >= {"cost", "bounds", "horizon"}:
            raise InputError(
                f"{model.name} has no control problem. Give --cost, --bounds and --horizon, or a "
                "[control] table."
            )
        return hbvjax.ControlProblem(model, **given)
    return default.replace(**given | {"bounds": default.bounds | given.get("bounds", {})})


def _check(run: Invocation, problem: Any, file: Path, intervals: int | None) -> None:
    from hbvjax.files.loading import read_derivation

    run.inputs.append(file)
    with run.working("Checking"):
        result = hbvjax.check_adjoint(problem, **read_derivation(file), intervals=intervals)
    run.publish(result)
    run.tabulate(result.to_frame())
    run.say(result.summary)
    run.status = 0 if result.passed else FAILED
    run.keep(result)


def control(
    run: Invocation,
    choice: ModelChoice,
    use: Annotated[
        str | None, Option(help="The controls to optimise, or none.", metavar="U,V")
    ] = None,
    method: Annotated[str, Option(help="sweep or direct.")] = "sweep",
    strategies: Annotated[bool, Option("--strategies", help="Compare every subset.")] = False,
    check: Annotated[Path | None, Option(help="Check your own derivation.", metavar="FILE")] = None,
    cost: Annotated[str | None, Option(help="The running cost.", metavar="EXPR")] = None,
    terminal_cost: Annotated[
        str | None, Option(help="The cost at the end.", metavar="EXPR")
    ] = None,
    bounds: Annotated[Texts, Option(help="A control's bounds.", metavar="NAME=LOW:HIGH")] = None,
    horizon: Annotated[float | None, Option(help="The length of the period.")] = None,
    start: Annotated[float | None, Option(help="When control begins.")] = None,
    discount: Annotated[float | None, Option(help="The rate of discounting.")] = None,
    intervals: Annotated[int | None, Option(help="The size of the time grid.")] = None,
    iterations: Annotated[int | None, Option(help="Give up after this many.")] = None,
) -> None:
    """Optimal controls, with their costates checked against jax.grad."""
    from hbvjax.control.solution import METHODS

    if sum(map(bool, (use is not None, strategies, check))) > 1:
        raise InputError("Give only one of --use, --strategies and --check.")
    chosen = choose(method, METHODS, "method")(
        **{} if iterations is None else {"iterations": iterations}
    )
    changes = {
        "cost": cost,
        "terminal_cost": terminal_cost,
        "bounds": ranges(bounds, "--bounds") or None,
    }
    timing = {"horizon": horizon, "start": start, "discount": discount}
    problem = _problem(run.load(choice), changes | timing)
    if check:
        return _check(run, problem, check, intervals)
    result: Any
    with run.working("Optimising"):
        if strategies:
            result = hbvjax.compare_strategies(problem, chosen, intervals=intervals)
            solutions = [one.solution for one in result.strategies.values()]
        else:
            used = None if use is None else [] if use.strip() == "none" else names(use)
            result = hbvjax.optimal_control(problem, chosen, use=used, intervals=intervals)
            solutions = [result]
    run.publish(result)
    run.content["converged"] = converged = all(one.converged for one in solutions)
    if strategies:
        run.tabulate(result.to_frame())
        run.say(f"The lowest objective is that of {result.best}.")
    else:
        every = max(1, (len(result.t) - 1) // 10)
        run.tabulate(frame({"t": result.t, **result.controls}).iloc[::every].round(6))
        run.say(
            f"Objective {result.objective:.8g}; {'' if converged else 'not '}converged after "
            f"{result.iterations} iterations, with a residual of {result.residual:.1e}."
        )
    run.say(f"Adjoint error {max(one.adjoint_error for one in solutions):.1e}.")
    run.status = 0 if converged else FAILED
    run.keep(result)
