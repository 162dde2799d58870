"""Commands that simulate and analyse."""

import math
from typing import Annotated, Any

from typer import Option

import hbvjax
from hbvjax.common.errors import InputError, choose
from hbvjax.common.results import frame

from .invocation import Invocation
from .options import Held, ModelChoice, Seed, SolverName, Texts, number, ranges

_SHOWN = 10


def _times(start: float, until: float, step: float | None) -> Any:
    import numpy as np

    from hbvjax.solve.simulate import MAX_TIMES

    if not start <= until < math.inf:
        raise InputError(
            f"--until {until:g} is not a time after the model's start, {start:g}. It is read on "
            "the model's own clock."
        )
    if step is None:
        step = 10 ** math.floor(math.log10((until - start) / 20)) if until > start else 1.0
    if not 0 < step < math.inf or (until - start) / step >= MAX_TIMES:
        raise InputError(f"--step must be positive, and give fewer than {MAX_TIMES:,} times.")
    count = math.ceil((until - start) / step - 1e-9)
    return np.append((start + step * np.arange(count)).round(12).clip(start), until)


def simulate(
    run: Invocation,
    choice: ModelChoice,
    until: Annotated[float | None, Option(help="The last time, on the model's clock.")] = None,
    step: Annotated[float | None, Option(help="The time between outputs.")] = None,
    solver: SolverName = "explicit",
    rtol: Annotated[float, Option(help="The relative tolerance.")] = 1e-8,
    max_steps: Annotated[int, Option(help="Give up after this many steps.")] = 100_000,
) -> None:
    """Solve the model."""
    model = run.load(choice)
    times = _times(model.span[0], model.span[1] if until is None else until, step)
    result = hbvjax.simulate(model, times, solver=solver, rtol=rtol, max_steps=max_steps)
    run.publish(result)
    run.tabulate(result.to_frame(), most=30)
    run.keep(result)


def analyse(run: Invocation, choice: ModelChoice, at: Held = None) -> None:
    """R0 and its sensitivity indices, the equilibria and their stability, and model checks."""
    from hbvjax.reporting.tables import named_states

    model = run.load(choice, at)
    with run.working("Analysing"):
        result = hbvjax.analyse(model)
    run.publish(result)
    run.say(f"{model.name}: R0 = {result.r0:.6g}\n")
    table = result.to_frame()
    states = named_states(result).items()
    table.columns = ["", *(f"{name} ({'un' * (not one.stable)}stable)" for name, one in states)]
    run.tabulate(table, most=20)
    if not result.endemic:
        run.say("No endemic state with non-negative compartments was found.\n")
    largest = sorted(result.sensitivity.items(), key=lambda item: -abs(item[1]))[:_SHOWN]
    listed = ", ".join(f"{name} {index:+.4f}" for name, index in largest)
    run.say(f"Largest sensitivity indices of R0: {listed}.\n")
    run.say(next(one.message for one in result.checks.findings if one.check == "population"))
    run.keep(result)


def sensitivity(
    run: Invocation,
    choice: ModelChoice,
    of: Annotated[str | None, Option(help="An output or expression; by default, R0.")] = None,
    at: Annotated[str | None, Option(help="A time, or 'endemic'.")] = None,
    method: Annotated[str, Option(help="local, prcc or sobol.")] = "local",
    range: Annotated[Texts, Option(help="For prcc and sobol.", metavar="NAME=LOW:HIGH")] = None,
    samples: Annotated[int, Option(help="For prcc and sobol.")] = 2048,
    seed: Seed = 0,
) -> None:
    """Local or global sensitivity of R0, of an output or of the endemic state."""
    from hbvjax.reporting.exhibits import index_exhibit

    sampler: Any = choose(
        method, {"local": None, "prcc": hbvjax.prcc, "sobol": hbvjax.sobol}, "method"
    )
    if at == "endemic" and (sampler or of is None):
        raise InputError("--at endemic needs --of and the local method.")
    if range and not sampler:
        raise InputError("--range needs --method prcc or --method sobol.")
    when: Any = at if at in (None, "endemic") else number(str(at), "--at")
    model = run.load(choice, when if of is None else None)
    with run.working("Sensitivity"):
        if sampler:
            box = ranges(range, "--range") or None
            result = sampler(model, box, of, at=when, samples=samples, seed=seed)
        else:
            result = hbvjax.sensitivity(model, of, at=when)
    if sampler:
        run.publish(result.indices, "indices")
        run.publish(result.ranges, "ranges")
        run.tabulate(result.to_frame())
        run.keep(result)
    else:
        exhibit = index_exhibit(result, of)
        run.publish(result, "sensitivity")
        run.tabulate(exhibit.table)
        run.keep(("local", run.content, [exhibit]))


def bifurcation(
    run: Invocation,
    choice: ModelChoice,
    vary: Annotated[
        Texts, Option(help="A parameter; a second one adds R0 contours.", metavar="NAME[=LOW:HIGH]")
    ] = None,
    at: Held = None,
) -> None:
    """Follow the equilibria along a parameter, and find where R0 crosses 1."""
    from hbvjax.analysis.equilibria.bifurcation import describe_crossings
    from hbvjax.analysis.threshold.crossings import main_parameters

    model, varied = run.load(choice, at), ranges(vary, "--vary")
    with run.working("Continuing"):
        varied = varied or {main_parameters(model, hbvjax.analyse(model).sensitivity)[0]: None}
        contours = [hbvjax.r0_grid(model, varied)] if len(varied) > 1 else []
        result = hbvjax.bifurcation(model, *next(iter(varied.items())))
    run.publish(result)
    for grid in contours:
        run.publish(grid, "contours")
    run.say(describe_crossings(result))
    if not result.endemic:
        run.say("No endemic state with non-negative compartments was found in this range.")
    run.keep(result, *contours)


def stability(
    run: Invocation,
    choice: ModelChoice,
    lyapunov: Annotated[str | None, Option(help="Test your own candidate.", metavar="EXPR")] = None,
    at: Held = None,
    seed: Seed = 0,
) -> None:
    """Eigenvalues, Routh-Hurwitz conditions, and evidence (not proof) on global stability."""
    from hbvjax.reporting.tables import spectrum_table

    model = run.load(choice, at)
    with run.working("Sampling"):
        local = hbvjax.analyse(model)
        result: Any = (
            hbvjax.lyapunov(model, lyapunov, seed=seed)
            if lyapunov
            else hbvjax.global_stability(model, seed=seed)
        )
    evidence = [result] if lyapunov else result.evidence
    run.publish(
        {"disease_free": local.disease_free, "endemic": local.endemic, "evidence": evidence}
    )
    run.tabulate(spectrum_table(local))
    run.say(
        "Evidence on global stability, not proof. A failed condition does not show instability."
    )
    run.tabulate(result.to_frame())
    failures = [
        {"counterexample to": e.test, **e.counterexample} for e in evidence if e.counterexample
    ]
    if failures:
        run.tabulate(frame(failures))
    run.keep(local, result)
