"""The outcome of one numerical test of global stability."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from hbvjax.common.notices import Verdict
from hbvjax.common.results import Frame, Tabular, frame


class Criterion(Verdict):
    LYAPUNOV_LINEAR = "Lyapunov, linear candidate"
    LYAPUNOV_VOLTERRA = "Lyapunov, volterra candidate"
    LYAPUNOV_OWN = "Lyapunov, own candidate"
    CASTILLO_CHAVEZ_H1 = "Castillo-Chavez H1"
    CASTILLO_CHAVEZ_H2 = "Castillo-Chavez H2"
    LI_MULDOWNEY = "Li-Muldowney"
    MANY_STARTS = "Convergence from many starts"


@dataclass(frozen=True)
class Hypothesis:
    """What a theorem assumes besides the condition that is tested."""

    text: str
    met: bool
    _otherwise: str = field(repr=False)


@dataclass(frozen=True)
class Evidence(Tabular):
    """The outcome of one test. `holds` is never proof, and is None if the test does not apply."""

    test: Criterion
    holds: bool | None
    message: str
    value: float | None = None
    counterexample: dict[str, float] | None = None
    hypotheses: tuple[Hypothesis, ...] = ()

    def to_frame(self) -> Frame:
        return evidence_table([self])


def evidence_table(evidence: Sequence[Evidence]) -> Frame:
    def listed(hypotheses: Sequence[Hypothesis]) -> str:
        return "; ".join(f"{one.text}: {'yes' if one.met else 'no'}" for one in hypotheses)

    rows = [(one.test, one.holds, one.message, listed(one.hypotheses)) for one in evidence]
    return frame(rows, columns=["test", "holds", "finding", "hypotheses"])


def unmet(hypotheses: Sequence[Hypothesis]) -> str:
    return ", and ".join(one._otherwise for one in hypotheses if not one.met)


def inapplicable(test: Criterion, hypotheses: Sequence[Hypothesis]) -> Evidence:
    message = f"It does not apply: {unmet(hypotheses)}."
    return Evidence(test, None, message, hypotheses=tuple(hypotheses))


def under_hypotheses(hypotheses: Sequence[Hypothesis], found: Evidence) -> Evidence:
    """Attach a theorem's hypotheses. Unless they are met, a condition that holds shows nothing."""
    if found.holds is not False and unmet(hypotheses):
        return inapplicable(found.test, hypotheses)
    return replace(found, hypotheses=tuple(hypotheses))
