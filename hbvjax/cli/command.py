"""What every command is: a dataclass whose fields are its options, and a `run` method.

typer reads the fields as it would a function's arguments, and calling the class parses a command
line into an instance. Options that commands share are inherited.
"""

import abc
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option
from typer.models import OptionInfo

import hbvjax
from hbvjax.common.errors import ComputationError, InputError, require_count
from hbvjax.common.notices import ModelWarning, notices_among
from hbvjax.expressions.spelling import respelled
from hbvjax.expressions.tokens import canonical
from hbvjax.runtime.programs.store import open_store

from .invocation import Invocation
from .options import Infected, panel_option
from .values import Texts, names, number, pairs

# The options that hold a model's names. Each pattern picks the part that does, not a column's.
_NAMING = {
    **dict.fromkeys(("set", "of", "vary", "range", "lyapunov", "output"), r".+"),
    **dict.fromkeys(("use", "cost", "terminal_cost", "bounds"), r".+"),
    **dict.fromkeys(("free", "prior"), r"^[^=]+"),
    "observe": r"=.+|^[^=]+$",
    **dict.fromkeys(("dose", "covariate"), r"=.+"),
    "correlated": r".+",
    "scenario": r"[^:]+$",
    **dict.fromkeys(("uncertain", "lever"), r"^[^=]+"),
    "burden": r".+",
    "target": r"[^:]+$",
}


def _hardware(text: str, name: str) -> OptionInfo:
    return panel_option(text, "Hardware", envvar=f"HBVJAX_{name}")


@dataclass(kw_only=True)
class Command(abc.ABC):
    """A command, with the option that all share."""

    json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False

    @abc.abstractmethod
    def run(self, call: Invocation) -> None: ...

    def prepare(self, call: Invocation) -> None:  # noqa: B027
        """Do what must come before `run`, such as choosing the devices."""

    def execute(self) -> int:
        """Run, print the outcome with its warnings, and return the exit status."""
        call = Invocation(self.json)
        with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught:
            try:
                with call.until_done:
                    require_count("The seed", getattr(self, "seed", 0), 0)
                    self.prepare(call)
                    self.run(call)
            except (InputError, ComputationError, KeyboardInterrupt) as error:
                call.fail(error)
            except RuntimeError as error:
                from jax.errors import JaxRuntimeError

                if not isinstance(error, JaxRuntimeError):
                    raise
                call.fail(error)  # out of memory, or another process was lost
        call.finish(notices_among(caught))
        return call.status


@dataclass(kw_only=True)
class Saving(Command):
    """A command that can save its results."""

    out: Annotated[Path | None, Option(help="Save the results in this folder.", metavar="DIR")] = (
        None
    )

    def prepare(self, call: Invocation) -> None:
        call.save_in(self.out)
        super().prepare(call)


@dataclass(kw_only=True)
class Computing(Command):
    """A command that uses JAX, with the options for the hardware."""

    device: Annotated[str | None, _hardware("cpu or gpu.", "DEVICE")] = None
    cores: Annotated[int | None, _hardware("CPU cores to use; by default, all.", "CORES")] = None
    coordinator: Annotated[
        str | None, _hardware("HOST:PORT of process 0, or auto.", "COORDINATOR")
    ] = None
    processes: Annotated[int | None, _hardware("The number of processes.", "PROCESSES")] = None
    process: Annotated[int | None, _hardware("This process's number, from 0.", "PROCESS")] = None
    timeout: Annotated[int, _hardware("Seconds to wait for a silent process.", "TIMEOUT")] = 60

    def prepare(self, call: Invocation) -> None:
        import jax

        from hbvjax.runtime.devices import has_started
        from hbvjax.runtime.programs.effort import expect_few_calls
        from hbvjax.runtime.programs.prefetch import prefetching
        from hbvjax.runtime.programs.program import import_while_waiting

        if not has_started():
            open_store()
            expect_few_calls()
            if getattr(self, "out", None):
                import_while_waiting("hbvjax.reporting.export")
            elif not self.json:
                import_while_waiting("pandas")
            jax.config.update("jax_traceback_in_locations_limit", 0)  # they slow the tracing
            hbvjax.use_devices(
                self.device,
                cores=self.cores,
                coordinator=self.coordinator,
                processes=self.processes,
                process=self.process,
                timeout=self.timeout,
            )
            if jax.process_count() == 1:
                command = (type(self).__name__, getattr(self, "model", ""))
                call.until_done.enter_context(prefetching(repr(command)))
        if jax.process_count() > 1:
            call.share_with_other_processes(is_writer=jax.process_index() == 0)


@dataclass(kw_only=True)
class OnModel(Saving, Computing):
    """A command that works on a model."""

    model: Annotated[
        str, Argument(help="A built-in name, a model file, equations, SBML, PEtab or a saved fit.")
    ]
    set: Annotated[Texts, Option(help="A parameter or initial value.", metavar="NAME=VALUE")] = None
    infected: Infected = ""
    condition: Annotated[
        str | None, Option(help="Take the values of this region or experiment.", metavar="NAME")
    ] = None

    def load(self, call: Invocation, at: float | None = None) -> "hbvjax.Model":
        """Load the model with the changes of the options, held at time `at` if that is given."""
        from hbvjax.model.base import with_named
        from hbvjax.model.values import with_initial_values_as_leaves
        from hbvjax.model.vocabulary import vocabulary

        call.inputs += [Path(self.model), Path(self.model) / "fit.json"]
        model = hbvjax.load(self.model, infected=names(self.infected), condition=self.condition)
        self.adopt_spelling(model)
        # A definition becomes a parameter only if it is set or freed, and not for being read.
        words = vocabulary(model)
        kept = {*words.ranks, *words.definitions}
        model = with_named(model, (one for one in self._named() if one not in kept))
        settings = pairs(self.set, "--set")
        values = {canonical(name): number(text, f"--set {name}") for name, text in settings.items()}
        call.model = model = with_initial_values_as_leaves(model).replace(**values)
        return model if at is None else model.at(at)

    def _named(self) -> list[str]:
        """Return every word in the options that may be one of the model's names."""
        given = (getattr(self, option, None) or () for option in _NAMING)
        texts = [text for one in given for text in ([one] if isinstance(one, str) else one)]
        return [word for text in texts for word in (text.split("=")[0], *re.findall(r"\w+", text))]

    def adopt_spelling(self, model: "hbvjax.Model") -> None:
        """Let `beta` in an option stand for the model's Greek letter."""
        from hbvjax.model.vocabulary import vocabulary

        words = vocabulary(model)
        known = [*model.compartments, *model.parameters, *words.definitions, *words.ranks]
        for option, pattern in _NAMING.items():
            given = getattr(self, option, None)
            texts = [
                re.sub(pattern, lambda part: respelled(part.group(), known), text)
                for text in ([given] if isinstance(given, str) else given or ())
            ]
            if texts:
                setattr(self, option, texts[0] if isinstance(given, str) else texts)
