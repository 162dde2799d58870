"""The report: one page that works offline, and the files for a paper beside it."""

import base64
import functools
import html
import importlib.resources
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import jax
import jinja2
import latex2mathml.converter
from markupsafe import Markup

from hbvjax.common.notices import ModelWarning, Notice, notices_among, warn, warning_keys
from hbvjax.common.results import frame
from hbvjax.expressions.typeset import latex_text, text_latex
from hbvjax.files.results.records import Json, record, versions
from hbvjax.files.results.saved_fit import fits_record, model_document
from hbvjax.files.results.writing import require_folder, staged
from hbvjax.fitting.result import Fit
from hbvjax.model.model import Model
from hbvjax.model.symbolic import align_rows

from .exhibits import Exhibit
from .export import write_exhibit, write_record
from .sections import Chapters, Section
from .tables import table_latex
from .text import cells

_MOST_ROWS = 120
_MOST_PRINTED_ROWS = 40
_TEXT = re.compile(r"\\text\{((?:\\[{}]|[^{}]|\{[^{}]*\})*)\}")
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath,booktabs,graphicx}
\allowdisplaybreaks
\begin{document}"""


def _mathml(latex: str) -> Markup:
    """A user's text never meets the converter, which would pass markup through."""
    texts: list[str] = []

    def hold(match: re.Match[str]) -> str:
        texts.append(html.escape(latex_text(match[1])))
        return rf"\text{{HELD{len(texts) - 1}}}"

    converted = latex2mathml.converter.convert(_TEXT.sub(hold, latex))
    converted = converted.replace(' xmlns="http://www.w3.org/1998/Math/MathML"', "")
    return Markup(re.sub(r"<mtext>HELD(\d+)<", lambda m: f"<mtext>{texts[int(m[1])]}<", converted))


def _page(model: Model, sections: list[Section], folder: Path) -> str:
    def image(exhibit: Exhibit) -> tuple[str, int]:
        png = (folder / f"{exhibit.name}.png").read_bytes()
        width = int.from_bytes(png[16:20]) * 2 // 3
        return f"data:image/png;base64,{base64.b64encode(png).decode()}", width

    template = importlib.resources.files(__package__).joinpath("page.html").read_text("utf-8")
    helpers = {"image": image, "mathml": _mathml, "cells": cells, "most_rows": _MOST_ROWS}
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(template, helpers)
    return page.render(title=model.name, reference=model.reference.rstrip("."), sections=sections)


def _write_section(section: Section, folder: Path) -> list[str]:
    """Write the section's files, and return the lines of LaTeX that include them."""
    lines = [rf"\section{{{text_latex(section.title)}}}"]
    lines += [text_latex(paragraph) + "\n" for paragraph in [*section.text, *section.cautions]]
    if section.formulae:
        name = section.formulae_file
        body = " \\\\\n".join(align_rows(section.formulae))
        (folder / f"{name}.tex").write_text(
            f"\\begin{{align*}}\n{body}\n\\end{{align*}}\n", "utf-8"
        )
        lines.append(rf"\input{{{name}.tex}}")
    for exhibit in section.exhibits:
        write_exhibit(exhibit, folder / exhibit.name)
        lines.append(rf"\medskip\noindent {text_latex(exhibit.caption)}\par\nopagebreak")
        if exhibit.panels:
            size = r"width=0.75\linewidth,height=0.8\textheight,keepaspectratio"
            lines.append(rf"\includegraphics[{size}]{{{exhibit.name}.pdf}}\par")
        if exhibit.table is not None:
            (folder / f"{exhibit.name}.tex").write_text(table_latex(exhibit.table), "utf-8")
            if len(exhibit.table) <= _MOST_PRINTED_ROWS:
                lines.append(rf"{{\small\input{{{exhibit.name}.tex}}}}\par")
    return lines


def _settings_section(settings: Mapping[str, Json]) -> Section:
    rows = [
        (name, str(value))
        for name, value in {**settings, **versions()}.items()
        if value is not None
    ]
    caption = "Settings and versions. report.json holds these, the model and its values."
    table = frame(rows, columns=["setting", "value"])
    return Section("To repeat this run", exhibits=[Exhibit("settings", caption, table)])


def write_report(
    chapters: Chapters,
    folder: Path,
    settings: Mapping[str, Json],
    progress: Callable[[str, float], None] | None,
    inputs: Iterable[Path] = (),
) -> Path:
    """`settings` are those that the report lists as needed to repeat it."""
    require_folder(folder)
    model = chapters.model
    fit_is_reused = chapters.fitted is not None
    sections = []
    said: list[Notice] = []
    for done, (title, write) in enumerate(chapters.in_order().items()):
        if progress:
            progress(title, done / len(chapters.in_order()))
        section = Section(title)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ModelWarning)
            section.attempt("Does not apply", functools.partial(write, section))
        raised = notices_among(caught)
        section.cautions = [n for n in dict.fromkeys(section.cautions + raised) if n not in said]
        said += section.cautions
        sections.append(section)
    settings = {**settings, "device": f"{jax.device_count()} x {jax.default_backend()}"}
    sections.append(_settings_section(settings))
    if jax.process_index() == 0:
        with staged(folder, inputs) as scratch:
            lines = [line for section in sections for line in _write_section(section, scratch)]
            heading = rf"\noindent{{\LARGE {text_latex(model.name)}}}"
            tex = "\n".join([_PREAMBLE, heading, *lines, r"\end{document}", ""])
            (scratch / "report.tex").write_text(tex, "utf-8")
            (scratch / "report.html").write_text(_page(model, sections, scratch), "utf-8")
            content = {"settings": settings, "model": model_document(model), **warning_keys(said)}
            write_record("report", record(content), scratch)
            if chapters.fitted and not fit_is_reused:
                write_record("fit", fits_record([chapters.fitted]), scratch)
    warn(said)
    return folder / "report.html"


def report(
    model: Model,
    folder: str | Path,
    *,
    fit: Fit | None = None,
    at: float | None = None,
    seed: int = 0,
    solver: str = "auto",
    progress: Callable[[str, float], None] | None = None,
) -> Path:
    """Write `report.html` and the files behind it, and return its path.

    Args:
        model: The model.
        folder: Where to write.
        fit: A fit to reuse. By default the model's own problem is fitted, if it has one.
        at: Hold a model that changes in time at this time, for the analysis of its equilibria.
        seed: For everything that is sampled.
        solver: That of the simulation, as for `simulate`.
        progress: Called with each section's title and the share done.
    """
    chapters = Chapters(model, at, fit, seed, solver)
    return write_report(
        chapters, Path(folder), {"seed": seed, "at": at, "solver": solver}, progress
    )
