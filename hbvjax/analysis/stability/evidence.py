"""The outcome of one numerical test of global stability."""

from dataclasses import dataclass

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
class Evidence(Tabular):
    """`holds` is evidence, never proof. None means that it could not be tested."""

    test: Criterion
    holds: bool | None
    message: str
    value: float | None = None
    counterexample: dict[str, float] | None = None

    def to_frame(self) -> Frame:
        return frame([(self.test, self.holds, self.message)], columns=["test", "holds", "finding"])
