"""Text as tokens, with the many ways of typing one symbol brought to a single spelling."""

import re
import unicodedata
from typing import NamedTuple

from hbvjax.common.errors import InputError

_SPELLINGS = {
    **dict.fromkeys("\u2212\u2013\u2010\u2011", "-"),
    **dict.fromkeys("\u00b7\u00d7\u22c5\u2217\u2219", "*"),
    **dict.fromkeys("\u00f7\u2215", "/"),
    **{"**": "^", "\u2264": "<=", "\u2265": ">=", "\u2260": "!="},
    **{"[": "(", "]": ")", "{": "(", "}": ")"},
}

_RAISED = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"

NAME = re.compile(rf"[^\W\d{_RAISED}][^\W{_RAISED}]*(?:(?<=_)\{{\w+\}})?")

# The left side of an equation: dS/dt, dS(t)/dt, S' or S'(t).
DERIVATIVE = re.compile(
    rf"d ?({NAME.pattern})(?:\(t\))? ?/ ?dt|({NAME.pattern})['\u2032\u2019](?:\(t\))?"
)

_TOKEN = re.compile(
    r"(?P<space>[\s\u200b\ufeff]+)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+\u2212]?[0-9]+)?)"
    rf"|(?P<raised>\u207b?[{_RAISED}]+)|(?P<name>{NAME.pattern})|(?P<symbol>\*\*|[<>=!]=|.)"
)


class Token(NamedTuple):
    kind: str
    text: str
    place: int
    braced: bool = False  # a subscript as LaTeX has it


def canonical(name: str) -> str:
    """Normalise look-alike spellings of a name: the micro sign and mu, a subscript and a digit."""
    return re.sub(r"_\{(\w+)\}", r"_\1", unicodedata.normalize("NFKC", name))


def pointing(text: str, place: int, message: str) -> InputError:
    """Make an error that shows the expression with a caret under the place."""
    first = max(0, place - 50)
    shown = re.sub(r"\s", " ", text[first : place + 30])
    return InputError(f"{message}\n    {shown}\n    {' ' * (place - first)}^ character {place + 1}")


def tokenise(text: str) -> list[Token]:
    found = []
    for match in _TOKEN.finditer(text):
        kind, word, place = str(match.lastgroup), match.group(), match.start()
        if kind == "raised":
            found += [Token("symbol", "^", place), Token("number", canonical(word), place)]
        elif kind != "space":
            found.append(Token(kind, _SPELLINGS.get(word, canonical(word)), place, "_{" in word))
    return [*found, Token("end", "", len(text))]
