"""Commands that fit, and that carry a fit's uncertainty."""

import contextlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hbvjax
from hbvjax.common.errors import ComputationError, InputError, choose, require_known
from hbvjax.common.notices import Code, Notice, having, warn
from hbvjax.expressions.tokens import canonical

from .invocation import FAILED, Invocation
from .options import Fitting, ModelChoice, Reading, Seed, Texts, names, number, pairs

Draws = Annotated[int | None, Option(help="Bootstrap replicates (200), or draws a chain (1000).")]
Priors = Annotated[Texts, Option(help="For nuts: normal or lognormal.", metavar="NAME=KIND:A:B")]


def _problem(run: Invocation, choice: ModelChoice, changes: dict[str, Any]) -> Any:
    from hbvjax.files.model_file.file_model import changed_fit_problem

    problem = changed_fit_problem(run.load(choice), changes)
    if problem is None:
        raise InputError(
            f"{choice.model} has no data to fit. Give --data, --observe and --free, or "
            "a [fit] table."
        )
    if "data" in changes:
        run.inputs.append(changes["data"])
    estimated = [name for name in pairs(choice.set, "--set") if canonical(name) in problem.free]
    if estimated:
        held = set(map(canonical, estimated))
        text = f"Fixed by --set, and so not estimated: {', '.join(estimated)}."
        warn([Notice(Code.FIXED_BY_SET, text)])
        problem = problem.replace(free={n: box for n, box in problem.free.items() if n not in held})
    return problem


def _method(name: str, tuning: dict[str, Any]) -> Any:
    import dataclasses

    from hbvjax.fitting.optimisers.catalogue import METHODS

    kind = choose(name, METHODS, "method")
    if kind is hbvjax.Hybrid:
        return kind(polish=_method("lm", {"starts": tuning["starts"]}))
    fields = {field.name for field in dataclasses.fields(kind)}
    return kind(
        **{key: value for key, value in tuning.items() if key in fields and value is not None}
    )


def fit(
    run: Invocation,
    choice: ModelChoice,
    fitting: Fitting,
    reading: Reading,
    method: Annotated[
        str, Option(help="Any of gwo, optax, hybrid, lm and de.")
    ] = "gwo,optax,hybrid",
    seed: Seed = 0,
    wolves: Annotated[int | None, Option(help="The pack of gwo, or the population of de.")] = None,
    iterations: Annotated[int | None, Option(help="For gwo, optax, lm and de.")] = None,
    starts: Annotated[int | None, Option(help="For optax, hybrid and lm.")] = None,
    leader_weights: Annotated[
        str, Option(help="For gwo: equal, or paper (0.7, 0.2, 0.1).")
    ] = "equal",
) -> None:
    """Fit the model to data by several methods, side by side."""
    from hbvjax.fitting.running import fit_quietly

    tuning = {"wolves": wolves, "population": wolves, "iterations": iterations, "steps": iterations}
    tuning |= {"starts": starts, "weights": leader_weights}  # type: ignore[dict-item]
    methods = [_method(name, tuning) for name in names(method) or [""]]
    problem, fits = _problem(run, choice, fitting.arguments() | reading.arguments()), []
    try:
        with run.working("Fitting") as update:
            for done, one in enumerate(methods):
                update(f"Fitting by {one.name}", done / len(methods))
                try:
                    fits.append(fit_quietly(problem, one, seed))
                except ComputationError as error:
                    if not fits and one is methods[-1]:
                        raise
                    warn([Notice(Code.METHOD_FAILED, str(error))])
    finally:  # an interrupted run keeps the methods that finished
        if fits:
            _show_fits(run, fits)


def _show_fits(run: Invocation, fits: list[Any]) -> None:
    from hbvjax.files.results.saved_fit import fits_record
    from hbvjax.fitting.problem import objective_of
    from hbvjax.fitting.result import best_of, breaks_its_guard
    from hbvjax.reporting.tables import method_table

    best = best_of(fits)
    run.content |= fits_record(fits)
    warn(note for one in fits for note in having(Code.NOT_CONVERGED, one.warnings))
    table = method_table(fits).drop(
        columns="loss"
        if best.aic is None or not objective_of(best.problem).family.is_likelihood
        else []
    )
    run.tabulate(
        table.round({"seconds": 2, "compile_seconds": 1}).rename(
            columns={"compile_seconds": "compiling"}
        )
    )
    run.say("\n".join(f"{one.method}: {one.description}" for one in fits))
    run.say(f"\nBest fit, by {best.method}:\n")
    estimates = best.to_frame().drop(columns="determined")
    run.tabulate(estimates.dropna(axis=1, how="all"), most=len(estimates))
    if not best.identifiability.undetermined:
        run.say(best.identifiability.summary)
    if best.aic is not None:
        run.say(f"AIC {best.aic:.2f}, BIC {best.bic:.2f}.")
    if best.converged is False or breaks_its_guard(best):
        run.status = FAILED
    run.keep(fits)


def _fitted(run: Invocation, choice: ModelChoice, changes: dict[str, Any], seed: int) -> Any:
    """A saved fit as it is, unless the options change its problem; otherwise a new fit."""
    from hbvjax.files.loading import saved_fit_at

    saved: Path | None = saved_fit_at(choice.model)
    if saved and not changes and not choice.set:
        run.inputs.append(saved)
        result = hbvjax.load_fit(saved)
        warn(result.warnings)
        return result
    problem = _problem(run, choice, changes)
    with run.working("Fitting"):
        result = hbvjax.fit(problem, key=seed)
    run.status = FAILED if result.converged is False else run.status
    return result


def _prior(text: str) -> Callable[[Any], Any]:
    import jax.numpy as jnp
    from jax.scipy.stats import norm

    kind, *settings = text.split(":")
    require_known(kind, ("normal", "lognormal"), "prior")
    values = [number(part, "--prior") for part in settings]
    if len(values) != 2 or values[1] <= 0 or (kind == "lognormal" and values[0] <= 0):
        raise InputError("Write a prior as normal:MEAN:SD or lognormal:MEDIAN:SD_OF_LOG.")
    if kind == "normal":
        return lambda value: norm.logpdf(value, *values)
    return lambda value: norm.logpdf(jnp.log(value / values[0]), 0, values[1]) - jnp.log(value)


@contextlib.contextmanager
def _keeping_partial(run: Invocation, title: str) -> Iterator[Callable[[Any, float], None]]:
    latest: list[Any] = []
    try:
        with run.working(title) as update:

            def progress(result: Any, done: float) -> None:
                latest[:] = [result] * bool(done)
                update(title, done)

            yield progress
    except KeyboardInterrupt:
        for result in latest:
            warn(
                [Notice(Code.INTERRUPTED, "Interrupted: these are the results that had finished.")]
            )
            _show(run, result)
        raise


def _draw(
    run: Invocation, best: Any, method: str, draws: int | None, prior: Texts, seed: int
) -> Any:
    priors = {canonical(name): _prior(text) for name, text in pairs(prior, "--prior").items()}
    with _keeping_partial(run, f"Sampling by {method}") as progress:
        if method == "bootstrap":
            return hbvjax.bootstrap(
                best, 200 if draws is None else draws, seed=seed, progress=progress
            )
        count = 1000 if draws is None else draws
        result = hbvjax.nuts(best, priors=priors, draws=count, seed=seed, progress=progress)
    run.status = FAILED if having(Code.NOT_CONVERGED, result.warnings) else run.status
    return result


def _show(run: Invocation, result: Any) -> None:
    run.publish(result)
    run.tabulate(result.to_frame())
    run.say(result.assumption)
    run.keep(result)


def _require_method(method: str, known: tuple[str, ...], prior: Texts) -> None:
    require_known(method, known, "method")
    if prior and method != "nuts":
        raise InputError("--prior needs --method nuts.")


def intervals(
    run: Invocation,
    choice: ModelChoice,
    fitting: Fitting,
    reading: Reading,
    method: Annotated[str, Option(help="profile, bootstrap or nuts.")] = "profile",
    of: Annotated[Texts, Option(help="Profile this parameter, r0 or expression.")] = None,
    level: Annotated[float, Option(help="The confidence level of a profile.")] = 0.95,
    draws: Draws = None,
    prior: Priors = None,
    seed: Seed = 0,
) -> None:
    """Intervals for the parameters and R0. MODEL may be a saved fit."""
    _require_method(method, ("profile", "bootstrap", "nuts"), prior)
    if method != "profile" and (of or level != 0.95):
        raise InputError("--of and --level need --method profile.")
    best = _fitted(run, choice, fitting.arguments() | reading.arguments(), seed)
    if method != "profile":
        return _show(run, _draw(run, best, method, draws, prior, seed))
    with _keeping_partial(run, "Profiling") as progress:
        result = hbvjax.profile(best, of or None, level=level, seed=seed, progress=progress)
    if any("unfinished" in one.limits for one in result.profiles.values()):
        run.status = FAILED
    _show(run, result)


def _scenario(text: str) -> tuple[str, dict[str, str]]:
    title, colon, changes = text.rpartition(":")
    parts = re.split(r"[,;](?=\s*\w+\s*=[^=])", changes)
    named = {canonical(name): value for name, value in pairs(parts, "--scenario").items()}
    return title.strip() if colon else text, named


def project(
    run: Invocation,
    choice: ModelChoice,
    fitting: Fitting,
    reading: Reading,
    until: Annotated[float | None, Option(help="The last time, on the model's clock.")] = None,
    scenario: Annotated[Texts, Option(help='As in "more: theta1=2*theta1, p=0.5".')] = None,
    output: Annotated[Texts, Option(help="What to project; by default, the observed.")] = None,
    holdout: Annotated[int | None, Option(help="Instead, predict this many last rows.")] = None,
    method: Annotated[str, Option(help="bootstrap or nuts.")] = "bootstrap",
    draws: Draws = None,
    prior: Priors = None,
    seed: Seed = 0,
) -> None:
    """Project a fit under scenarios, with bands. MODEL may be a saved fit."""
    from hbvjax.uncertainty.projection import horizon_after

    _require_method(method, ("bootstrap", "nuts"), prior)
    changes, scenarios = (
        fitting.arguments() | reading.arguments(),
        dict(map(_scenario, scenario or ())),
    )
    result: Any
    if holdout is not None:
        with run.working("Fitting the earlier rows"):
            result = hbvjax.holdout(
                _problem(run, choice, changes), holdout, replicates=draws or 200, seed=seed
            )
        warn(result.fit.warnings)
        run.tabulate(result.to_frame())
        run.say(
            f"Held-out RMSE {result.rmse:.6g}; {result.coverage:.0%} of values are in the 95% band."
        )
    else:
        best = _fitted(run, choice, changes, seed)
        times, sampled = horizon_after(best, until), _draw(run, best, method, draws, prior, seed)
        result = hbvjax.project(
            sampled, times, scenarios or best.model.scenarios(), outputs=output or None
        )
        table = result.to_frame()
        run.say(f"At time {times[-1]:g}, with 95% bands:\n")
        run.tabulate(table[table["t"] == times[-1]].drop(columns="t"))
        run.say(result.assumption)
    run.publish(result)
    run.keep(result)
