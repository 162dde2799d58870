"""Reads the data files of a fit: its one `data`, or its several [[fit.sources]]."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from hbvjax.common.errors import InputError, NoSuchColumn, listing
from hbvjax.data.table import Table
from hbvjax.files.data.tables import read_table
from hbvjax.fitting.data.design import design_of
from hbvjax.fitting.settings.checked import SHARED
from hbvjax.model.model import Model

from .table import Arguments, StatedSource

LIMITS = ("below", "above")


def _columns_named(setting: object) -> list[str]:
    """List the columns that a setting names, for all series or by series."""
    each = setting.values() if isinstance(setting, dict) else [setting]
    return [one for one in each if isinstance(one, str)]


def further_columns(settings: Arguments, reading: Arguments) -> list[str]:
    """List the columns that the fit reads besides those that it observes."""
    design = design_of(
        settings.get("covariates", ()), settings.get("doses", {}), settings.get("predose", False)
    )
    if design.doses and "between" in reading:
        raise InputError("`between` would leave out doses too. Empty the unwanted samples instead.")
    kinds = {
        "sigmas": [] if settings.get("noise") == SHARED else _columns_named(settings.get("noise")),
        "limits": [name for key in LIMITS for name in _columns_named(settings.get(key))],
        "covariates and doses": design.columns,
    }
    for kind in (kind for kind, names in kinds.items() if names):
        if reading.get("repeats", "keep") != "keep":
            raise InputError(
                f"`repeats` would combine the {kind} as it does values. Give one row a time."
            )
    return [*_columns_named(settings.get("trials")), *(n for one in kinds.values() for n in one)]


def read_for(model: Model, path: Path, values: Sequence[str], reading: Arguments) -> Table:
    clock: Arguments = {"time_unit": model.time_unit, "start": model.span[0]}
    return read_table(path, values=list(dict.fromkeys(values)), **clock | reading)


def _read_source(
    model: Model, source: StatedSource, settings: Arguments, shared: Arguments
) -> Table:
    """Read a source's own series, and whichever of the fit's other columns it has."""
    if isinstance(source.data, Table):
        return source.data
    reading = shared | source.reading
    own = [column for column in source.observe if column in settings["observe"]]
    claimed = {column for one in settings["data"] for column in one.observe}
    others = [column for column in settings["observe"] if column not in claimed]
    table = None
    for column in [*others, *further_columns(settings, reading)]:
        with contextlib.suppress(NoSuchColumn):
            table = read_for(model, source.data, [*own, column], reading)
            own.append(column)
    if not own:
        raise InputError(
            f"{source.data} has none of the fit's columns, such as {listing(settings['observe'])}. "
            "Give it an `observe`, or remove it."
        )
    return table or read_for(model, source.data, own, reading)


def read_sources(model: Model, settings: Arguments, shared: Arguments) -> list[Table]:
    """Read each source. The `shared` options for reading hold where it has none of its own."""
    return [_read_source(model, one, settings, shared) for one in settings["data"]]
