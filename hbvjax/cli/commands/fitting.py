"""The commands that fit, and that compare methods of fitting."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

import hbvjax
from hbvjax.cli.invocation import Invocation
from hbvjax.cli.values import names
from hbvjax.common.errors import ComputationError, choose, require_count
from hbvjax.common.notices import Code, Notice, having, warn

from .fit_problem import OnFitProblem

if TYPE_CHECKING:
    from hbvjax.fitting.assessment import result
    from hbvjax.fitting.optimisers.method import Method


_USUAL_METHODS = "gwo,optax,hybrid"


@dataclass(kw_only=True)
class Fit(OnFitProblem):
    """Fit the model to data by several methods, side by side."""

    method: Annotated[
        str,
        Option(
            help="Any of gwo, optax, hybrid, lm and de. Random effects take saem, a process if2."
        ),
    ] = _USUAL_METHODS
    wolves: Annotated[int | None, Option(help="The pack of gwo, or the population of de.")] = None
    iterations: Annotated[int | None, Option(help="For all but hybrid.")] = None
    starts: Annotated[int | None, Option(help="For optax, hybrid, lm, saem and if2.")] = None
    samples: Annotated[int | None, Option(help="For saem: the most for each patient.")] = None
    leader_weights: Annotated[str, Option(help="For gwo: equal, or paper (0.7, 0.2, 0.1).")] = (
        "equal"
    )
    all_warnings: Annotated[
        bool, Option("--all-warnings", help="Print each warning, and not a verdict on many.")
    ] = False

    def run(self, call: Invocation) -> None:
        from hbvjax.fitting.fit import OWN_METHODS, method_for, own_method
        from hbvjax.reporting.advice import GATHERED, advice_on

        chosen = names(self.method) or [""]
        methods = [self._tuned(name) for name in chosen if name not in OWN_METHODS]
        problem = self.problem(call)
        for name in (name for name in chosen if name in OWN_METHODS):
            method_for(problem, name)  # which refuses one that does not suit
        fits: list[result.Fit] = []
        try:
            if own := own_method(problem):
                fits.append(self._by_its_own(call, problem, own, methods))
            else:
                for one in self._by_each(call, problem, methods):
                    fits.append(one)
        finally:  # an interrupted run keeps the methods that finished
            if fits:
                _show(call, fits)
                call.content["verdict"] = verdict = advice_on(fits, self.out)
                call.gather(() if self.all_warnings else GATHERED, verdict)

    def _by_each(
        self, call: Invocation, problem: "hbvjax.FitProblem", methods: "list[Method]"
    ) -> "Iterator[result.Fit]":
        from hbvjax.fitting.fit import fit_quietly, prepare_fitted_indices
        from hbvjax.fitting.search.searching import prepared

        with call.working("Preparing"):
            problem = prepared(problem, methods)
            if self.out:
                prepare_fitted_indices(problem)
        failures = 0
        for place, method in enumerate(methods, start=1):
            try:
                with call.working(f"Fitting by {method.name} ({place} of {len(methods)})"):
                    found = fit_quietly(problem, method, self.seed, methods)
            except ComputationError as error:
                if (failures := failures + 1) == len(methods):
                    raise
                warn([Notice(Code.METHOD_FAILED, str(error))])
            else:
                yield found
                if len(methods) > 1:
                    call.announce(_outcome(found))

    def _by_its_own(
        self, call: Invocation, problem: "hbvjax.FitProblem", kind: type, others: "list[Method]"
    ) -> "result.Fit":
        from hbvjax.fitting.fit import fit_quietly, method_for

        settings = {"iterations": self.iterations, "starts": self.starts, "samples": self.samples}
        fields = (field.name for field in dataclasses.fields(kind))
        method = kind(**{name: settings[name] for name in fields if settings[name] is not None})
        for other in others if self.method != _USUAL_METHODS else ():
            method_for(problem, other)  # which says that it is not used
        with call.working(f"Fitting by {method.name}"):
            return fit_quietly(problem, method, self.seed)

    def _tuned(self, name: str) -> "Method":
        """Make the named method, with the settings of the options."""
        from hbvjax.fitting.optimisers.catalogue import METHODS

        kind = choose(name, METHODS, "method")
        if kind is hbvjax.Hybrid:
            polish = hbvjax.LevenbergMarquardt
            return hbvjax.Hybrid(polish=polish() if self.starts is None else polish(self.starts))
        settings = {
            "wolves": self.wolves,
            "population": self.wolves,
            "iterations": self.iterations,
            "steps": self.iterations,
            "starts": self.starts,
            "weights": self.leader_weights,
        }
        fields = [field.name for field in dataclasses.fields(kind)]
        return kind(**{name: settings[name] for name in fields if settings.get(name) is not None})


def _outcome(fit: "result.Fit") -> str:
    from hbvjax.fitting.problem import objective_of

    loss = f"loss {fit.loss:.6g}, " if objective_of(fit.problem).family.is_likelihood else ""
    return f"{fit.method} has finished: {loss}RMSE {fit.rmse:.6g}."


def _show(call: Invocation, fits: "list[result.Fit]") -> None:
    from hbvjax.files.results.saved_fit import fits_record
    from hbvjax.fitting.assessment.result import best_of, breaks_non_negativity, has_log_of_zero
    from hbvjax.fitting.problem import objective_of
    from hbvjax.reporting.tables import (
        condition_table,
        filter_lines,
        likelihood_line,
        method_table,
        period_lines,
        population_table,
        typical_table,
    )

    best = best_of(fits)
    call.content |= fits_record(fits)
    call.caution(best.warnings)
    warn(note for one in fits for note in having(Code.NOT_CONVERGED, one.warnings))

    table = method_table(fits).round({"seconds": 2, "compile_seconds": 1})
    if not objective_of(best.problem).family.is_likelihood:
        table = table.drop(columns="loss")  # the RMSE says the same
    call.tabulate(table.rename(columns={"compile_seconds": "compiling"}))
    call.say("\n".join(f"{one.method}: {one.description}" for one in fits))
    reached = f" ({best.starts_at_best} of {best.starts} starts reached it)"
    reached = reached if (best.starts or 0) > 1 else ""
    solved = best.filter.process.description if best.filter else f"the {best.solver} solver"
    call.say(f"\nBest fit, by {best.method} with {solved}{reached}:\n")
    estimates = best.to_frame().drop(columns="determined")
    call.tabulate(estimates.dropna(axis=1, how="all"), most=len(estimates))
    if best.population:
        call.tabulate(typical_table(best))
        call.tabulate(population_table(best))
    if len(best.conditions) > 1:
        call.tabulate(condition_table(best))
    if not best.identifiability.undetermined:
        call.say(best.identifiability.summary)
    if best.aic is not None:
        call.say(likelihood_line(best))
    for line in (*filter_lines(best), *period_lines(best)):
        call.say(line)
    call.fail_if(best.converged is False or breaks_non_negativity(best) or has_log_of_zero(best))
    call.keep(fits)


@dataclass(kw_only=True)
class Compare(OnFitProblem):
    """Compare fitting methods over many seeds, on an equal budget."""

    method: Annotated[str, Option(help="Any of gwo, de, optax, lm and hybrid.")] = (
        "gwo,de,optax,lm,hybrid"
    )
    seed: Annotated[int, Option(help="The first seed.", min=0)] = 0
    seeds: Annotated[int, Option(help="How many seeds.", min=1)] = 20
    budget: Annotated[int, Option(help="The evaluations of one run.", min=1)] = 15_000
    target: Annotated[
        float | None, Option(help="The loss that counts as success; by default, the best found.")
    ] = None

    def run(self, call: Invocation) -> None:
        from hbvjax.reporting.tables import rank_table

        require_count("seeds", self.seeds)
        seeds = range(self.seed, self.seed + self.seeds)
        problem = self.problem(call)
        with call.working("Comparing") as update:
            result = hbvjax.compare(
                problem,
                names(self.method),
                seeds=seeds,
                budget=self.budget,
                target=self.target,
                progress=update,
            )
        call.publish(result)
        call.say(
            f"{self.seeds} seeds, {self.budget:,} evaluations each. The best loss is "
            f"{result.best_loss:.8g}, and a run succeeds at {result.target:.8g} or below.\n"
        )
        call.tabulate(result.to_frame().round({"seconds": 3}))
        if result.rank_tests:
            call.say("Mann-Whitney tests on the final losses, with Holm's correction:\n")
            call.tabulate(rank_table(result))
        call.keep(result)
