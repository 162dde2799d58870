"""Commands that analyse."""

import itertools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

import hbvjax
from hbvjax.cli.command import OnModel
from hbvjax.cli.invocation import Invocation
from hbvjax.cli.options import Held, SectionOptions, Seed, SolvingOptions
from hbvjax.cli.values import Texts, full_ranges, number, ranges
from hbvjax.common.errors import InputError, require_known
from hbvjax.common.results import Tabular, frame

if TYPE_CHECKING:
    from hbvjax.analysis.summary import Analysis


_SHOWN = 10


@dataclass(kw_only=True)
class Analyse(SectionOptions, OnModel):
    """R0 and its sensitivity indices, the equilibria and their stability, and model checks."""

    at: Held = None

    def run(self, call: Invocation) -> None:
        from hbvjax.analysis.sections import OF_ANALYSIS
        from hbvjax.analysis.summary import analyse_sections, is_trustworthy
        from hbvjax.reporting.monte_carlo import chance_lines
        from hbvjax.runtime.programs.program import import_while_waiting

        import_while_waiting("scipy.integrate")
        sections, model = self.sections(OF_ANALYSIS), self.load(call, self.at)
        with call.working("Analysing"):
            result = analyse_sections(model, sections)
        call.publish(result)
        call.say(f"{model.name}: {'no R0' if result.r0 is None else f'R0 = {result.r0:.6g}'}\n")
        for what, rows in itertools.groupby(result.structure.rows(), key=lambda row: row[0]):
            call.say("\n".join(f"{what}: {text}" for text in _first_of([text for _, text in rows])))
        call.say("")
        _show_states(call, result)
        _show_numbers(call, model, result)
        for line in chance_lines(result):
            call.say(f"{line}\n")
        _show_checks(call, result)
        call.keep(result)
        call.fail_if(not is_trustworthy(result))


def _first_of(lines: list[str]) -> list[str]:
    more = len(lines) - _SHOWN
    return lines if more < 2 else [*lines[:_SHOWN], f"and {more} more, which --json lists."]


def _show_states(call: Invocation, result: "Analysis") -> None:
    from hbvjax.analysis.equilibria.states import FractionalEquilibrium, stable_orders
    from hbvjax.analysis.summary import named_states

    states = named_states(result)
    verdicts = {True: "stable", False: "unstable", None: "undecided"}
    table = result.to_frame().replace([math.inf, -math.inf], "keeps counting")
    table.columns = ["", *(f"{name} ({verdicts[one.stable]})" for name, one in states.items())]
    call.tabulate(table, most=20)
    if "endemic" in result.left_out:
        call.say(f"Endemic states are not given. {result.left_out['endemic']}\n")
    elif not result.endemic and result.structure.period is None:
        call.say("No endemic state with non-negative compartments was found.\n")
    for name, state in states.items():
        if isinstance(state, FractionalEquilibrium):
            call.say(f"The {name} state is stable at {stable_orders(state)}.")
    lines = [
        f"Invasion number of {', '.join(one.infected)} at {name}: {_figure(one.r, '.6g')}."
        for name, state in states.items()
        for one in state.invasion
    ]
    if lines:
        call.say("\n".join(_first_of(lines)) + "\n")


def _figure(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "undefined"


def _show_numbers(call: Invocation, model: "hbvjax.Model", result: "Analysis") -> None:
    from hbvjax.analysis.sensitivity.local import without_unused

    infections = result.reproduction_numbers
    if len(infections) > _SHOWN:
        call.say(f"There are {len(infections)} separate infections. The largest:")
        infections = tuple(sorted(infections, key=lambda one: -one.r0)[:_SHOWN])
    for infection in infections:
        indices = without_unused(model, infection.sensitivity)
        defined = [item for item in indices.items() if math.isfinite(item[1])]
        largest = sorted(defined, key=lambda item: -abs(item[1]))[:_SHOWN]
        listed = ", ".join(f"{name} {round(index, 4) + 0.0:+.4f}" for name, index in largest)
        if len(result.reproduction_numbers) > 1:
            call.say(f"R0 of {', '.join(infection.infected)} alone = {infection.r0:.6g}.")
        if listed:
            call.say(f"Largest sensitivity indices of R0: {listed}.\n")


def _show_checks(call: Invocation, result: "Analysis") -> None:
    from hbvjax.analysis.checks import Check

    bounds = [one.message for one in result.checks.findings if one.check is Check.POPULATION]
    for message in _first_of(bounds):
        call.say(message)
    for finding in result.verification:
        if finding.passed is not False:  # a failure is among the warnings
            call.say(f"{'Checked' if finding.passed else 'Not checked'}: {finding.message}")


@dataclass(kw_only=True)
class Sensitivity(SolvingOptions, OnModel):
    """Local or global sensitivity of R0, of an output or of the endemic state."""

    of: Annotated[str | None, Option(help="An output or expression; by default, R0.")] = None
    at: Annotated[str | None, Option(help="A time, or 'endemic'.")] = None
    method: Annotated[str, Option(help="local, prcc or sobol.")] = "local"
    range: Annotated[Texts, Option(help="For prcc and sobol.", metavar="NAME=LOW:HIGH")] = None
    initial: Annotated[bool, Option("--initial", help="Add the indices of the initial values.")] = (
        False
    )
    samples: Annotated[int, Option(help="For prcc and sobol.")] = 2048
    seed: Seed = 0

    def run(self, call: Invocation) -> None:
        require_known(self.method, ("local", "prcc", "sobol"), "method")
        is_local = self.method == "local"
        if self.at == "endemic" and not (is_local and self.of is not None):
            raise InputError("--at endemic needs --of and the local method.")
        if self.range and is_local:
            raise InputError("--range needs --method prcc or --method sobol.")
        if self.initial and not is_local:
            raise InputError("--initial is for the local method. Give --range S=LOW:HIGH instead.")
        time = None if self.at is None or self.at == "endemic" else number(self.at, "--at")
        model = self.load(call, time if self.of is None else None)
        if is_local:
            self._local(call, model, self.at if time is None else time)
        else:
            self._sampled(call, model, time)

    def _local(self, call: Invocation, model: "hbvjax.Model", at: float | str | None) -> None:
        from hbvjax.reporting.exhibits import index_exhibit
        from hbvjax.reporting.export import Bundle

        with call.working("Sensitivity"):
            indices = hbvjax.sensitivity(
                model, self.of, at=at, solver=self.solver_options(), initial=self.initial
            )
        exhibit = index_exhibit(indices, self.of)
        call.publish({"sensitivity": indices})
        call.tabulate(exhibit.table)
        call.keep(Bundle("local", call.content, [exhibit]))

    def _sampled(self, call: Invocation, model: "hbvjax.Model", at: float | None) -> None:
        sampler = hbvjax.prcc if self.method == "prcc" else hbvjax.sobol
        box = full_ranges(self.range, "--range") or None
        with call.working("Sensitivity"):
            result = sampler(
                model,
                box,
                self.of,
                at=at,
                samples=self.samples,
                seed=self.seed,
                solver=self.solver_options(),
            )
        call.publish({"indices": result.indices, "ranges": result.ranges})
        call.tabulate(result.to_frame())
        call.keep(result)


@dataclass(kw_only=True)
class Bifurcation(OnModel):
    """Follow the equilibria along a parameter, and find R0 = 1, folds and Hopf points."""

    vary: Annotated[
        Texts, Option(help="A parameter; a second one adds R0 contours.", metavar="NAME[=LOW:HIGH]")
    ] = None
    at: Held = None

    def run(self, call: Invocation) -> None:
        from hbvjax.analysis.equilibria.bifurcation import describe_crossings
        from hbvjax.analysis.threshold.crossings import main_parameters

        model = self.load(call, self.at)
        varied = ranges(self.vary, "--vary")
        with call.working("Continuing"):
            if not varied:
                raising, _ = main_parameters(model, hbvjax.analyse(model, only=()).sensitivity)
                varied = {raising: None}
            contours = [hbvjax.r0_grid(model, varied)] if len(varied) > 1 else []
            first = next(iter(varied))
            result = hbvjax.bifurcation(model, first, varied[first])
        call.publish(result)
        for grid in contours:
            call.publish({"contours": grid})
        call.say(describe_crossings(result))
        if not result.endemic:
            call.say("No endemic state with non-negative compartments was found in this range.")
        call.keep(result, *contours)


@dataclass(kw_only=True)
class Stability(SolvingOptions, OnModel):
    """Eigenvalues, Routh-Hurwitz conditions, and evidence (not proof) on global stability."""

    lyapunov: Annotated[str | None, Option(help="Test your own candidate.", metavar="EXPR")] = None
    at: Held = None
    seed: Seed = 0

    def run(self, call: Invocation) -> None:
        from hbvjax.analysis.summary import is_trustworthy
        from hbvjax.reporting.tables import spectrum_table, stability_table
        from hbvjax.structure.kind import only_for_odes

        model = self.load(call, self.at)
        result: Tabular
        with call.working("Sampling"):
            local = hbvjax.analyse(model)
            if self.lyapunov:
                result = hbvjax.lyapunov(model, self.lyapunov, seed=self.seed)
                evidence = [result]
            elif reason := only_for_odes(model, "Each test of global stability"):
                evidence = []
            else:
                result = hbvjax.global_stability(
                    model, seed=self.seed, solver=self.solver_options()
                )
                evidence = list(result.evidence)
        call.publish(
            {"disease_free": local.disease_free, "endemic": local.endemic, "evidence": evidence}
        )
        call.tabulate(spectrum_table(local))
        call.fail_if(not is_trustworthy(local))
        if not evidence:
            call.tabulate(stability_table(local))
            call.say(str(reason))
            call.keep(local)
            return
        call.say(
            "Evidence on global stability, not proof. A failed condition does not show instability."
        )
        call.tabulate(result.to_frame())
        failures = [
            {"counterexample to": e.test, **e.counterexample} for e in evidence if e.counterexample
        ]
        if failures:
            call.tabulate(frame(failures))
        call.keep(local, result)
