"""The `intervals` command, and the drawing that it shares with `project`."""

import contextlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

import hbvjax
from hbvjax.cli.invocation import Invocation
from hbvjax.cli.values import Texts
from hbvjax.common.errors import InputError, require_count, require_known
from hbvjax.common.notices import Code, Notice, having, warn

from .fit_problem import OnFitProblem

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from hbvjax.fitting.assessment.result import Fit
    from hbvjax.fitting.problem import FitProblem
    from hbvjax.uncertainty.draws import Draws
    from hbvjax.uncertainty.profiling import Profiles

REPLICATES = 200
_DRAWS = 1000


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
class Sampling(OnFitProblem):
    """A command that needs a fit, and may draw from it."""

    method: str
    draws: Annotated[
        int | None,
        Option(help=f"Replicates ({REPLICATES}), draws a chain ({_DRAWS}), or other draws (2000)."),
    ] = None

    def require_method(self, *known: str) -> None:
        require_known(self.method, known, "method")
        if self.draws is not None:  # before the wait for a fit
            require_count("draws", self.draws)

    def fitted(
        self, call: Invocation, check: "Callable[[FitProblem], object] | None" = None
    ) -> "Fit":
        """Return a saved fit as it is, or a new fit if there is none or the options change it.

        `check` may refuse the problem before the wait for its fit.
        """
        from hbvjax.files.loading import saved_fit_at

        saved = saved_fit_at(self.model)
        if saved and not self.changes() and not self.set:
            call.inputs.append(saved)
            result = hbvjax.load_fit(saved)
            self.adopt_spelling(result.model)
            warn(result.warnings)
            return result
        problem = self.problem(call)
        if check:
            check(problem)
        with call.working("Fitting"):
            result = hbvjax.fit(problem, key=self.seed)
        call.fail_if(result.converged is False)
        return result

    def sampled(self, call: Invocation, fit: "Fit") -> "Draws":
        from hbvjax.uncertainty.resampling import bootstrap_quietly

        with _keeping_partial(call, f"Sampling by {self.method}") as progress:
            if self.method == "bootstrap":
                count = REPLICATES if self.draws is None else self.draws
                return bootstrap_quietly(fit, count, self.seed, progress)
            count = _DRAWS if self.draws is None else self.draws
            result = hbvjax.nuts(fit, draws=count, seed=self.seed, progress=progress)
        call.fail_if(bool(having(Code.NOT_CONVERGED, result.warnings)))
        return result


@dataclass(kw_only=True)
class Intervals(Sampling):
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
