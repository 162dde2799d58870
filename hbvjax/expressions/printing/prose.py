"""Sentences in which the names of a model are typeset as symbols."""

import re
from collections.abc import Iterable, Mapping

from .latex import number_latex
from .latex_names import name_latex, text_latex

_PIECE = re.compile(
    r"(?<![\w.])(?P<number>-?[0-9]+(?:\.[0-9]+)?e[-+]?[0-9]+)(?!\w)"
    r"|(?P<relation><=|>=)|(?<![^\s(])(?P<minus>-)(?=[0-9])|(?<!\w')(?P<word>\w+)"
)
_QUOTED = re.compile(r"(?<![\w'])['`]([^'`]+)['`](?!\w)")
_OURS = {"R0": "R_{0}", "r0": "R_{0}", "R\u2080": "R_{0}"}
_RELATIONS = {"<=": r"\leq", ">=": r"\geq"}


class Math(str):
    """LaTeX among text."""


def _symbol(match: re.Match[str], names: Mapping[str, str]) -> str | None:
    word, text = match["word"], match.string
    latex = names.get(word) or _OURS.get(word)
    is_a_word = word.isalpha() and name_latex(word).startswith((r"\mathrm", r"\text"))
    # A name such as `total` may well be meant as the word, whatever its symbol is.
    if latex is None or (is_a_word and (len(word) > 3 or latex == name_latex(word))):
        return None
    before, after = text[: match.start()].rstrip(), text[match.end() :]
    is_opening = not before or before.endswith((".", ":"))
    is_article = word == "a" or (word == "A" and is_opening)
    return None if is_article and re.match(r" (?!(and|is|or|from|to|has)\b)[\w[]", after) else latex


def runs(text: str, names: Mapping[str, str]) -> list[str]:
    """Split a sentence into plain text and `Math`. `names` has the LaTeX of each name."""
    text = _QUOTED.sub("\u2018\\1\u2019", text)
    found, done = list[str](), 0
    for match in _PIECE.finditer(text):
        if match["word"]:
            latex = _symbol(match, names)
        else:
            latex = _RELATIONS.get(match[0]) or number_latex(match[0])
        if latex:
            found += [text[done : match.start()], Math(latex)]
            done = match.end()
    return [run for run in (*found, text[done:]) if run]


def runs_latex(pieces: Iterable[str]) -> str:
    return "".join(f"${one}$" if isinstance(one, Math) else text_latex(one) for one in pieces)


def prose_latex(text: str, names: Mapping[str, str]) -> str:
    return runs_latex(runs(text, names))
