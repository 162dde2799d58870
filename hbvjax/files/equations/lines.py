"""Splitting a text file of equations into statements, without its comments."""

import enum
import re
from collections.abc import Iterator
from typing import NamedTuple


class Dialect(enum.Enum):
    """Whose conventions decide what could be read in two ways, such as a semicolon."""

    PLAIN = ".txt"
    XPP = ".ode"
    MADONNA = ".mmd"
    ODIN = ".r"


class Line(NamedTuple):
    """One statement, with the number of the line on which it begins and the comment after it."""

    number: int
    text: str
    comment: str = ""


_SIGNS = {
    Dialect.ODIN: r"\bderiv\s*\(\w+\)\s*(<-|=)",
    Dialect.MADONNA: (
        r"(?ims)^\s*(method\s+\w+\s*$|stoptime\s*=)|\A(?=.*d\s*/\s*dt\s*\().*^\s*init\b"
    ),
    Dialect.XPP: r"(?im)^\s*(par(am)?s?\s+\w+\s*=|@|done\s*$)",
}
_COMMENTS = {
    Dialect.PLAIN: r"#|//|^\s*%|(?<=[\s;])%(?=\s*[^\s\d%])|^\s*[-=_*]{3,}\s*$",
    Dialect.XPP: r'#(?!include)|^\s*"',
    Dialect.MADONNA: ";",
    Dialect.ODIN: "#",
}
_GOES_ON = re.compile(r"([-+*/^(=&|\u2212]|<-|\b(then|else))$", re.IGNORECASE)
_CARRIES_ON = re.compile(r"[-+*/^)\u2212]|(then|else)\b", re.IGNORECASE)
_ODIN_CALL = re.compile(r"\bodin\s*\(\s*\{")


def dialect_of(suffix: str, text: str) -> Dialect:
    if (stated := Dialect(suffix.lower())) is not Dialect.PLAIN:
        return stated
    return next((one for one, sign in _SIGNS.items() if re.search(sign, text)), stated)


def _blanked(match: re.Match[str]) -> str:
    return " " + "\n" * match[0].count("\n")


def odin_block(text: str) -> tuple[str, bool]:
    """Take the model out of a call of odin, keeping its lines' numbers, and say if more is left."""
    code = re.sub("#.*", lambda comment: " " * len(comment[0]), text)
    if not (call := _ODIN_CALL.search(code)):
        return text, False
    depth, end = 1, len(text)
    for brace in re.finditer("[{}]", code[call.end() :]):
        if not (depth := depth + (1 if brace[0] == "{" else -1)):
            end = call.end() + brace.start()
            break
    has_more = bool(code[end:].partition("\n")[2].strip())
    return "\n" * text.count("\n", 0, call.end()) + text[call.end() : end], has_more


def split_outside_brackets(text: str, signs: str) -> list[str]:
    parts, depth, first = [], 0, 0
    for place, sign in enumerate(text):
        depth += (sign in "([{") - (sign in ")]}")
        if sign in signs and depth <= 0:
            parts.append(text[first:place])
            first = place + 1
    return [part.strip() for part in (*parts, text[first:]) if part.strip()]


def _joined(text: str, dialect: Dialect) -> list[Line]:
    """Join each statement that runs over several lines."""
    found: list[Line] = []
    is_open = was_blank = False
    for number, line in enumerate(text.split("\n"), start=1):
        code, *comment = re.split(_COMMENTS[dialect], line, maxsplit=1)
        code = " ".join(code.split())
        bare = re.sub(r"\s*(\\|\.\.\.)$", "", code)
        is_apart, was_blank = was_blank, not line.strip() or (was_blank and not code)
        if not code:
            continue
        # In R, a line that begins with an operator is a statement of its own.
        carries_on = _CARRIES_ON.match(code) and (dialect is not Dialect.ODIN or code[0].isalpha())
        if found and (is_open or (carries_on and not is_apart)) and len(found[-1].text) < 10**5:
            found[-1] = found[-1]._replace(text=f"{found[-1].text} {bare}")
        else:
            found.append(Line(number, bare, "".join(comment).strip(" #%;")))
        whole = found[-1].text
        is_open = bare != code or bool(_GOES_ON.search(code)) or whole.count("(") > whole.count(")")
    return found


def statements(text: str, dialect: Dialect) -> Iterator[Line]:
    if dialect is Dialect.MADONNA:
        text = re.sub(r"(;.*)|\{[^}]*\}", lambda match: match[1] or _blanked(match), text)
    for line in _joined(text, dialect):
        if dialect is Dialect.XPP and line.text.lower() in ("done", "d"):
            return
        # XPP's keywords, as in `par a=1, b=2`, hold for the whole of their line.
        has_keyword = re.match(r"@|[A-Za-z]+ [^=<'(/]", line.text)
        parts = split_outside_brackets(line.text, ";" if has_keyword else ",;")
        for part in parts:
            is_alone = len(parts) == 1
            yield Line(line.number, re.sub(r"(?<=\D)\.$", "", part), line.comment * is_alone)
