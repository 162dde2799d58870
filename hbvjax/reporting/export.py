"""Saving a result: versioned JSON, CSV tables and figures."""

import json
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from hbvjax.common.errors import InputError
from hbvjax.files.results.records import record, versions
from hbvjax.files.results.saved_fit import FORMAT_VERSION, fits_record
from hbvjax.files.results.writing import staged
from hbvjax.fitting.result import Fit

from .exhibits import Exhibit, exhibits
from .tables import write_csv

_KINDS = {
    **{"Trajectory": "simulation", "Batch": "batch", "Table": "data", "Analysis": "analysis"},
    **{"Bifurcation": "bifurcation", "R0Grid": "contours", "GlobalSensitivity": "global"},
    **{"GlobalStability": "stability", "Evidence": "lyapunov", "Checks": "checks"},
    **{"Profiles": "profile", "Draws": "draws", "Projection": "projection", "Holdout": "holdout"},
    **{"ControlSolution": "control", "Strategies": "strategies", "AdjointCheck": "adjoint"},
}


def write_record(kind: str, content: dict[str, Any], folder: Path) -> None:
    header = {"format": f"hbvjax-{kind}", "format_version": FORMAT_VERSION, "versions": versions()}
    text = json.dumps(header | content, allow_nan=False, ensure_ascii=False)
    (folder / f"{kind}.json").write_text(text + "\n", encoding="utf-8")


def write_exhibit(exhibit: Exhibit, stem: Path, formats: Sequence[str] = ("png", "pdf")) -> None:
    if exhibit.table is not None:
        write_csv(exhibit.table, stem.with_suffix(".csv"))
    if exhibit.panels:
        figure = exhibit.figure()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            for suffix in formats:
                figure.savefig(stem.with_suffix(f".{suffix}"), dpi=150)
                figure.set_layout_engine("none")  # laying out again for the next format is slow


def write_results(
    groups: Iterable[tuple[str, dict[str, Any], list[Exhibit]]],
    folder: Path,
    inputs: Iterable[Path] = (),
) -> None:
    with staged(folder, inputs) as scratch:
        for kind, content, shown in groups:
            write_record(kind, content, scratch)
            for exhibit in shown:
                write_exhibit(exhibit, scratch / f"{kind}-{exhibit.name}")


def grouped(result: Any) -> tuple[str, dict[str, Any], list[Exhibit]]:
    fits = [result] if isinstance(result, Fit) else result
    if isinstance(fits, list | tuple) and fits and all(isinstance(one, Fit) for one in fits):
        return "fit", fits_record(fits), exhibits(list(fits))
    if type(result).__name__ not in _KINDS:
        raise InputError(f"A {type(result).__name__} is not a result that can be saved.")
    return _KINDS[type(result).__name__], record(result), exhibits(result)


def save(result: Any, folder: str | Path) -> None:
    """Write a result, or a list of fits, as JSON, CSV, PNG and PDF files named after its kind."""
    write_results([grouped(result)], Path(folder))
