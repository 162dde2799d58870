"""Commands that simulate and analyse."""

import itertools
import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

import hbvjax
from hbvjax.cli.command import OnModel
from hbvjax.cli.invocation import Invocation
from hbvjax.cli.options import Held, SectionOptions, Seed, SolvingOptions, Until, panel_option
from hbvjax.cli.values import Texts, full_ranges, number, ranges
from hbvjax.common.errors import InputError, listing, require_known
from hbvjax.common.results import Tabular, frame

if TYPE_CHECKING:
    import numpy as np

    from hbvjax.analysis.summary import Analysis
    from hbvjax.reporting.export import Bundle


_SHOWN = 10
_RUNS = 1000


def _times(start: float, until: float, step: float | None) -> "np.ndarray":
    import numpy as np

    from hbvjax.solve.simulate import MAX_TIMES

    if not start <= until < math.inf:
        raise InputError(
            f"--until {until:g} is not a time after the model's start, {start:g}. It is read on "
            "the model's own clock."
        )
    if step is None:
        step = 10.0 ** math.floor(math.log10((until - start) / 20)) if until > start else 1.0
    if not 0 < step < math.inf or (until - start) / step >= MAX_TIMES:
        raise InputError(f"--step must be positive, and give fewer than {MAX_TIMES:,} times.")
    count = math.ceil((until - start) / step - 1e-9)
    times = start + step * np.arange(count)
    return np.append(times.round(12).clip(start) if until < 1e15 else times, until)


def _outputs(model: "hbvjax.Model", texts: Texts) -> dict[str, str] | None:
    """Read outputs that may have names. A compartment with groups stands for all of them."""
    from hbvjax.model.groups import groups_of

    found: dict[str, str] = {}
    for text in texts or ():
        named = re.fullmatch(r"\s*([^=<>!]+?)\s*=(?!=)(.*)", text)
        own = {named[1]: named[2]} if named else {n: n for n in groups_of(model).expanded([text])}
        if clash := [n for n in own if n == "t" or found.get(n, own[n]) != own[n]]:
            raise InputError(f"--output has a column '{clash[0]}' already. Give another name.")
        found |= own
    return found or None


def _orders(
    model: "hbvjax.Model", times: "np.ndarray", options: "hbvjax.SolverOptions"
) -> list["Bundle"]:
    """Make the figure of a fractional model at several orders. Any other model has none."""
    import numpy as np

    from hbvjax.model.memory.fractional import derivative_of
    from hbvjax.reporting.exhibits import orders_exhibit
    from hbvjax.reporting.export import Bundle

    if derivative_of(model) is None:
        return []
    return [
        Bundle(
            "orders", {}, [orders_exhibit(model, np.linspace(times[0], times[-1], 201), options)]
        )
    ]


@dataclass(kw_only=True)
class Simulate(SolvingOptions, OnModel):
    """Solve the model, or run it many times with chance."""

    until: Until = None
    step: Annotated[float | None, Option(help="The time between outputs.")] = None
    output: Annotated[
        Texts, Option(help="Give these, in place of every compartment.", metavar="[NAME=]EXPR")
    ] = None
    rt: Annotated[bool, Option("--rt", help="Add the effective reproduction number.")] = False
    stochastic: Annotated[
        str | None, panel_option("Run it as a jump process: exact, tau or diffusion.", "Chance")
    ] = None
    runs: Annotated[
        int | None,
        panel_option(f"How many runs ({_RUNS}). With noise, this alone will do.", "Chance"),
    ] = None
    seed: Annotated[int, panel_option("The same seed gives the same runs.", "Chance")] = 0

    def run(self, call: Invocation) -> None:
        model = self.load(call)
        start, end = model.span
        times = _times(start, end if self.until is None else self.until, self.step)
        if self.stochastic is None and self.runs is None:
            self._solve(call, model, times)
        else:
            self._sample(call, model, times)

    def _sample(self, call: Invocation, model: "hbvjax.Model", times: "np.ndarray") -> None:
        from hbvjax.reporting.monte_carlo import run_lines, run_table

        unused = {
            "--rt": self.rt,
            "--solver": self.solver,
            "--rtol": self.rtol,
            "--atol": self.atol,
        }
        if given := listing(option for option, value in unused.items() if value):
            raise InputError(f"Stochastic runs take none of: {given}. Leave that out.")
        with call.working("Simulating") as update:
            result = hbvjax.simulate_stochastic(
                model,
                times,
                method=self.stochastic,
                runs=_RUNS if self.runs is None else self.runs,
                seed=self.seed,
                outputs=_outputs(model, self.output),
                max_step=self.max_step,
                max_steps=self.max_steps,
                progress=lambda _, done: update(None, done),
            )
        call.publish(result)
        if not self.json:
            call.say("The mean of each output, and in brackets its central 95%:\n")
            call.tabulate(run_table(result), most=30)
        call.say("\n".join(run_lines(result)))
        call.keep(result)

    def _solve(self, call: Invocation, model: "hbvjax.Model", times: "np.ndarray") -> None:
        options = self.solver_options()
        result = hbvjax.simulate(model, times, outputs=_outputs(model, self.output), solver=options)
        call.publish(result)
        table, extras = result.to_frame(), []
        if self.rt:
            effective = hbvjax.effective_reproduction(model, times, solver=options)
            call.publish({"rt": effective.rt, "infections": effective.infections})
            table = table.join(effective.to_frame().drop(columns="t"), rsuffix=" (effective)")
            extras.append(effective)
        call.tabulate(table, most=30)
        call.say(f"Solved by the {result.solver} solver.")
        call.keep(result, *extras, *(_orders(model, times, options) if self.out else ()))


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
