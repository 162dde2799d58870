"""What each statement of a text file says, before its formula is parsed."""

import enum
import re
from collections.abc import Iterator
from typing import NamedTuple

from hbvjax.common.errors import InputError
from hbvjax.expressions.tokens import DERIVATIVE, NAME, canonical

from .lines import Dialect, Line, split_outside_brackets


class Kind(enum.Enum):
    RATE = "equation"
    INITIAL = "initial value"
    VALUE = "value"
    FUNCTION = "function"
    SETTING = "setting"
    EVENT = "event"


class ParsedLine(NamedTuple):
    """A statement. `details` are a function's arguments, a start's time, or an event's parts."""

    kind: Kind
    name: str
    formula: str
    line: Line
    details: tuple[str, ...] = ()


_N = f"(?P<name>{NAME.pattern})"
_LEFT_SIDES = [
    (Kind.RATE, rf"(?:d ?/ ?dt|deriv) ?\( ?{_N}(?:\(t\))? ?\)"),
    (Kind.RATE, rf"(?:d ?/ ?dt|flow) {_N}"),
    (Kind.RATE, rf"d\( ?{_N} ?\) ?/ ?dt"),
    (Kind.INITIAL, rf"init(?:ial)? ?\( ?{_N} ?\)"),
    (Kind.INITIAL, rf"{_N} ?\( ?(?:t ?= ?)?(?P<details>-?[\d.]+|t_?0) ?\)"),
    (Kind.VALUE, rf"(?:output ?\( ?|! ?){_N} ?\)?"),
    (Kind.FUNCTION, rf"{_N} ?\((?P<details> ?\w+ ?(?:, ?\w+ ?)*)\)"),
    (Kind.VALUE, _N),
]
_KEYWORDS = {
    **dict.fromkeys(("p", "par", "pars", "param", "params", "parameter", "parameters"), Kind.VALUE),
    **dict.fromkeys(("n", "num", "number", "a", "aux"), Kind.VALUE),
    **dict.fromkeys(("i", "init", "initial"), Kind.INITIAL),
    "@": Kind.SETTING,
}
_ASSIGNS = re.compile(r"<-|:=|\u2190|(?<![<>!=])=(?!=)")
_OF_MADONNA = {"starttime", "stoptime", "dtmin", "dtmax", "dtout", "tolerance", "roottol"}
_OF_NO_EFFECT = re.compile(
    r"(?i)(method|display|only) [^=]*|config ?\(.*|library ?\(.*|set \w+ ?\{.*\}|[^=]*:"
)
_NOT_HERE = {
    r"\w ?\[": "Arrays are not read. Write each entry out, or use groups in a model file.",
    r"(?i)^(update ?\(|next )|\(t ?\+ ?1\) ?=": "This is a model in discrete time.",
    r"(?i)^(wiener|markov|table|volt|bdry|b|special|export|limit|rename|#include) \w": (
        "There is nothing here to match it. Remove it if the equations do not need it."
    ),
}
_GLOBAL = re.compile(r"(?i)g(?:lobal)? ([-+]?[01]) \{?(.+?)\}? ?\{(.*)\}")


def _left_side(text: str, formula: str, line: Line) -> ParsedLine:
    if derivative := re.fullmatch(DERIVATIVE.pattern, text, re.IGNORECASE):
        return ParsedLine(Kind.RATE, canonical(derivative[1] or derivative[2]), formula, line)
    for kind, pattern in _LEFT_SIDES:
        if found := re.fullmatch(pattern, text, re.IGNORECASE):
            details = found.groupdict().get("details") or ""
            parts = tuple(split_outside_brackets(details, ","))
            return ParsedLine(kind, canonical(found["name"]), formula, line, parts)
    raise InputError("It is no equation such as dS/dt = ..., beta = 0.3 or S(0) = 990.")


def _parted(text: str) -> tuple[str, str]:
    """Split at the sign of assignment, which in S(t=0) = 1 is the second."""
    signs = (
        sign
        for sign in _ASSIGNS.finditer(text)
        if text.count("(", 0, sign.start()) == text.count(")", 0, sign.start())
    )
    if not (sign := next(signs, None)):
        raise InputError("It has no =. If it is a remark, make it a comment.")
    return text[: sign.start()].strip(), text[sign.end() :].strip()


def _listed(kind: Kind, text: str, line: Line) -> Iterator[ParsedLine]:
    """Read the pairs after a keyword, which commas or spaces separate."""
    text = re.sub(r"(?<=[\w.)]) (?=\w+(\(0\))? ?=(?!=))", ",", text)
    pairs = split_outside_brackets(text, ",")
    for pair in pairs:
        left, formula = _parted(pair) if "=" in pair else (pair, "0")  # as XPP has it
        own = line if len(pairs) == 1 else line._replace(comment="")
        yield _left_side(left, formula, own)._replace(kind=kind, details=())


def _without_steps(parsed: ParsedLine) -> ParsedLine:
    """Read S(t) = S(t - dt) + (...)*dt, as Madonna and STELLA write a stock, as its rate."""
    name = re.escape(parsed.name)
    step = re.fullmatch(rf"(?i){name} ?\(t ?- ?dt\) ?\+ ?(\(.*\)) ?\* ?dt", parsed.formula)
    return ParsedLine(Kind.RATE, parsed.name, step[1], parsed.line) if step else parsed


def parse_line(line: Line, dialect: Dialect) -> list[ParsedLine]:
    text = line.text
    if dialect is Dialect.ODIN:
        text = re.sub(r"\b[A-Za-z][\w.]*", lambda name: name[0].replace(".", "_"), text)
    if _OF_NO_EFFECT.fullmatch(text):
        return []
    for pattern, reason in _NOT_HERE.items():
        if re.search(pattern, text) and (dialect is not Dialect.PLAIN or "[" not in pattern):
            raise InputError(reason)
    if event := _GLOBAL.fullmatch(text):
        return [
            ParsedLine(
                Kind.EVENT, event[1], event[2], line, (*split_outside_brackets(event[3], ";"),)
            )
        ]
    keyword = re.fullmatch(r"(@ ?|[A-Za-z]+ )([^=<'(/:].*)", text)
    if keyword and (kind := _KEYWORDS.get(keyword[1].strip().lower())):
        if dialect is Dialect.MADONNA:
            return [_left_side(*_parted(keyword[2]), line)._replace(kind=kind)]
        return list(_listed(kind, keyword[2], line))
    parsed = _without_steps(_left_side(*_parted(text), line))
    if dialect is Dialect.MADONNA and parsed.name.lower() in _OF_MADONNA:
        return [parsed._replace(kind=Kind.SETTING)]
    is_shown_only = text.startswith("output") and parsed.formula.upper() == "TRUE"
    return [] if is_shown_only else [parsed]
