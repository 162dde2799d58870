"""Names and text as LaTeX. Whatever a user wrote stays text."""

import re
import unicodedata
from collections.abc import Callable

_GREEK_NAMES = """
    alpha beta gamma delta epsilon varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
    tau upsilon phi varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega
"""
_GREEK = set(_GREEK_NAMES.split())
_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"}
_ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_ESCAPES |= {"[": "{[}", "]": "{]}", "*": "{*}"}  # a line break before these would read them
_PUNCTUATION = "\u2013\u2014\u2018\u2019\u201c\u201d\u00b1"
_TEXT = re.compile(r"\\text\{((?:\\[{}]|[^{}]|\{[^{}]*\})*)\}")
# Letters of the Latin blocks that LaTeX's default encoding has no glyph for.
_UNSET = "\u00d0\u00de\u00f0\u00fe\u0104\u0105\u0118\u0119\u012e\u012f\u0172\u0173"


def greek_name(character: str) -> str | None:
    found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    name = found[2].lower().replace("lamda", "lambda") if found else ""
    name = name.capitalize() if found and found[1] == "CAPITAL" else name
    return name if name in _GREEK else None


_LETTERS = {greek_name(chr(code)): chr(code) for code in range(0x391, 0x3CA)}


def text_latex(text: str) -> str:
    """Escape text for LaTeX. A character that pdfLaTeX cannot set is shown by its code point."""

    def one(character: str) -> str:
        if character.isspace():
            return " "
        if " " < character < "\x7f":
            return _ESCAPES.get(character, character)
        if character in _PUNCTUATION:
            return character
        if "\u2080" <= character <= "\u2089":
            return rf"\textsubscript{{{ord(character) - 0x2080}}}"
        if greek := greek_name(character):
            return rf"\ensuremath{{\{greek}}}"
        accented = "\u00c0" <= character <= "\u017e" and unicodedata.decomposition(character)
        if accented and accented[0] != "<" and character not in _UNSET:
            return character
        return f"(U+{ord(character):04X})"

    return re.sub("-(?=-)", "-{}", "".join(map(one, text)))  # two hyphens would make a dash


def _latex_text(latex: str) -> str:
    """Undo `text_latex`."""
    latex = re.sub(r"\(U\+([0-9A-F]{4,5})\)", lambda m: chr(int(m[1], 16)), latex)
    latex = re.sub(r"\\ensuremath\{\\(\w+)\}", lambda m: _LETTERS.get(m[1], m[1]), latex)
    originals = {escape: character for character, escape in _ESCAPES.items()} | {"-{}": "-"}
    return re.sub("|".join(map(re.escape, originals)), lambda m: originals[m.group()], latex)


def with_text_replaced(latex: str, replacement: Callable[[str], str]) -> str:
    """Pass the unescaped contents of each text command in a formula to `replacement`."""
    return _TEXT.sub(lambda match: rf"\text{{{replacement(_latex_text(match[1]))}}}", latex)


def _word(word: str) -> str:
    word = "lambda" if word == "lam" else word  # as Python obliges a class to spell it
    if word in _GREEK or (len(word) == 1 and greek_name(word)):
        return f"\\{greek_name(word) if len(word) == 1 else word} "
    if re.fullmatch(r"[A-Za-z]|[0-9]+", word):
        return word
    if re.fullmatch(r"[A-Za-z0-9]+", word):
        return rf"\mathrm{{{word}}}"
    return rf"\text{{{text_latex(word)}}}"


def name_latex(name: str) -> str:
    """Typeset a name as mathematics: `beta1` gets a Greek letter and a subscript."""
    if entry := re.fullmatch(r"(\w+)\[([0-9]+(?:,[0-9]+)*)\]", name):
        return f"{{{name_latex(entry[1]).strip()}}}_{{{entry[2]}}}"
    parts = re.fullmatch(r"([^\W\d_]+)(?:_?([0-9]+)|_([^\W_]{1,4}))", name)
    is_two_words = parts and parts[3] and len(parts[1]) > 4 and parts[1] not in _GREEK
    if not parts or is_two_words:
        return _word(name)
    return f"{_word(parts[1]).strip()}_{{{_word(parts[2] or parts[3]).strip()}}}"
