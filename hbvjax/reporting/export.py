"""Saving a result: versioned JSON, CSV tables and figures."""

import json
import logging
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import matplotlib
from matplotlib.figure import Figure

from hbvjax.common.errors import InputError
from hbvjax.common.results import Tabular
from hbvjax.files.results.records import Record, full_name, record, versions
from hbvjax.files.results.saved_fit import FORMAT_VERSION, fits_record
from hbvjax.files.results.writing import staged
from hbvjax.fitting.assessment.result import Fit
from hbvjax.runtime.eager import eager

from .exhibit import Exhibit
from .exhibits import exhibits, fit_exhibits
from .tables import write_csv

if TYPE_CHECKING:
    from hbvjax.derivation.result import Derivation

# The stem of each result's files, by the name of its class: some are slow to import.
_KINDS: dict[str, str] = {
    "hbvjax.solve.simulate.Trajectory": "simulation",
    "hbvjax.solve.batches.batch.Batch": "batch",
    "hbvjax.solve.stochastic.ensemble.Ensemble": "stochastic",
    "hbvjax.data.table.Table": "data",
    "hbvjax.analysis.summary.Analysis": "analysis",
    "hbvjax.analysis.equilibria.bifurcation.Bifurcation": "bifurcation",
    "hbvjax.analysis.threshold.grid.R0Grid": "contours",
    "hbvjax.analysis.threshold.effective.EffectiveReproduction": "rt",
    "hbvjax.analysis.sensitivity.sampled.GlobalSensitivity": "global",
    "hbvjax.analysis.stability.global_stability.GlobalStability": "stability",
    "hbvjax.analysis.stability.evidence.Evidence": "lyapunov",
    "hbvjax.analysis.checks.Checks": "checks",
    "hbvjax.fitting.structural.verdict.StructuralIdentifiability": "identifiability",
    "hbvjax.fitting.comparison.Comparison": "comparison",
    "hbvjax.uncertainty.profiling.Profiles": "profile",
    "hbvjax.uncertainty.draws.Draws": "draws",
    "hbvjax.uncertainty.projections.result.Projection": "projection",
    "hbvjax.uncertainty.holdout.Holdout": "holdout",
    "hbvjax.control.result.ControlSolution": "control",
    "hbvjax.control.strategies.Strategies": "strategies",
    "hbvjax.control.budgets.Frontier": "frontier",
    "hbvjax.control.adjoint.AdjointCheck": "adjoint",
    "hbvjax.derivation.result.Derivation": "derivation",
    "hbvjax.derivation.claims.verdicts.ClaimCheck": "claims",
}


class Bundle(NamedTuple):
    """One result, ready to be written as KIND.json, KIND.tex and KIND-*.csv, .png and .pdf."""

    kind: str
    content: Record
    exhibits: list[Exhibit]
    latex: str = ""


def write_record(kind: str, content: Record, folder: Path) -> None:
    header: Record = {
        "format": f"hbvjax-{kind}",
        "format_version": FORMAT_VERSION,
        "versions": versions(),
    }
    text = json.dumps(header | content, allow_nan=False, ensure_ascii=False)
    (folder / f"{kind}.json").write_text(text + "\n", encoding="utf-8")


def write_figure(figure: Figure, path: Path) -> None:
    logging.getLogger("fontTools.ttLib.tables._h_e_a_d").disabled = True  # on old fonts' dates
    # Journals refuse the Type 3 fonts that matplotlib would embed.
    with warnings.catch_warnings(), matplotlib.rc_context({"pdf.fonttype": 42}):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=150)
    figure.set_layout_engine("none")  # laying out again for the next format is slow


def write_exhibit(
    exhibit: Exhibit, stem: Path, formats: Sequence[str] = ("png", "pdf")
) -> Figure | None:
    if exhibit.table is not None:
        write_csv(exhibit.table, stem.with_suffix(".csv"))
    if not exhibit.panels:
        return None
    figure = exhibit.figure()
    for suffix in formats:
        write_figure(figure, stem.with_suffix(f".{suffix}"))
    return figure


def write_results(
    bundles: Iterable[Bundle],
    folder: Path,
    inputs: Iterable[Path] = (),
) -> None:
    """Write the bundles, all or none, and never over one of the `inputs`."""
    with staged(folder, inputs) as scratch:
        for kind, content, shown, latex in bundles:
            write_record(kind, content, scratch)
            if latex:
                (scratch / f"{kind}.tex").write_text(latex, "utf-8")
            for exhibit in shown:
                write_exhibit(exhibit, scratch / f"{kind}-{exhibit.name}")


def bundled(result: Tabular | Sequence[Fit]) -> Bundle:
    """Gather a result's record, exhibits and LaTeX for writing."""
    fits = [result] if isinstance(result, Fit) else result
    if isinstance(fits, list | tuple) and fits and all(isinstance(one, Fit) for one in fits):
        return Bundle("fit", fits_record(fits), fit_exhibits(fits))
    kind = _KINDS.get(full_name(type(result)))
    if not isinstance(result, Tabular) or kind is None:
        raise InputError(f"A {type(result).__name__} is not a result that can be saved.")
    latex = cast("Derivation", result).latex() if kind == "derivation" else ""
    return Bundle(kind, record(result), exhibits(result), latex)


@eager()
def save(result: Tabular | Sequence[Fit], folder: str | Path) -> None:
    """Write a result as JSON, CSV, PNG and PDF files named after its kind.

    Args:
        result: A result, or a list of fits of one problem.
        folder: Where to write. Earlier files of the same kind are replaced, and no others.
    """
    write_results([bundled(result)], Path(folder))
