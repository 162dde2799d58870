"""The options of every command that has a fit problem."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer.models import OptionInfo

import hbvjax
from hbvjax.cli.command import OnModel
from hbvjax.cli.invocation import Invocation
from hbvjax.cli.options import DataOptions, Seed, SolvingOptions, panel_option
from hbvjax.cli.values import Texts, names, number, pairs, span
from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.expressions.tokens import canonical

if TYPE_CHECKING:
    from hbvjax.files.model_file.fit.table import Arguments


def _fitting(text: str, *flags: str, metavar: str | None = None) -> OptionInfo:
    return panel_option(text, "The fit problem", *flags, metavar=metavar)


def _for_all_or_each(
    texts: Texts, option: str, read: Callable[[str], float | str]
) -> float | str | dict[str, float | str] | None:
    if texts and not any("=" in text for text in texts):
        return read(texts[-1])
    return {column: read(text) for column, text in pairs(texts, option).items()} or None


def _free(text: str) -> "hbvjax.Free":
    parts = text.split(":")
    varies = next((part for part in parts if part.endswith("normal")), None)
    bounds = ":".join(part for part in parts if part not in ("log", "each", varies))
    return hbvjax.Free(*span(bounds, "--free"), "log" in parts, each="each" in parts, varies=varies)


def _named(texts: Texts, option: str) -> dict[str, str] | None:
    return {column: canonical(name) for column, name in pairs(texts, option).items()} or None


def _length(text: str) -> float | str:
    return text if text == "previous" else number(text, "--interval")


def _level(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


@dataclass(kw_only=True)
class OnFitProblem(SolvingOptions, DataOptions, OnModel):
    """A command that works on a fit problem."""

    data: Annotated[Path | None, _fitting("Fit to this file.", metavar="FILE")] = None
    observe: Annotated[Texts, _fitting("What a column measures.", metavar="COL=EXPR")] = None
    free: Annotated[
        Texts,
        _fitting(
            "Free only these. Add :log, :each, or a random effect such as :lognormal.",
            metavar="NAME=LOW:HIGH",
        ),
    ] = None
    correlated: Annotated[Texts, _fitting("Correlate these random effects.", metavar="A,B")] = None
    loss: Annotated[
        str | None,
        _fitting("squares, integral, gaussian, lognormal, poisson, negative_binomial or binomial."),
    ] = None
    prior: Annotated[
        Texts, _fitting("normal, lognormal, gamma, beta or uniform.", metavar="NAME=KIND:A:B")
    ] = None
    noise: Annotated[
        Texts, _fitting("A sigma or size, a column of sigmas, or 'shared'.", metavar="[COL=]LEVEL")
    ] = None
    below: Annotated[
        Texts, _fitting("A detection limit, or its column.", metavar="[COL=]LIMIT")
    ] = None
    above: Annotated[Texts, _fitting("An upper limit, likewise.", metavar="[COL=]LIMIT")] = None
    covariate: Annotated[
        Texts, _fitting("A column that gives a parameter.", metavar="COL[=NAME]")
    ] = None
    dose: Annotated[Texts, _fitting("Add a column's amounts to this.", metavar="COL=NAME")] = None
    predose: Annotated[
        bool, _fitting("Samples come just before a dose of their time.", "--predose")
    ] = False
    trials: Annotated[Texts, _fitting("Sample sizes, if binomial.", metavar="COL=COL")] = None
    interval: Annotated[
        Texts, _fitting("The period of an incidence, or 'previous'.", metavar="[COL=]LENGTH")
    ] = None
    cumulative: Annotated[Texts, _fitting("Fit this running total's increases.", metavar="COL")] = (
        None
    )
    dated: Annotated[str | None, _fitting("A count's time is its period's start, or end.")] = None
    allow_negative: Annotated[
        bool, _fitting("Allow negative compartments.", "--allow-negative")
    ] = False
    stochastic: Annotated[
        str | None, _fitting("Fit by particle filter: exact, tau, diffusion or noise; or none.")
    ] = None
    particles: Annotated[int | None, _fitting("How many each filter has (1000).")] = None
    seed: Seed = 0

    def prepare(self, call: Invocation) -> None:
        if self.condition is not None:
            raise InputError("A fit takes all its conditions. To leave rows out, use --where.")
        call.overlook(Code.SHARED_VALUES_ONLY)
        super().prepare(call)

    def changes(self) -> "Arguments":
        """Return the arguments of `FitProblem` and of `read_table` that the options give."""
        free = {canonical(name): _free(text) for name, text in pairs(self.free, "--free").items()}
        stated = {
            "data": self.data,
            "observe": pairs(self.observe, "--observe") or None,
            "free": free or None,
            "correlated": [[*map(canonical, names(one))] for one in self.correlated or ()] or None,
            "loss": self.loss,
            "noise": _for_all_or_each(self.noise, "--noise", _level),
            "below": _for_all_or_each(self.below, "--below", _level),
            "above": _for_all_or_each(self.above, "--above", _level),
            "covariates": _named(
                [t if "=" in t else f"{t}={t}" for t in self.covariate or ()], "--covariate"
            ),
            "doses": _named(self.dose, "--dose"),
            "predose": self.predose or None,
            "priors": {canonical(n): text for n, text in pairs(self.prior, "--prior").items()}
            or None,
            "trials": pairs(self.trials, "--trials") or None,
            "interval": _for_all_or_each(self.interval, "--interval", _length),
            "cumulative": self.cumulative or None,
            "dated": self.dated,
            "process": self.stochastic,
            "particles": self.particles,
            "non_negative": False if self.allow_negative else None,
        }
        given = {name: value for name, value in stated.items() if value is not None}
        plain = dict.fromkeys(("process", "particles") if self.stochastic == "none" else ())
        return given | plain | self.solver_arguments() | self.reading_arguments()

    def problem(self, call: Invocation) -> "hbvjax.FitProblem":
        """Return the model's fit problem with the changes of the options."""
        from hbvjax.files.model_file.file_model import changed_fit_problem
        from hbvjax.fitting.settings.assignment import stem_of

        model = self.load(call)
        problem = changed_fit_problem(model, self.changes())
        if problem is None:
            raise InputError(
                f"{self.model} has no data to fit. Give --data, --observe and --free, or "
                "a [fit] table."
            )
        if self.data:
            call.inputs.append(self.data)
        stems = {name: stem_of(name) for name in problem.free}
        fixed = [name for name in pairs(self.set, "--set") if canonical(name) in stems.values()]
        if not fixed:
            return problem
        text = f"Fixed by --set, and so not estimated: {', '.join(fixed)}."
        warn([Notice(Code.FIXED_BY_SET, text)])
        held = list(map(canonical, fixed))
        return problem.replace(
            free={n: box for n, box in problem.free.items() if stems[n] not in held}
        )
