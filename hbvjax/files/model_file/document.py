"""A model file as a tree of keys, each of which knows where it stands."""

import contextlib
import datetime
import math
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

from hbvjax.common.errors import InputError, error_prefix, suggestion
from hbvjax.data.calendar import Origin
from hbvjax.expressions.expression import ALWAYS_KNOWN, Expression
from hbvjax.expressions.ranks import require_number
from hbvjax.expressions.tokens import DERIVATIVE, NAME, canonical

_PIECES = re.compile(
    r'(?P<kept>"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#.*)'
    r"|[\u201c\u201d\u201e](?P<curly>[^\u201c\u201d\n]*)[\u201c\u201d]"
    rf"|(?P<key>(?:{DERIVATIVE.pattern}|\w+_\{{\w+\}})(?=[ \t]*=))"
    r"|(?P<word>[\w-]+)|(?P<minus>[\u2212\u2013])|(?P<space>[\u00a0\u202f\u2009\u200b])"
)


# A file's keys as TOML or JSON gives them. Until an Entry has checked it, a value can be anything.
Document: TypeAlias = dict[str, Any]
Value = TypeVar("Value")

_MOST_SHOWN = 30


def _mended(match: re.Match[str]) -> str:
    if match["curly"] is not None:
        return f'"{match["curly"]}"'
    if match["key"] or (match["word"] and not match["word"].isascii()):
        return f'"{match.group()}"'
    return "-" if match["minus"] else " " if match["space"] else match.group()


def parse_toml(text: str) -> Document:
    """Parse TOML, and what pasting adds: Greek keys, dS/dt, curly quotes and the Unicode minus."""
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


class Mistakes:
    """Collects a file's mistakes, so that one run reports them all."""

    def __init__(self) -> None:
        self._found: dict[str, None] = {}

    def __bool__(self) -> bool:
        return bool(self._found)

    @contextlib.contextmanager
    def noted(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if len(self._found) >= _MOST_SHOWN:  # this is the list itself, on its way out
                raise
            self._found[str(error)] = None
            if len(self._found) >= _MOST_SHOWN:
                self.raise_any("There are at least")

    def tried(self, read: Callable[..., Value], stand_in: Value, *arguments: object) -> Value:
        """Return what `read` gives, or after a mistake a `stand_in`, so that reading can go on."""
        with self.noted():
            return read(*arguments)
        return stand_in

    def raise_any(self, opening: str = "There are") -> None:
        found = list(self._found)
        if len(found) > 1:
            listed = "".join(f"\n{number}. {text}" for number, text in enumerate(found, start=1))
            raise InputError(f"{opening} {len(found)} mistakes.{listed}") from None
        if found:
            raise InputError(found[0]) from None


class Entry:
    """A value with its key, so that every error can say where it is.

    A name may end in one of the `groups`, whatever characters that has.
    """

    def __init__(self, value: object, key: str = "", groups: Sequence[str] = ()):
        self.value, self.key, self.groups = value, key, groups

    def error(self, message: str) -> InputError:
        return InputError(f"{self.key}: {message}" if self.key else message)

    def blamed(self) -> contextlib.AbstractContextManager[None]:
        """Name this key in any error from a `with` block."""
        return error_prefix(f"{self.key}: " if self.key else "")

    def __bool__(self) -> bool:
        return self.value is not None

    def __getitem__(self, key: str) -> "Entry":
        return Entry(self.table().get(key), f"{self.key}.{key}".lstrip("."), self.groups)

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
        unknown = [key for key in self.table() if key not in allowed][:_MOST_SHOWN]
        if unknown:
            raise self.error(
                " ".join(f"Unknown key '{k}'. {suggestion(k, allowed)}" for k in unknown)
            )
        return self

    def entries(self) -> dict[str, "Entry"]:
        return {key: self[key] for key in self.table()}

    def named(
        self, mistakes: "Mistakes | None" = None, *, rates: bool = False
    ) -> dict[str, "Entry"]:
        """Entries whose keys are names that expressions can use. With `rates`, dS/dt is S."""
        found: dict[str, Entry] = {}
        for key, entry in self.entries().items():
            derivative = DERIVATIVE.fullmatch(key) if rates else None
            name = derivative[1] or derivative[2] if derivative else key
            with mistakes.noted() if mistakes is not None else contextlib.nullcontext():
                is_a_member = any(name.endswith(f"_{group}") for group in self.groups)
                if not (is_a_member or NAME.fullmatch(name)) or len(name) > 100:
                    raise entry.error("A name has letters, digits and _, and begins with a letter.")
                if found.setdefault(canonical(name), entry) is not entry:
                    raise entry.error("This name appears twice, in two spellings.")
        return found

    def items(self) -> list["Entry"]:
        values = self._as(list, "a list", [])
        return [
            Entry(value, f"{self.key}[{i}]", self.groups) for i, value in enumerate(values, start=1)
        ]

    def text(self, default: str | None = None) -> str:
        return self._as(str, "text in quotes", default)

    def flag(self, default: bool) -> bool:
        return self._as(bool, "true or false", default)

    def number(self, default: float | None = None, *, finite: bool = True) -> float:
        """Return a number, or an expression without names, such as "1/14"."""
        value = self._number_or_text("a number", default)
        if isinstance(value, str):
            expression = self.expression()
            if set(expression.meanings(())) - (set(ALWAYS_KNOWN) - {"t"}) or expression.flows:
                raise self.error("This must be a number. Put formulae under [definitions].")
            with self.blamed():
                expression.require_names(())
                require_number(expression.tree, {})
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

    def expression(self) -> Expression:
        """Parse an expression. A list has one for each group."""
        if isinstance(self.value, list) and self.value:
            text = f"each({', '.join(item.expression().text for item in self.items())})"
        else:
            value = self._number_or_text("an expression in quotes")
            text = value if isinstance(value, str) else repr(self.number())
        with self.blamed():
            return Expression(text)
