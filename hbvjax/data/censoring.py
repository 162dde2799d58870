"""Cells that give a limit in place of a value, such as "<20", ">1e8" and "BLQ"."""

import enum
import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from hbvjax.common.errors import listing
from hbvjax.common.notices import Code, Notice


class Censoring(enum.IntEnum):
    """How the true value stands to the number in a cell. The sign gives the side."""

    LESS = -2
    AT_MOST = -1
    EXACT = 0
    AT_LEAST = 1
    MORE = 2


SIGNS = {
    Censoring.LESS: "<",
    Censoring.AT_MOST: "<=",
    Censoring.EXACT: "",
    Censoring.AT_LEAST: ">=",
    Censoring.MORE: ">",
}
BY_SIGN = {sign: one for one, sign in SIGNS.items()}
_WRITTEN = BY_SIGN | {"\u2264": Censoring.AT_MOST, "\u2265": Censoring.AT_LEAST}
_WITH_LIMIT = re.compile(r"([<>]=?|[\u2264\u2265]) ?(\S*\d.*)")
_NOT_PLAIN = re.compile(r"[<>\u2264\u2265a-df-z]", re.IGNORECASE)
_ND = re.compile(r"nd|n\.d\.", re.IGNORECASE)
_UNDER = re.compile(
    r"nd|n\.d\.|tnd|blq|bql|bloq|blo?d|bdl|(< ?|below )?l?lo[dq]|undetect(ed|able)"
    r"|(target )?not? detect(ed|able)",
    re.IGNORECASE,
)
_OVER = re.compile(r"alq|aql|aloq|tntc|(> ?|above )?uloq", re.IGNORECASE)


def split_cell(cell: Hashable, nd: str = "censored") -> tuple[Censoring, Hashable]:
    """Split a cell into its censoring and its number. A word such as BLQ has the number ""."""
    text = cell.strip() if isinstance(cell, str) else ""
    if parts := _WITH_LIMIT.fullmatch(text):
        return _WRITTEN[parts[1]], parts[2]
    if _UNDER.fullmatch(text) and not (nd == "blank" and _ND.fullmatch(text)):
        return Censoring.AT_MOST, ""
    return (Censoring.AT_LEAST, "") if _OVER.fullmatch(text) else (Censoring.EXACT, cell)


def split_cells(
    cells: Sequence[Hashable], nd: str = "censored"
) -> tuple[np.ndarray, Sequence[Hashable]]:
    """Split a column into each cell's censoring, and the cells without their signs."""
    if not _NOT_PLAIN.search("".join(cell for cell in cells if isinstance(cell, str))):
        return np.zeros(len(cells), np.int8), cells
    parts = {cell: split_cell(cell, nd) for cell in dict.fromkeys(cells)}
    return np.array([parts[c][0] for c in cells], np.int8), [parts[c][1] for c in cells]


def censoring_notes(censoring: Mapping[str, np.ndarray]) -> list[Notice]:
    """Say that some values are only limits, for whoever uses a table other than in a fit."""
    counts = [
        f"{np.count_nonzero(row)} of '{name}'" for name, row in censoring.items() if row.any()
    ]
    text = (
        f"Some values are censored: {listing(counts)}. Each holds its limit, or is blank if its "
        "cell names none. A fit takes them as censored."
    )
    return [Notice(Code.CENSORED, text)] if counts else []
