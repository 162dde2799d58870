"""Options that several commands share, and the reading of their values."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from typer import Argument, Option

from hbvjax.common.errors import InputError
from hbvjax.expressions.tokens import canonical

Texts: TypeAlias = list[str] | None


def _option(text: str, panel: str, *flags: str, **settings: Any) -> Any:
    return Option(*flags, help=text, rich_help_panel=panel, show_default=False, **settings)


def _reading(text: str, **settings: Any) -> Any:
    return _option(text, "Reading the data", **settings)


def _fitting(text: str, *flags: str, **settings: Any) -> Any:
    return _option(text, "The fit problem", *flags, **settings)


def _hardware(text: str, name: str) -> Any:
    return _option(text, "Hardware", envvar=f"HBVJAX_{name}", show_envvar=False)


Seed = Annotated[int, Option(help="The same seed gives the same result.", min=0)]
Held = Annotated[float | None, Option(help="Hold a model that changes in time at this time.")]
SolverName = Annotated[str, Option(help="explicit, or implicit for a stiff model.")]


@dataclass
class Output:
    json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False


@dataclass
class Saving(Output):
    out: Annotated[Path | None, Option(help="Save the results in this folder.", metavar="DIR")] = (
        None
    )


@dataclass
class Hardware:
    device: Annotated[str | None, _hardware("cpu or gpu.", "DEVICE")] = None
    cores: Annotated[int | None, _hardware("CPU cores to use; by default, all.", "CORES")] = None
    coordinator: Annotated[
        str | None, _hardware("HOST:PORT of process 0, or auto.", "COORDINATOR")
    ] = None
    processes: Annotated[int | None, _hardware("The number of processes.", "PROCESSES")] = None
    process: Annotated[int | None, _hardware("This process's number, from 0.", "PROCESS")] = None
    timeout: Annotated[int, _hardware("Seconds to wait for a silent process.", "TIMEOUT")] = 60


@dataclass
class ModelChoice:
    model: Annotated[str, Argument(help="A built-in name, a model file or a saved fit.")]
    set: Annotated[Texts, Option(help="A parameter or initial value.", metavar="NAME=VALUE")] = None


@dataclass
class Reading:
    time: Annotated[str | None, _reading("The column of times.", metavar="COL")] = None
    value: Annotated[Texts, _reading("A column of values.", metavar="COL")] = None
    where: Annotated[Texts, _reading("Keep matching rows.", metavar="COL=TEXT")] = None
    sheet: Annotated[str | None, _reading("The sheet of a workbook.")] = None
    origin: Annotated[str | None, _reading("The date or number at which the clock reads 0.")] = None
    decimal: Annotated[str | None, _reading("The decimal mark: . or ,")] = None
    dates: Annotated[str | None, _reading("day-first or month-first.")] = None
    repeats: Annotated[str | None, _reading("Combine repeated times: sum or mean.")] = None
    dash: Annotated[str | None, _reading("Read '-' as blank (the default) or zero.")] = None
    encoding: Annotated[str | None, _reading("A code page, such as cp1251.")] = None

    def arguments(self) -> dict[str, Any]:
        given = vars(self) | {
            "values": self.value,
            "value": None,
            "where": pairs(self.where, "--where"),
        }
        return {name: value for name, value in given.items() if value}


@dataclass
class Fitting:
    data: Annotated[Path | None, _fitting("Fit to this file.", metavar="FILE")] = None
    observe: Annotated[Texts, _fitting("What a column measures.", metavar="COL=EXPR")] = None
    free: Annotated[Texts, _fitting("Free only these.", metavar="NAME=LOW:HIGH[:log]")] = None
    loss: Annotated[
        str | None,
        _fitting("squares, integral, gaussian, lognormal, poisson, negative_binomial or binomial."),
    ] = None
    noise: Annotated[float | None, _fitting("Assume this sigma or size.")] = None
    trials: Annotated[Texts, _fitting("Sample sizes, if binomial.", metavar="COL=COL")] = None
    interval: Annotated[float | None, _fitting("The period that an incidence covers.")] = None
    solver: Annotated[str | None, _fitting("explicit or implicit.")] = None
    allow_negative: Annotated[
        bool, _fitting("Allow negative compartments.", "--allow-negative")
    ] = False

    def arguments(self) -> dict[str, Any]:
        from hbvjax.fitting.settings import Free

        given = {
            name: getattr(self, name) for name in ("data", "loss", "noise", "interval", "solver")
        }
        given["observe"] = pairs(self.observe, "--observe") or None
        given["trials"] = pairs(self.trials, "--trials") or None
        given["free"] = {
            canonical(name): Free(*span(text.removesuffix(":log"), "--free"), text.endswith(":log"))
            for name, text in pairs(self.free, "--free").items()
        } or None
        given["non_negative"] = False if self.allow_negative else None
        return {name: value for name, value in given.items() if value is not None}


def pairs(texts: Texts, flag: str) -> dict[str, str]:
    found = {}
    for text in texts or ():
        name, sign, value = (part.strip() for part in text.partition("="))
        if not (name and sign):
            raise InputError(f"{flag} takes NAME=VALUE, not '{text}'.")
        if flag == "--where" and name in found:
            raise InputError(f"--where names '{name}' twice, and no row can match both.")
        found[name] = value
    return found


def number(text: str, what: str) -> float:
    try:
        value = float(text.replace("\u2212", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{what} needs a finite number such as 0.5, not '{text}'.")
    return value


def span(text: str, flag: str) -> tuple[float, float]:
    ends = text.split(":")
    if len(ends) != 2:
        raise InputError(f"{flag} takes a range as NAME=LOW:HIGH, not '{text}'.")
    return number(ends[0], flag), number(ends[1], flag)


def ranges(texts: Texts, flag: str) -> dict[str, Any]:
    """NAME=LOW:HIGH, or NAME alone for a range of None."""
    parts = (text.partition("=") for text in texts or ())
    return {
        canonical(name.strip()): span(rest, flag) if sign else None for name, sign, rest in parts
    }


def names(text: str) -> list[str]:
    return list(dict.fromkeys(canonical(name.strip()) for name in text.split(",") if name.strip()))
