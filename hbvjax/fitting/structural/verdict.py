"""Which unknowns perfect data would determine, and what would determine the rest."""

from dataclasses import dataclass

from hbvjax.common.errors import listing
from hbvjax.common.notices import Notice
from hbvjax.common.results import Frame, Tabular, frame


@dataclass(frozen=True)
class StructuralIdentifiability(Tabular):
    """What noiseless, continuous data would determine near almost all values.

    `rank` counts the independent functions of the `unknowns` that they determine. Those are the
    `identifiable` ones and the `combinations`. Fixing all in `to_fix` would cure the rest, and so
    would observing all the compartments in `to_observe`, which is empty if no choice of them does.
    `rank_with` is the rank with each further compartment that would raise it. The verdict is local:
    a few separate values may still fit alike.
    """

    rank: int
    unknowns: tuple[str, ...]
    identifiable: tuple[str, ...]
    unidentifiable: tuple[str, ...]
    combinations: tuple[str, ...]
    to_fix: tuple[str, ...]
    to_observe: tuple[str, ...]
    rank_with: dict[str, int]
    outputs: tuple[str, ...]
    warnings: tuple[Notice, ...] = ()

    @property
    def cure(self) -> str:
        """What would make every unknown identifiable, as a sentence."""
        if not self.to_fix:
            return ""
        others = f", or observe {listing(self.to_observe, 30)} too" if self.to_observe else ""
        return f"To identify all, fix {listing(self.to_fix, 30)}{others}."

    @property
    def summary(self) -> str:
        count, outputs = len(self.unknowns), listing(self.outputs, 30)
        if not self.unidentifiable:
            every = f"All {count} unknowns are" if count > 1 else f"{self.unknowns[0]} is"
            return f"{every} locally identifiable from {outputs}."
        text = (
            f"From {outputs}, the rank is {self.rank} of {count}. Not identifiable: "
            f"{listing(self.unidentifiable, 30)}."
        )
        together = f" Identifiable only together: {'; '.join(self.combinations)}."
        return f"{text}{together if self.combinations else ''} {self.cure}"

    def to_frame(self) -> Frame:
        rows = [(name, name in self.identifiable) for name in self.unknowns]
        return frame(rows, columns=["unknown", "identifiable"])
