"""Labels for figures, in which names become symbols and a user's text stays text."""

import contextlib
import contextvars
import re
from collections.abc import Iterator, Mapping

from hbvjax.expressions.printing.latex_names import name_latex, with_text_replaced
from hbvjax.expressions.printing.prose import Math, runs
from hbvjax.fitting.settings.assignment import stem_of
from hbvjax.model.groups import Groups
from hbvjax.model.model import Model
from hbvjax.model.stated import symbols_of

_SYMBOLS: contextvars.ContextVar[Mapping[str, str]] = contextvars.ContextVar("symbols")


class Label(str):
    """Text that is ready for matplotlib, and is not escaped again."""


def escaped(text: str) -> Label:
    """Escape a user's text, so that matplotlib does not read it as mathematics."""
    return text if isinstance(text, Label) else Label(str(text).replace("$", r"\$"))


def mathtext(latex: str) -> Label:
    """Turn LaTeX into a label, escaping the user's text inside it."""
    inside = with_text_replaced(latex, lambda text: re.sub(r"[\\{}$]", r"\\\g<0>", text))
    return Label(f"${inside}$")


@contextlib.contextmanager
def symbols(model: Model) -> Iterator[None]:
    """Make the figures in a `with` block use the model's own `symbol` for each parameter.

    Args:
        model: The model. Otherwise a result that does not hold one goes by the names' spelling.
    """
    token = _SYMBOLS.set(symbols_of(model))
    try:
        yield
    finally:
        _SYMBOLS.reset(token)


def symbol_label(name: str, model: Model | None = None) -> Label:
    """Return the label of a name: its mathematical symbol, or the word itself."""
    if (stem := stem_of(name)) not in ("", name):
        return Label(f"{symbol_label(stem, model)}, {escaped(name[len(stem) + 1 : -1])}")
    known = symbols_of(model) if model else _SYMBOLS.get({})
    latex = known.get(name) or name_latex("R0" if name == "r0" else name)
    is_a_word = latex.startswith(r"\text") or re.fullmatch(r"\\mathrm\{\w+\}", latex)
    return escaped(name) if is_a_word and latex == name_latex(name) else mathtext(latex)


def total_label(name: str, groups: Groups, model: Model | None = None) -> Label:
    return Label(symbol_label(name, model) + (", all groups" if name in groups.stems else ""))


def typeset(text: str, model: Model | None = None) -> Label:
    """Return a label in which the model's names are set as symbols."""
    pieces = runs(text, symbols_of(model) if model else _SYMBOLS.get({}))
    return Label(
        "".join(mathtext(one) if isinstance(one, Math) else escaped(one) for one in pieces)
    )
