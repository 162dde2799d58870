"""Commands that list, create and show things."""

import importlib.resources
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import hbvjax
from hbvjax.common.errors import InputError

from .invocation import Invocation
from .options import Held, ModelChoice, Reading, Seed, SolverName


def models(
    run: Invocation,
    model: Annotated[str | None, Argument(help="Show this model's parameters.")] = None,
) -> None:
    """List the built-in models, or the parameters of one model."""
    from hbvjax.common.results import frame
    from hbvjax.reporting.tables import parameter_table

    run.content["models"] = names = list(hbvjax.model_names())
    if model is None:
        rows = [(name, hbvjax.load(name).reference) for name in names]
        run.tabulate(frame(rows, columns=["model", "source"]))
    else:
        table = parameter_table(hbvjax.load(model))
        run.publish(table.to_dict("records"), "parameters")
        run.tabulate(table, most=len(table))


def new(
    run: Invocation,
    file: Annotated[Path, Argument(help="The file to create.")] = Path("model.toml"),
) -> None:
    """Write a commented model file that runs as it is."""
    text = (
        importlib.resources.files("hbvjax.files.model_file")
        .joinpath("starter.toml")
        .read_text("utf-8")
    )
    try:
        with file.open("x", encoding="utf-8") as target:
            target.write(text)
    except OSError as error:
        raise InputError(f"Cannot create {file}: {error.strerror}. Choose another name.") from None
    run.content["file"] = str(file)
    run.say(f"Wrote {file}. Try: hbvjax analyse {file}")


def data(
    run: Invocation,
    file: Annotated[Path, Argument(help="A CSV, TSV or xlsx file.")],
    reading: Reading,
    time_unit: Annotated[str, Option(help="Count dates in: year, month, week, day or hour.")] = "",
) -> None:
    """Show what is understood of a data file."""
    run.inputs.append(file)
    table = hbvjax.read_table(file, time_unit=time_unit, **reading.arguments())
    run.publish(table)
    run.say(f"{len(table.t)} times, from {table.t[0]:g} to {table.t[-1]:g}.")
    run.tabulate(table.to_frame())
    run.keep(table)


def report(
    run: Invocation,
    choice: ModelChoice,
    fit: Annotated[Path | None, Option(help="Reuse this saved fit.", metavar="FILE")] = None,
    at: Held = None,
    seed: Seed = 0,
    solver: SolverName = "explicit",
) -> None:
    """Write the whole analysis as one HTML page, with figures, tables and LaTeX beside it."""
    from hbvjax.files.loading import saved_fit_at
    from hbvjax.reporting.document import write_report

    if run.out is None:
        run.out = Path(f"report-{Path(choice.model).stem}")
    model, saved = run.load(choice), fit or (not choice.set and saved_fit_at(choice.model))
    reused = hbvjax.load_fit(saved) if saved else None
    if reused and reused.model.compartments != model.compartments:
        raise InputError(f"{saved} is a fit of another model, {reused.model.name}.")
    settings = {"model": choice.model, "set": choice.set, "fit": str(saved) if saved else None}
    with run.working("Report") as update:
        settings |= {"seed": seed, "at": at, "solver": solver}  # type: ignore[dict-item]
        page = write_report(model, run.out, reused, settings, update, run.inputs)
    run.content["report"] = str(page)
    run.say(f"Wrote {page}.")


def devices(run: Invocation) -> None:
    """Show the devices that the work would be spread over."""
    import jax

    names = [f"{device.platform}:{device.id} ({device.device_kind})" for device in jax.devices()]
    run.content |= {"devices": names, "processes": jax.process_count()}
    run.say("\n".join(names))
