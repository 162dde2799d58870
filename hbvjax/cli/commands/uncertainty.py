"""Commands that carry a fit's uncertainty."""

import contextlib
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

import hbvjax
from hbvjax.cli.invocation import Invocation
from hbvjax.cli.options import Until
from hbvjax.cli.values import Texts, pairs
from hbvjax.common.errors import InputError, listing, require_count, require_known
from hbvjax.common.notices import Code, Notice, having, warn
from hbvjax.common.results import Tabular
from hbvjax.expressions.tokens import canonical

from .fit_problem import OnFitProblem

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from hbvjax.fitting.assessment.result import Fit
    from hbvjax.uncertainty.draws import Draws
    from hbvjax.uncertainty.profiling import Profiles

_REPLICATES = 200
_DRAWS = 1000


def _scenario(text: str) -> tuple[str, dict[str, str]]:
    title, colon, changes = text.rpartition(":")
    parts = re.split(r"[,;](?=\s*\w+\s*=[^=])", changes)
    named = {canonical(name): value for name, value in pairs(parts, "--scenario").items()}
    return title.strip() if colon else text, named


def _show(call: Invocation, result: "Draws | Profiles") -> None:
    call.publish(result)
    call.tabulate(result.to_frame())
    call.say(result.assumption)
    call.keep(result)


@contextlib.contextmanager
def _keeping_partial(
    call: Invocation, title: str
) -> "Iterator[Callable[[Draws | Profiles, float], None]]":
    """Yield a `progress` function, whose latest result is shown if the user interrupts."""
    latest = None
    try:
        with call.working(title) as update:

            def progress(result: "Draws | Profiles", done: float) -> None:
                nonlocal latest
                latest = result if done else None
                update(title, done)

            yield progress
    except KeyboardInterrupt:
        if latest is not None:
            text = "Interrupted: these are the results that had finished."
            warn([Notice(Code.INTERRUPTED, text)])
            _show(call, latest)
        raise


@dataclass(kw_only=True)
class _Sampling(OnFitProblem):
    method: str
    draws: Annotated[
        int | None,
        Option(help=f"Bootstrap replicates ({_REPLICATES}), draws a chain ({_DRAWS}), or runs."),
    ] = None

    def require_method(self, *known: str) -> None:
        require_known(self.method, known, "method")
        if self.draws is not None:  # before the wait for a fit
            require_count("draws", self.draws)

    def fitted(self, call: Invocation, until: float | None = None) -> "Fit":
        """Return a saved fit as it is, or a new fit if there is none or the options change it."""
        from hbvjax.files.loading import saved_fit_at
        from hbvjax.uncertainty.projection import projected_span

        saved = saved_fit_at(self.model)
        if saved and not self.changes() and not self.set:
            call.inputs.append(saved)
            result = hbvjax.load_fit(saved)
            self.adopt_spelling(result.model)
            warn(result.warnings)
            return result
        problem = self.problem(call)
        if until is not None:
            projected_span(problem, until)
        with call.working("Fitting"):
            result = hbvjax.fit(problem, key=self.seed)
        call.fail_if(result.converged is False)
        return result

    def sampled(self, call: Invocation, fit: "Fit") -> "Draws":
        from hbvjax.uncertainty.resampling import bootstrap_quietly

        with _keeping_partial(call, f"Sampling by {self.method}") as progress:
            if self.method == "bootstrap":
                count = _REPLICATES if self.draws is None else self.draws
                return bootstrap_quietly(fit, count, self.seed, progress)
            count = _DRAWS if self.draws is None else self.draws
            result = hbvjax.nuts(fit, draws=count, seed=self.seed, progress=progress)
        call.fail_if(bool(having(Code.NOT_CONVERGED, result.warnings)))
        return result


@dataclass(kw_only=True)
class Intervals(_Sampling):
    """Intervals for the parameters and R0. MODEL may be a saved fit."""

    method: Annotated[str, Option(help="profile, bootstrap or nuts.")] = "profile"
    of: Annotated[Texts, Option(help="Profile this parameter, r0 or expression.")] = None
    level: Annotated[float, Option(help="The confidence level of a profile.")] = 0.95

    def run(self, call: Invocation) -> None:
        self.require_method("profile", "bootstrap", "nuts")
        if self.method != "profile" and (self.of or self.level != 0.95):
            raise InputError("--of and --level need --method profile.")
        fit = self.fitted(call)
        if self.method != "profile":
            return _show(call, self.sampled(call, fit))
        with _keeping_partial(call, "Profiling") as progress:
            result = hbvjax.profile(
                fit, self.of or None, level=self.level, seed=self.seed, progress=progress
            )
        call.fail_if(bool(having(Code.PROFILE_UNFINISHED, result.warnings)))
        _show(call, result)


@dataclass(kw_only=True)
class Project(_Sampling):
    """Project a fit under scenarios, with bands. MODEL may be a saved fit."""

    method: Annotated[str, Option(help="bootstrap or nuts.")] = "bootstrap"
    until: Until = None
    scenario: Annotated[Texts, Option(help='As in "more: theta1=2*theta1, p=0.5".')] = None
    output: Annotated[Texts, Option(help="What to project; by default, the observed.")] = None
    holdout: Annotated[int | None, Option(help="Instead, predict this many last rows.")] = None

    def run(self, call: Invocation) -> None:
        self.require_method("bootstrap", "nuts")
        result = self._project(call) if self.holdout is None else self._predict(call, self.holdout)
        call.publish(result)
        call.keep(result)

    def _project(self, call: Invocation) -> Tabular:
        from hbvjax.uncertainty.projection import RUNS, horizon_after

        for text in self.scenario or ():
            _scenario(text)  # a slip is reported before the wait for a fit
        fit = self.fitted(call, self.until)
        scenarios = dict(map(_scenario, self.scenario or ()))
        times = horizon_after(fit, self.until, self.output or ())
        draws = fit if fit.filter and self.method != "nuts" else self.sampled(call, fit)
        with call.working("Projecting"):
            chosen, runs = scenarios or fit.model.scenarios(), self.draws or RUNS
            outputs = self.output or None
            result = hbvjax.project(
                draws, times, chosen, outputs=outputs, runs=runs, seed=self.seed
            )
        table = result.to_frame()
        call.say(f"At time {times[-1]:g}, with 95% bands:\n")
        call.tabulate(table[table["t"] == times[-1]].drop(columns="t"))
        for name, period in result.periods.items():
            call.say(f"'{name}' is counted as in the data, over periods of {period:.6g}.")
        call.say(result.assumption)
        return result

    def _predict(self, call: Invocation, last: int) -> Tabular:
        unused = {
            "--method nuts": self.method == "nuts",
            "--until": self.until is not None,
            "--scenario": self.scenario,
            "--output": self.output,
        }
        if given := listing(option for option, is_given in unused.items() if is_given):
            text = f"--holdout predicts the data's own last rows by a bootstrap. Not used: {given}."
            warn([Notice(Code.OPTION_IGNORED, text)])
        replicates = self.draws or _REPLICATES
        with call.working("Fitting the earlier rows"):
            result = hbvjax.holdout(self.problem(call), last, replicates=replicates, seed=self.seed)
        warn(result.fit.warnings)
        call.fail_if(result.fit.converged is False)
        call.tabulate(result.to_frame())
        call.say(
            f"Held-out RMSE {result.rmse:.6g}; {result.coverage:.0%} of values are in the 95% band."
        )
        return result
