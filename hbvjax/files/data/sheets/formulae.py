"""Formulae that a program wrote into a workbook, and that no spreadsheet has calculated.

Arithmetic and SUM over the numbers of their own sheet are worked out. Any other stays as its text,
so that it is refused wherever a number is wanted, and is never taken for a blank.
"""

import html
import operator
import re
from collections.abc import Mapping

from hbvjax.common.errors import InputError
from hbvjax.expressions.tree import Call, Chain, Constant, Name, Tree

_FORMULA = re.compile(
    rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"([^>]*)>\s*<(?:\w+:)?f\b[^>]*?(?:/>|>([^<]*)</[\w:]+>)\s*'
    rb"(?:<(?:\w+:)?v>([^<]*))?"
)
_ADDRESS = re.compile(r"([A-Z]{1,3})(\d+)")
_SUM = re.compile(r"SUM\(([A-Z]{1,3}\d+):([A-Z]{1,3}\d+)\)")
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_MOST = 100_000  # formulae, and cells in all their sums

Place = tuple[int, int]


def column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(letters)))


def uncalculated(xml: bytes, zero_is_none: bool) -> dict[Place, str]:
    """Find a sheet's formulae that have no saved value, by row and column from 0.

    Some programs save 0 for each, and ask for the workbook to be calculated when it is opened.
    """
    return {
        (int(row) - 1, column_number(letters.decode()) - 1): html.unescape(text.decode())
        for letters, row, attributes, text, saved in _FORMULA.findall(xml)
        if (saved == b"0" and zero_is_none) or not (saved or b't="str"' in attributes)
    }


def _place(address: str) -> Place:
    if not (found := _ADDRESS.fullmatch(address)):
        raise ValueError(address)
    return int(found[2]) - 1, column_number(found[1]) - 1


class _Calculator:
    def __init__(self, rows: list[list[object]]):
        self._rows, self._summed = rows, 0

    def _number(self, row: int, column: int) -> float:
        cells = self._rows[row] if 0 <= row < len(self._rows) else []
        cell = cells[column] if column < len(cells) else ""
        if cell != "" and not isinstance(cell, int | float):  # a date, or a formula still to do
            raise ValueError(cell)
        return float(cell or 0)  # type: ignore[arg-type]

    def _sum(self, match: re.Match[str]) -> str:
        (top, left), (bottom, right) = map(_place, match.groups())
        self._summed += (1 + bottom - top) * (1 + right - left)
        if top > bottom or left > right or self._summed > 100 * _MOST:
            raise ValueError(match[0])
        cells = ((r, c) for r in range(top, bottom + 1) for c in range(left, right + 1))
        return f"({sum(self._number(*one) for one in cells)!r})"

    def _value(self, tree: Tree) -> float:
        match tree:
            case Constant(value):
                return value
            case Name(name):
                return self._number(*_place(name))
            case Call("-", (operand,)):
                return -self._value(operand)
            case Chain(first, links) if all(link.operator in _OPERATORS for link in links):
                value = self._value(first)
                for sign, operand in links:
                    value = _OPERATORS[sign](value, self._value(operand))
                return value
        raise ValueError(tree)

    def __call__(self, formula: str) -> float | None:
        from hbvjax.expressions.parser import parse

        try:
            text = _SUM.sub(self._sum, formula.replace("$", "").upper())
            return self._value(parse(text)) if re.fullmatch(r"[-+*/().\w ]+", text) else None
        except (InputError, ValueError, ArithmeticError):
            return None


def calculate(rows: list[list[object]], formulae: Mapping[Place, str]) -> None:
    """Write into the rows the value of each formula, or else its text."""
    for (row, column), formula in formulae.items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = f"={formula or '...'}"
    waiting, value_of = dict(formulae) if len(formulae) <= _MOST else {}, _Calculator(rows)
    for _ in range(8):  # one may read another that comes later
        for (row, column), formula in list(waiting.items()):
            if (value := value_of(formula)) is not None:
                rows[row][column] = value
                del waiting[row, column]
