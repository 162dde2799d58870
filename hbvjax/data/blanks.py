"""Blank counts that may stand for zeros."""

from collections.abc import Mapping

import numpy as np

from hbvjax.common.notices import Code, Notice

_SMALL = 20  # a series whose least count is above this is unlikely to have zeros


def is_on_its_own_schedule(blank: np.ndarray) -> bool:
    """Whether a series is only shorter or rarer than the others, as weekly deaths may be."""
    return len(np.unique(np.diff(np.flatnonzero(~blank)))) <= 1


def blank_count_notes(
    values: Mapping[str, np.ndarray], blanks: Mapping[str, np.ndarray], cure: str
) -> list[Notice]:
    """Warn of blanks among small counts that have no zero, as some offices export them."""
    notes = []
    for name, blank in blanks.items():
        known = values[name][~np.isnan(values[name])]
        if not (blank.any() and known.size > 1 and 0 < known.min() <= _SMALL) or (known % 1).any():
            continue
        if len(values) == 1 or not is_on_its_own_schedule(blank):
            text = (
                f"{blank.sum()} of the {len(blank)} counts in '{name}' are blank and are left out, "
                f"while none is 0. If a blank means that there were none, {cure}."
            )
            notes.append(Notice(Code.BLANK_COUNTS, text))
    return notes
