"""The `hbvjax` program. Nothing that this module imports loads JAX."""

import gc
import io
import json
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

import hbvjax
from hbvjax.common.notices import warning_keys
from hbvjax.runtime.flags import favour_quick_compilation

from .command import Command
from .commands.analysing import Analyse, Bifurcation, Sensitivity, Stability
from .commands.controlling import Control
from .commands.deriving import Derive
from .commands.fitting import Compare, Fit
from .commands.identifying import Identify
from .commands.inspecting import Convert, Data, Devices, Models, New, Report
from .commands.projecting import Project
from .commands.simulating import Simulate
from .commands.uncertainty import Intervals
from .invocation import BAD_INPUT, INTERRUPTED


class _BareFlags:
    """Lists a flag in --help without the type of a value, since it takes none."""

    def get_params(self, ctx: Any) -> list[Any]:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for flag in (one for one in parameters if getattr(one, "is_flag", False)):
            flag.metavar = ""
        return parameters


class _Program(_BareFlags, TyperGroup):
    pass


class _Subcommand(_BareFlags, TyperCommand):
    pass


app = typer.Typer(
    cls=_Program,
    help="State a compartment model once; the rest is derived, checked and fast.",
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version or context.invoked_subcommand is None:
        print(f"hbvjax {hbvjax.__version__}" if version else context.get_help())
        raise typer.Exit


_COMMANDS: tuple[type[Command], ...] = (
    Models,
    New,
    Convert,
    Data,
    Simulate,
    Analyse,
    Derive,
    Sensitivity,
    Bifurcation,
    Stability,
    Identify,
    Fit,
    Compare,
    Intervals,
    Project,
    Control,
    Report,
    Devices,
)
for _command in _COMMANDS:
    app.command(_command.__name__.lower(), cls=_Subcommand)(_command)


def run(arguments: list[str]) -> int:
    try:
        parsed = app(arguments, prog_name="hbvjax", standalone_mode=False)
    except typer.TyperException as error:
        message = getattr(error, "format_message", error.__str__)()
        print(f"Error: {message} See --help.", file=sys.stderr)
        if "--json" in arguments:
            print(json.dumps({"error": message, **warning_keys([])}))
        return BAD_INPUT
    if parsed == INTERRUPTED:  # typer turns an interrupt into this status, and says nothing
        print("Error: Interrupted.", file=sys.stderr)
    # After --help or --version, typer gives an exit status instead.
    return parsed.execute() if isinstance(parsed, Command) else parsed or 0


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Greek name on a legacy console
    # Importing and tracing make millions of long-lived objects; scanning them is a fifth of a run.
    gc.set_threshold(1_000_000)
    favour_quick_compilation()
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
