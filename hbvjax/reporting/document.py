"""The report: one page that works offline, and the files for a paper beside it."""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import jax

from hbvjax.analysis.sections import OF_REPORT, Sections
from hbvjax.common.notices import ModelWarning, Notice, notices_among, warn, warning_keys
from hbvjax.common.results import frame
from hbvjax.files.results.records import Json, record, versions
from hbvjax.files.results.saved_fit import fits_record, model_document
from hbvjax.files.results.writing import require_folder, staged
from hbvjax.fitting.assessment.result import Fit
from hbvjax.model.model import Model
from hbvjax.plot.labels import symbols
from hbvjax.runtime.eager import eager
from hbvjax.runtime.progress import with_bar
from hbvjax.solve.options import Solver, as_record

from .chapters import chance, control, decision, estimation, statement, thresholds
from .exhibit import Exhibit
from .export import write_exhibit, write_figure, write_record
from .formats.html import page
from .formats.latex import write_latex
from .formats.word import writing_word
from .section import DOES_NOT_APPLY, ReportDocument, Section
from .study import Study

# In the order in which these papers have them.
_CHAPTERS: dict[str, Callable[[Study, Section], None]] = {
    "Flow diagram": statement.diagram,
    "Equations": statement.equations,
    "Parameters": statement.parameters,
    "Model checks": statement.checks,
    "Basic reproduction number": thresholds.reproduction,
    "Equilibria and stability": thresholds.equilibria,
    "Sensitivity": thresholds.sensitivity,
    "Bifurcation": thresholds.bifurcations,
    "Chance": chance.chance,
    "Fit and uncertainty": estimation.fit,
    "Optimal control and cost-effectiveness": control.control,
    "Scenarios, costs and targets": decision.decision,
}


def _sections(
    study: Study, progress: Callable[[str, float], None] | None
) -> tuple[list[Section], list[Notice]]:
    """Write each chapter, and return the sections and every warning.

    A warning is printed in the first section that raised it, unless it repeats a reason given.
    """
    sections: list[Section] = []
    raised: dict[Notice, None] = {}
    reasons: dict[str, str] = {}
    for title, write in _CHAPTERS.items():
        if progress:
            progress(title, len(sections) / len(_CHAPTERS))
        section = Section(title, study.names, reasons=reasons)
        with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught:
            section.attempt(DOES_NOT_APPLY, functools.partial(write, study, section))
        new = dict.fromkeys(n for n in section.cautions + notices_among(caught) if n not in raised)
        section.cautions = [one for one in new if not one.endswith(tuple(reasons))]
        raised |= new
        sections.append(section)
    return sections, list(raised | dict.fromkeys(study.sections.warnings))


def _closing_section(settings: Mapping[str, Json], sections: list[Section]) -> Section:
    given = {**settings, **versions()}
    rows = [(name, str(value)) for name, value in given.items() if value not in (None, [], ())]
    caption = "Settings and versions. report.json holds these, the model and its values."
    section = Section("To repeat this run", {})
    section.add(Exhibit("settings", caption, frame(rows, columns=["setting", "value"])))
    if cautioned := [str(number) for number, one in enumerate(sections, start=1) if one.cautions]:
        section.find(
            f"Read the cautions in section{'s' * (len(cautioned) > 1)} {', '.join(cautioned)}."
        )
    return section


def _write_formats(document: ReportDocument, folder: Path) -> list[Notice]:
    blocks = (block for section in document.sections for block in section.blocks)
    stems = [(one, folder / one.name) for one in blocks if isinstance(one, Exhibit)]
    figures = {stem: write_exhibit(one, stem, ["png"]) for one, stem in stems}
    with writing_word(document, folder) as failures:  # another process, which needs the PNGs
        for stem, figure in figures.items():
            if figure:
                write_figure(figure, stem.with_suffix(".pdf"))
        write_latex(document, folder)
        (folder / "report.html").write_text(page(document, folder), "utf-8")
    return failures


def write_report(
    study: Study,
    folder: Path,
    settings: Mapping[str, Json],
    progress: Callable[[str, float], None] | None,
    inputs: Iterable[Path] = (),
) -> Path:
    """Write every format of a report. `settings` are listed in it as needed to repeat it."""
    require_folder(folder)
    stated = study.model
    if settings["estimates"]:
        study.move_to_estimates()
    study.prepare_fit()
    sections, said = _sections(study, progress)
    settings = {**settings, "device": f"{jax.device_count()} x {jax.default_backend()}"}
    sections.append(_closing_section(settings, sections))
    reference = stated.reference and f"{stated.reference.rstrip('.')}."
    if jax.process_index() == 0:
        with staged(folder, inputs) as scratch, symbols(stated):
            said += _write_formats(
                ReportDocument(stated.name, reference, study.names, sections), scratch
            )
            content = {"settings": settings, "model": model_document(stated), **warning_keys(said)}
            write_record("report", record(content), scratch)
            if study.fitted and not study.is_fit_reused:
                write_record("fit", fits_record([study.fitted]), scratch)
    warn(said)
    return folder / "report.html"


@eager()
@with_bar("Report")
def report(
    model: Model,
    folder: str | Path,
    *,
    fit: Fit | None = None,
    estimates: bool = False,
    at: float | None = None,
    seed: int = 0,
    solver: Solver = "auto",
    progress: Callable[[str, float], None] | None = None,
    skip: Iterable[str] = (),
    only: Iterable[str] | None = None,
    seconds: float | None = None,
) -> Path:
    """Write `report.html` and the files behind it, and return its path.

    Beside it are `report.tex` and, if the `word` extra is installed, `report.docx`.

    Args:
        model: The model.
        folder: Where to write.
        fit: A fit to reuse. By default the model's own problem is fitted, if it has one.
        estimates: Put every section at the fit's estimates, and not at the stated values.
        at: Hold a model that changes in time at this time, for the analysis of its equilibria.
        seed: For everything that is sampled.
        solver: That of the simulation, as for `simulate`.
        progress: Called with each section's title and the share done.
        skip: Costly sections to leave out: those of `analyse`, and "formulae", "stability",
            "trajectories", "prcc", "bifurcation", "fit", "intervals", "control" or "decision".
        only: The sections to keep, in place of all.
        seconds: The time limit of each section, without compilation. By default 30 to 900.
    """
    study = Study(model, at, fit, seed, solver, Sections(OF_REPORT, skip, only, seconds))
    settings = record({"seed": seed, "at": at, **as_record(solver), "estimates": estimates})
    return write_report(study, Path(folder), settings, progress)
