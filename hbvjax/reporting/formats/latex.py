"""The report as LaTeX. Each table and passage of algebra is a file that a paper can include."""

from collections.abc import Iterator
from pathlib import Path

from hbvjax.expressions.printing.latex import aligned
from hbvjax.expressions.printing.latex_names import text_latex
from hbvjax.expressions.printing.prose import runs_latex
from hbvjax.reporting.exhibit import Exhibit
from hbvjax.reporting.section import Block, Equations, Paragraph, Passage, ReportDocument

from .cells import TypesetTable, typeset_table, width_of

_LETTERS_IN_A_LINE = 108
_LONG_TEXT = 28
_LINES_ON_A_PAGE = 50
_TEXT_WIDTH = 6.7  # inches
_SCALE = 0.75  # of a figure, which brings its type to the size of a caption's
_PREAMBLE = r"""\documentclass[a4paper]{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath,booktabs,float,graphicx}
\usepackage[font=small,labelfont=bf]{caption}
\allowdisplaybreaks
\raggedbottom
\setlength{\parindent}{0pt}
\setlength{\parskip}{4pt}
\setlength{\emergencystretch}{3em}
% A table that is wider than the text is scaled down to it.
\newcommand{\fitted}[1]{\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{#1}}
\begin{document}"""


def _wrapped(table: TypesetTable) -> dict[int, int]:
    """Return the width in letters of each column that must wrap."""
    needed = table.widths
    long = [i for i, width in enumerate(needed) if width > _LONG_TEXT]
    room = _LETTERS_IN_A_LINE - sum(w for w in needed if w <= _LONG_TEXT) - 3 * len(needed)
    total = sum(needed[i] for i in long)
    return {i: max(room * needed[i] // total, 20) for i in long if total > room}


def tabular(table: TypesetTable) -> str:
    """Write a table as a LaTeX tabular, which needs only the package booktabs."""
    wrapped = _wrapped(table)
    columns = "".join(
        rf"p{{{wrapped[i] / _LETTERS_IN_A_LINE:.2f}\linewidth}}"
        if i in wrapped
        else "lr"[is_number]
        for i, is_number in enumerate(table.numeric)
    )

    def line(row: list[list[str]]) -> str:
        cells = (
            rf"\raggedright {runs_latex(cell)}" if i in wrapped else runs_latex(cell)
            for i, cell in enumerate(row)
        )
        return " & ".join(cells) + (r" \tabularnewline" if wrapped else r" \\")

    rules = [r"\toprule", line(table.header), r"\midrule", *map(line, table.rows), r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *rules, r"\end{tabular}", ""])


def _pages_of(table: TypesetTable) -> list[TypesetTable]:
    """Split a long table into pages."""
    wrapped = _wrapped(table)
    pages, used = [table._replace(rows=[])], 0
    for row in table.rows:
        height = max((1 + width_of(row[i]) // room for i, room in wrapped.items()), default=1)
        if used and used + height > _LINES_ON_A_PAGE:
            pages, used = [*pages, table._replace(rows=[])], 0
        pages[-1].rows.append(row)
        used += height
    return pages


class _LatexWriter:
    def __init__(self, document: ReportDocument, folder: Path):
        self._document, self._folder = document, folder
        self._appendices: list[str] = []

    def _write(self, name: str, text: str) -> str:
        """Write a file, and return the line that includes it."""
        (self._folder / f"{name}.tex").write_text(text, "utf-8")
        return rf"\input{{{name}.tex}}"

    def _text(self, text: str) -> str:
        return runs_latex(self._document.typeset(text))

    def _figure(self, exhibit: Exhibit) -> str:
        if exhibit.tikz:
            self._write(exhibit.name, exhibit.tikz)
        share = min(exhibit.inches[0] * (1.0 if exhibit.tikz else _SCALE) / _TEXT_WIDTH, 1.0)
        size = rf"width={share:.2f}\linewidth,height=0.85\textheight,keepaspectratio"
        picture = rf"\includegraphics[{size}]{{{exhibit.name}.pdf}}"
        caption = rf"\caption{{{self._text(exhibit.caption)}}}"
        return "\n".join([r"\begin{figure}[H]\centering", picture, caption, r"\end{figure}"])

    def _tables(self, exhibit: Exhibit) -> Iterator[str]:
        table = typeset_table(exhibit.printed_table, self._document.names)
        included = self._write(exhibit.name, tabular(table))
        if not exhibit.printed_caption:
            return
        pages = _pages_of(table)
        for number, page in enumerate(pages):
            caption = rf"\caption{{{self._text(exhibit.printed_caption)}}}"
            yield r"\begin{table}[H]\centering\small"
            yield r"\ContinuedFloat\caption{Continued.}" if number else caption
            yield rf"\fitted{{{included if len(pages) == 1 else tabular(page)}}}"
            yield r"\end{table}"

    def _lines(self, block: Block) -> Iterator[str]:
        match block:
            case Paragraph(runs):
                yield "\n" + runs_latex(runs)
            case Equations(displays):
                yield aligned(displays, "align*")
            case Passage(name, title, blocks):
                if title:
                    yield rf"\subsection*{{{text_latex(title)}}}"
                body = "\n".join(line for one in blocks for line in self._lines(one))
                included = self._write(name, body.lstrip() + "\n")
                if title and block.is_long:
                    yield f"The formulae are in Appendix {chr(ord('A') + len(self._appendices))}."
                    self._appendices.append(rf"\section{{{text_latex(title)}}}{included}")
                else:
                    yield included
            case Exhibit():
                if block.panels:
                    yield self._figure(block)
                if block.table is not None:
                    yield from self._tables(block)

    def lines(self) -> Iterator[str]:
        document = self._document
        yield _PREAMBLE
        yield rf"\begin{{center}}{{\LARGE {text_latex(document.title)}\par}}"
        yield rf"\medskip {text_latex(document.reference)}\end{{center}}"
        if document.findings:
            yield r"\section*{Findings}\begin{itemize}\setlength{\itemsep}{0pt}"
            yield from (rf"\item {runs_latex(one.runs)}" for one in document.findings)
            yield r"\end{itemize}"
        for section in document.sections:
            yield "\n" + rf"\section{{{text_latex(section.title)}}}"
            for block in section.blocks:
                yield from self._lines(block)
            yield from (
                "\n" + rf"\textbf{{Caution.}} {self._text(one)}" for one in section.cautions
            )
        yield from (r"\appendix", *self._appendices, r"\end{document}")


def write_latex(document: ReportDocument, folder: Path) -> None:
    text = "\n".join(_LatexWriter(document, folder).lines())
    (folder / "report.tex").write_text(text + "\n", "utf-8")
