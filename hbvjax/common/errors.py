"""The two errors that hbvjax raises, and the wording that their messages share."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

from .limits import MOST, MOST_BEFORE_GIVING_UP

T = TypeVar("T")


class InputError(ValueError):
    """The model, the data or an argument is wrong. The message names the cause and the fix."""


class NoSuchColumn(InputError):
    """The data lack a column that was named."""


class ComputationError(RuntimeError):
    """The input was accepted, but no answer exists or none was found."""


@contextlib.contextmanager
def error_prefix(prefix: str) -> Iterator[None]:
    """Put `prefix`, which says where the fault lies, before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names with commas, and count those beyond `most`."""
    shown = [str(name) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: str, known: Iterable[str]) -> str:
    """Write the sentence that follows an unknown name: the nearest match, or the choices."""
    folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if nearest:
        return f"Did you mean '{folded[nearest[0]]}'?"
    return f"Choose from: {listing(folded.values())}." if folded else "There are none."


def require_known(name: str, known: Iterable[str], what: str) -> None:
    options = list(known)
    if name not in options:
        raise InputError(f"Unknown {what} '{name}'. {suggestion(name, options)}")


def choose(name: str, options: Mapping[str, T], what: str) -> T:
    require_known(name, options, what)
    return options[name]


def require_count(name: str, value: int, least: int = 1, is_a_cap: bool = False) -> None:
    """Refuse what is no whole number within its limits. A cap only says when to give up."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if value > (most := MOST_BEFORE_GIVING_UP if is_a_cap else MOST[name]):
        raise InputError(f"{name} is {value:,}, and the limit is {most:,}. Ask for fewer.")
