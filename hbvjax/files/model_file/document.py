"""A model file as a tree of keys, each of which knows where it stands."""

import contextlib
import datetime
import math
import re
import tomllib
from collections.abc import Collection, Iterator
from typing import Any, TypeAlias, TypeVar

from hbvjax.common.errors import InputError, suggestion
from hbvjax.data.calendar import Origin
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.tokens import NAME, canonical

_PIECES = re.compile(
    r'(?P<kept>"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#.*)'
    r"|[\u201c\u201d\u201e](?P<curly>[^\u201c\u201d\n]*)[\u201c\u201d]"
    r"|(?P<word>[\w-]+)|(?P<minus>[\u2212\u2013])|(?P<space>[\u00a0\u202f\u2009\u200b])"
)


# A file's keys as TOML or JSON gives them. Until an Entry has checked it, a value can be anything.
Document: TypeAlias = dict[str, Any]
Value = TypeVar("Value")


def _mended(match: re.Match[str]) -> str:
    if match["curly"] is not None:
        return f'"{match["curly"]}"'
    if match["word"] and not match["word"].isascii():
        return f'"{match["word"]}"'
    return "-" if match["minus"] else " " if match["space"] else match.group()


def parse_toml(text: str) -> Document:
    """TOML, and what pasting adds to it: Greek keys, curly quotes and the Unicode minus."""
    try:
        return tomllib.loads(_PIECES.sub(_mended, text))
    except RecursionError:
        raise InputError("The file is nested too deeply.") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        shown = f"\n    {text.split(chr(10))[int(place[1]) - 1].strip()[:100]}" if place else ""
        hint = "Put expressions in quotes, and write numbers as 0.5."
        if "overwrite" in str(error) or "twice" in str(error):
            hint = "Each key and each [table] may appear only once."
        raise InputError(f"This is not valid TOML: {error}.{shown}\n{hint}") from None


class Entry:
    """A value with its key, so that every error can say where it is."""

    def __init__(self, value: object, key: str = ""):
        self.value, self.key = value, key

    def error(self, message: str) -> InputError:
        return InputError(f"{self.key}: {message}" if self.key else message)

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.error(str(error)) from None

    def __bool__(self) -> bool:
        return self.value is not None

    def __getitem__(self, key: str) -> "Entry":
        return Entry(self.table().get(key), f"{self.key}.{key}".lstrip("."))

    def _as(self, kind: type[Value], what: str, default: Value | None = None) -> Value:
        if self.value is None and default is not None:
            return default
        if self.value is None:
            raise self.error(f"This is missing. Give {what}.")
        if not isinstance(self.value, kind) or (isinstance(self.value, bool) and kind is not bool):
            raise self.error(f"Expected {what}, but found {repr(self.value)[:60]}.")
        return self.value

    def _number_or_text(self, what: str, default: float | None = None) -> float | str:
        if isinstance(self.value, int | str) and not isinstance(self.value, bool):
            return self.value
        return self._as(float, what, default)

    def table(self) -> Document:
        return self._as(dict, "a table of keys", {})

    def only(self, allowed: Collection[str]) -> "Entry":
        for key in self.table():
            if key not in allowed:
                raise self.error(f"Unknown key '{key}'. {suggestion(key, allowed)}")
        return self

    def entries(self) -> dict[str, "Entry"]:
        return {key: self[key] for key in self.table()}

    def named(self) -> dict[str, "Entry"]:
        """Entries whose keys are names that expressions can use."""
        found: dict[str, Entry] = {}
        for key, entry in self.entries().items():
            if not NAME.fullmatch(key) or len(key) > 100:
                raise entry.error("A name has letters, digits and _, and begins with a letter.")
            if found.setdefault(canonical(key), entry) is not entry:
                raise entry.error("This name appears twice, in two spellings.")
        return found

    def items(self) -> list["Entry"]:
        values = self._as(list, "a list", [])
        return [Entry(value, f"{self.key}[{i}]") for i, value in enumerate(values, start=1)]

    def text(self, default: str | None = None) -> str:
        return self._as(str, "text in quotes", default)

    def flag(self, default: bool) -> bool:
        return self._as(bool, "true or false", default)

    def number(self, default: float | None = None, *, finite: bool = True) -> float:
        """A number, or an expression without names, such as "1/14"."""
        value = self._number_or_text("a number", default)
        if isinstance(value, str):
            expression = self.expression()
            if set(expression.names) - {"pi"} or expression.flows:
                raise self.error("This must be a number. Put formulae under [definitions].")
            value = float(expression(0.0, {}))
        if finite and not abs(value) < 1e308:
            raise self.error("This must be a finite number.")
        return float(value) if abs(value) < 1e308 else math.inf if value > 0 else -math.inf

    def origin(self) -> Origin:
        if isinstance(self.value, datetime.date):
            return self.value
        return self._number_or_text("a date or a number")

    def pair(self, *, finite: bool = True) -> tuple[float, float]:
        if not isinstance(self.value, list) or len(self.value) != 2:
            raise self.error("Give two numbers, as in [0, 1].")
        first, second = (item.number(finite=finite) for item in self.items())
        return first, second

    def expression(self, known: Collection[str] | None = None) -> Expression:
        value = self._number_or_text("an expression in quotes")
        text = value if isinstance(value, str) else repr(self.number())
        with self.blamed():
            expression = Expression(text)
            if known is not None:
                expression.require_names(known)
        return expression
