"""Commands that list, create and show things."""

import importlib.resources
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import hbvjax
from hbvjax.cli.command import Command, Computing, OnModel, Saving
from hbvjax.cli.invocation import Invocation
from hbvjax.cli.options import DataOptions, Held, Infected, SectionOptions, Seed, SolvingOptions
from hbvjax.cli.values import names
from hbvjax.common.errors import InputError
from hbvjax.common.results import frame


@dataclass(kw_only=True)
class Models(Command):
    """List the built-in models, or the parameters of one model."""

    model: Annotated[str | None, Argument(help="Show this model's parameters.")] = None

    def run(self, call: Invocation) -> None:
        from hbvjax.reporting.tables import parameter_table

        call.publish({"models": hbvjax.model_names()})
        if self.model is None:
            rows = [(name, hbvjax.load(name).reference) for name in hbvjax.model_names()]
            call.tabulate(frame(rows, columns=["model", "source"]))
        else:
            table = parameter_table(hbvjax.load(self.model))
            call.publish({"parameters": table.to_dict("records")})
            call.tabulate(table, most=len(table))


@dataclass(kw_only=True)
class New(Command):
    """Write a commented model file that runs as it is."""

    file: Annotated[Path, Argument(help="The file to create.")] = Path("model.toml")

    def run(self, call: Invocation) -> None:
        starter = importlib.resources.files("hbvjax.cli.commands") / "starter.toml"
        try:
            with self.file.open("x", encoding="utf-8") as target:
                target.write(starter.read_text("utf-8"))
        except OSError as error:
            raise InputError(
                f"Cannot create {self.file}: {error.strerror}. Choose another name."
            ) from None
        call.content["file"] = str(self.file)
        call.say(f"Wrote {self.file}. Try: hbvjax analyse {self.file}")


@dataclass(kw_only=True)
class Convert(Command):
    """Write equations, SBML or PEtab as a model file, or a model as SBML."""

    source: Annotated[str, Argument(help="Any model that the other commands take.")]
    target: Annotated[Path, Argument(help="The .toml, .xml or .sbml file to write.")]
    infected: Infected = ""
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the target.")] = False

    def run(self, call: Invocation) -> None:
        infected = names(self.infected)
        hbvjax.convert(self.source, self.target, infected=infected, overwrite=self.overwrite)
        call.content["file"] = str(self.target)
        call.say(f"Wrote {self.target}.")


@dataclass(kw_only=True)
class Data(DataOptions, Saving):
    """Show what is understood of a data file."""

    file: Annotated[Path, Argument(help="A text table or a workbook, also in a zip or gzip file.")]
    time_unit: Annotated[str, Option(help="Count dates in: year, month, week, day or hour.")] = ""

    def run(self, call: Invocation) -> None:
        from hbvjax.data.table import table_keys

        call.inputs.append(self.file)
        table = hbvjax.read_table(self.file, time_unit=self.time_unit, **self.reading_arguments())
        call.content |= table_keys(table)  # `publish` would import JAX
        call.caution(table.warnings)
        call.say(f"{len(table.t)} times, from {table.t.min():g} to {table.t.max():g}.")
        if not self.json:
            call.tabulate(table.to_frame())
        call.keep(table)


@dataclass(kw_only=True)
class Report(SectionOptions, SolvingOptions, OnModel):
    """Write the whole analysis as one HTML page, with figures, tables and LaTeX beside it."""

    fit: Annotated[Path | None, Option(help="Reuse this saved fit.", metavar="FILE")] = None
    estimates: Annotated[
        bool, Option("--estimates", help="Put every section at the fit's estimates.")
    ] = False
    at: Held = None
    seed: Seed = 0

    def run(self, call: Invocation) -> None:
        from hbvjax.analysis.sections import OF_REPORT
        from hbvjax.files.loading import saved_fit_at
        from hbvjax.reporting.document import write_report
        from hbvjax.reporting.formats.word import can_write_word
        from hbvjax.reporting.study import Study

        sections, model = self.sections(OF_REPORT), self.load(call)
        saved = self.fit or (None if self.set else saved_fit_at(self.model))
        if self.condition is not None and not saved:
            raise InputError("With --condition, report on a saved fit. Make one with fit --out.")
        reused = hbvjax.load_fit(saved) if saved else None
        if reused and reused.model.compartments != model.compartments:
            raise InputError(f"{saved} is a fit of another model, {reused.model.name}.")
        study = Study(model, self.at, reused, self.seed, self.solver_options(), sections)
        folder = self.out or Path(f"report-{Path(self.model).stem}")
        with call.working("Report") as update:
            settings = {
                "model": self.model,
                "set": self.set,
                "infected": self.infected or None,
                "condition": self.condition,
                "fit": str(saved) if saved else None,
                "estimates": self.estimates,
                "seed": self.seed,
                "at": self.at,
                "skip": self.skip or None,
                "only": self.only,
                "seconds": self.seconds,
                "solver": "auto",
                **self.solver_arguments(),
            }
            page = write_report(study, folder, settings, update, call.inputs)
        call.content["report"] = str(page)
        call.say(f"Wrote {page}.")
        if not can_write_word():
            call.say('For a Word file as well, install the extra: pip install "hbvjax[word]"')


@dataclass(kw_only=True)
class Devices(Computing):
    """Show the devices that the work would be spread over."""

    check: Annotated[
        bool,
        Option("--check", help="Time six kinds of work, and compare a GPU with the CPU."),
    ] = False

    def run(self, call: Invocation) -> None:
        import jax

        names = [f"{one.platform}:{one.id} ({one.device_kind})" for one in jax.devices()]
        call.content |= {"devices": names, "processes": jax.process_count()}
        call.say("\n".join(names))
        if self.check:
            self._check(call)

    def _check(self, call: Invocation) -> None:
        from hbvjax.cli.device_check import comparison, timings, timings_on_cpu
        from hbvjax.files.results.records import versions
        from hbvjax.runtime.devices import available_cores
        from hbvjax.runtime.parallel.hardware import hardware

        with call.working("Checking") as update:
            own, is_cpu = timings(update), hardware().is_cpu
            table = comparison(own, None) if is_cpu else comparison(timings_on_cpu(), own)
        call.publish({"timings": own, "check": table.to_dict("records"), "versions": versions()})
        call.say(f"\nOnce compiled, with {available_cores()} cores and JAX {versions()['jax']}:\n")
        call.tabulate(table)
        if "nuts" not in own:
            call.say('To check NUTS too, install the extra: pip install "hbvjax[bayes]"')
        if is_cpu:
            call.say("No GPU is in use, so there is nothing to compare.")
        call.fail_if(not (is_cpu or table["agrees"].all()))
