"""The `hbvjax` program. Nothing that this module imports loads JAX."""

import gc
import io
import json
import sys
from typing import Annotated

import typer

import hbvjax
from hbvjax.common.notices import warning_keys
from hbvjax.runtime.flags import favour_quick_compilation

from . import analysing, controlling, estimating, inspecting
from .command import command
from .invocation import BAD_INPUT
from .options import Output

app = typer.Typer(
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


for _command in (
    command(inspecting.models, Output, computes=False),
    command(inspecting.new, Output, computes=False),
    command(inspecting.data, computes=False),
    command(analysing.simulate),
    command(analysing.analyse),
    command(analysing.sensitivity),
    command(analysing.bifurcation),
    command(analysing.stability),
    command(estimating.fit),
    command(estimating.intervals),
    command(estimating.project),
    command(controlling.control),
    command(inspecting.report),
    command(inspecting.devices, Output),
):
    app.command()(_command)


def run(arguments: list[str]) -> int:
    try:
        return app(arguments, prog_name="hbvjax", standalone_mode=False) or 0
    except typer.TyperException as error:
        message = getattr(error, "format_message", error.__str__)()
        print(f"Error: {message} See --help.", file=sys.stderr)
        if "--json" in arguments:
            print(json.dumps({"error": message, **warning_keys([])}))
        return BAD_INPUT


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
