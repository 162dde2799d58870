"""The report as one page that works offline."""

import base64
import functools
import itertools
import re
from collections.abc import Iterable
from pathlib import Path

import jinja2
import latex2mathml.converter
from markupsafe import Markup, escape

from hbvjax.expressions.printing.latex import LINE, lines_of
from hbvjax.expressions.printing.latex_names import with_text_replaced
from hbvjax.expressions.printing.prose import Math
from hbvjax.reporting.exhibit import MOST_ROWS, Exhibit
from hbvjax.reporting.section import ReportDocument

from .cells import TypesetTable, typeset_table


@functools.lru_cache(maxsize=4096)
def _mathml(latex: str, display: str = "inline") -> Markup:
    """Convert LaTeX to MathML. A user's text bypasses the converter, which lets markup through."""
    texts: list[str] = []

    def hold(text: str) -> str:
        texts.append(escape(text))
        return f"HELD{len(texts) - 1}"

    converted = latex2mathml.converter.convert(with_text_replaced(latex, hold), display=display)
    converted = converted.replace(' xmlns="http://www.w3.org/1998/Math/MathML"', "")
    return Markup(re.sub(r"<mtext>HELD(\d+)<", lambda m: f"<mtext>{texts[int(m[1])]}<", converted))


def _word_mathml(latex: str, display: str = "inline") -> Markup:
    """Convert LaTeX to MathML for Word, with lone signs and words set as text."""
    as_text = re.sub(r"\^\{([*+]+)\}", r"^{\\text{\1}}", latex)
    return _mathml(re.sub(r"\\mathrm\{(\w\w+)\}", r"\\text{\1}", as_text), display)


def _shares(table: TypesetTable) -> list[int]:
    """Return each column's width in per cent of the page, which Word would otherwise make equal."""
    widths = [min(width, 50) + 5 for width in table.widths]
    return [100 * width // max(sum(widths), 75) for width in widths]


def page(document: ReportDocument, folder: Path, for_word: bool = False) -> str:
    """Write the report as HTML, with the figures that are in `folder`.

    `for_word` leaves out folded tables and wrapped equations, which Word lacks.
    """

    def image(exhibit: Exhibit) -> str:
        png = (folder / f"{exhibit.name}.png").read_bytes()
        return f"data:image/png;base64,{base64.b64encode(png).decode()}"

    def prose(runs: Iterable[str]) -> Markup:
        return Markup().join(mathml(run) if isinstance(run, Math) else run for run in runs)

    mathml = _word_mathml if for_word else _mathml
    figures, tables = itertools.count(1), itertools.count(1)
    helpers = {
        "image": image,
        "mathml": mathml,
        "prose": prose,
        "kind": lambda block: type(block).__name__,
        "printed": lambda table: typeset_table(table, document.names),
        "lines_of": lambda display: lines_of(display, 0.85 * LINE - display.left.width),
        "shares": _shares,
        "next_figure": lambda: next(figures),
        "next_table": lambda: next(tables),
        "most_rows": MOST_ROWS,
    }
    loader = jinja2.PackageLoader(str(__package__), ".")
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    return templates.get_template("page.html", globals=helpers).render(
        document=document, for_word=for_word
    )
