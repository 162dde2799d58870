"""Reading the values of options: numbers, pairs and ranges."""

import math
from typing import TypeAlias

from hbvjax.common.errors import InputError
from hbvjax.expressions.tokens import canonical

Texts: TypeAlias = list[str] | None


def pairs(texts: Texts, flag: str) -> dict[str, str]:
    """Read NAME=VALUE from each text."""
    found = {}
    for text in texts or ():
        name, sign, value = (part.strip() for part in text.partition("="))
        if not (name and sign):
            raise InputError(f"{flag} takes NAME=VALUE, not '{text}'.")
        if flag == "--where" and name in found:
            raise InputError(f"--where names '{name}' twice, and no row can match both.")
        found[name] = value
    return found


def number(text: str, what: str, finite: bool = True) -> float:
    try:
        value = float(text.replace("\u2212", "-"))
    except ValueError:
        value = math.nan
    if math.isnan(value) or (finite and math.isinf(value)):
        raise InputError(f"{what} needs a finite number such as 0.5, not '{text}'.")
    return value


def span(text: str, flag: str, finite: bool = True) -> tuple[float, float]:
    ends = text.split(":")
    if len(ends) != 2:
        raise InputError(f"{flag} takes a range as NAME=LOW:HIGH, not '{text}'.")
    return number(ends[0], flag, finite), number(ends[1], flag, finite)


def ranges(texts: Texts, flag: str) -> dict[str, tuple[float, float] | None]:
    """Read NAME=LOW:HIGH, or NAME alone for a range of None."""
    parts = (text.partition("=") for text in texts or ())
    return {
        canonical(name.strip()): span(ends, flag) if sign else None for name, sign, ends in parts
    }


def full_ranges(texts: Texts, flag: str, finite: bool = True) -> dict[str, tuple[float, float]]:
    """Read NAME=LOW:HIGH, where a name alone is an error."""
    return {canonical(name): span(text, flag, finite) for name, text in pairs(texts, flag).items()}


def numbers(text: str, flag: str) -> list[float]:
    """Read A,B,C, or FIRST:LAST:COUNT for so many evenly spaced numbers."""
    if ":" not in text:
        return [number(part, flag) for part in text.split(",")]
    parts = [number(part, flag) for part in text.split(":")]
    if len(parts) != 3 or parts[2] % 1 or not 2 <= parts[2] <= 10_000:
        raise InputError(f"{flag} takes A,B,C or FIRST:LAST:COUNT, not '{text}'.")
    first, last, count = parts
    return [float(f"{first + (last - first) * i / (count - 1):.12g}") for i in range(int(count))]


def names(text: str) -> list[str]:
    """Read names that commas separate."""
    return list(dict.fromkeys(canonical(name.strip()) for name in text.split(",") if name.strip()))
