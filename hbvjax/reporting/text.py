"""Values as text for a person to read."""

import math

import numpy as np

from hbvjax.common.results import Frame


def shown(value: object) -> str:
    """Format a value for a person to read."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | float | np.number):
        number = float(value) + 0.0
        return f"{number:,.0f}" if 1e4 <= abs(number) < 1e12 else f"{number:.5g}"
    return str(value)


def cells(table: Frame) -> tuple[list[str], list[list[str]], list[bool]]:
    """Return a table's header, its rows as text, and which columns hold numbers."""
    rows = [[shown(cell) for cell in row] for row in table.astype(object).to_numpy()]
    return (
        [str(name) for name in table.columns],
        rows,
        [kind.kind in "fiu" for kind in table.dtypes],
    )
