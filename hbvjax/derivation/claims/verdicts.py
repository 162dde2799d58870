"""What is said of a claim."""

from dataclasses import dataclass

from hbvjax.common.notices import Verdict
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.control.adjoint import AdjointCheck


class Outcome(Verdict):
    RIGHT = "right"
    THRESHOLD = "another threshold"  # not R0, but above and below 1 together with it
    WRONG = "wrong"
    UNDECIDED = "undecided"


@dataclass(frozen=True)
class Claim:
    """The verdict on one formula. The values are at `point`: where it fails, or the stated ones."""

    name: str
    verdict: Outcome
    message: str
    claimed: float | None = None
    actual: float | None = None
    point: dict[str, float] | None = None

    @property
    def passed(self) -> bool:
        return self.verdict in (Outcome.RIGHT, Outcome.THRESHOLD)


@dataclass(frozen=True)
class ClaimCheck(Tabular):
    """The verdicts on claims named as "r0", "endemic.S" or "laws.u". `check["r0"]` gives one."""

    claims: tuple[Claim, ...]
    wrong: tuple[str, ...]
    passed: bool
    adjoint: AdjointCheck | None

    def __getitem__(self, name: str) -> Claim:
        return {one.name: one for one in self.claims}[name]

    def to_frame(self) -> Frame:
        rows = [(one.name, one.verdict.value, one.claimed, one.actual) for one in self.claims]
        return frame(rows, columns=["claim", "verdict", "claimed", "actual"])
