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
from hbvjax.reporting.section import Document

from .cells import Printed, printed


@functools.lru_cache(maxsize=4096)
def _mathml(latex: str, display: str = "inline") -> Markup:
    """A user's text never meets the converter, which would pass markup through."""
    texts: list[str] = []

    def hold(text: str) -> str:
        texts.append(escape(text))
        return f"HELD{len(texts) - 1}"

    converted = latex2mathml.converter.convert(with_text_replaced(latex, hold), display=display)
    converted = converted.replace(' xmlns="http://www.w3.org/1998/Math/MathML"', "")
    return Markup(re.sub(r"<mtext>HELD(\d+)<", lambda m: f"<mtext>{texts[int(m[1])]}<", converted))


def _word_mathml(latex: str, display: str = "inline") -> Markup:
    """A lone sign, as in S*, is an error to some word processors, and words would be spaced out."""
    as_text = re.sub(r"\^\{([*+]+)\}", r"^{\\text{\1}}", latex)
    return _mathml(re.sub(r"\\mathrm\{(\w\w+)\}", r"\\text{\1}", as_text), display)


def _shares(table: Printed) -> list[int]:
    """Of the width of a page, in per cent. Word would otherwise make all columns alike."""
    widths = [min(width, 50) + 5 for width in table.widths]
    return [100 * width // max(sum(widths), 75) for width in widths]


def page(document: Document, folder: Path, for_word: bool = False) -> str:
    """The figures are read from `folder`. Word cannot fold a table or wrap an equation."""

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
        "printed": lambda table: printed(table, document.names),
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
