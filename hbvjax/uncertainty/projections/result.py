"""The result of a projection."""

from dataclasses import dataclass, field

import numpy as np

from hbvjax.common.notices import Notice
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.decisions.comparison import Decision, Outcome
from hbvjax.decisions.lever import LeastValue
from hbvjax.decisions.targets import Attainment
from hbvjax.uncertainty.bands import Band

BASELINE = "baseline"


@dataclass(frozen=True)
class Projection(Tabular):
    """Projected `bands[scenario][output]`, and in `changes` their differences from the baseline.

    The scenarios begin at `start`. With several conditions, an output or a target is named as in
    `cases[north]`. A count covers its entry in `periods`, up to each time.

    `economics[scenario]` compares each with the baseline, and `decision` all of them together.
    `targets[scenario][target]` is the probability of meeting it, and `attainment` has the rest.
    `levers[parameter][scenario][target]` is the least value that meets it with `probability`.
    """

    t: np.ndarray
    bands: dict[str, dict[str, Band]]
    changes: dict[str, dict[str, Band]]
    level: float
    time_unit: str
    assumption: str
    warnings: tuple[Notice, ...]
    periods: dict[str, float]
    start: float
    draws: int
    economics: dict[str, Outcome] = field(default_factory=dict)
    decision: Decision | None = None
    targets: dict[str, dict[str, float]] = field(default_factory=dict)
    attainment: dict[str, dict[str, Attainment]] = field(default_factory=dict)
    levers: dict[str, dict[str, dict[str, LeastValue]]] = field(default_factory=dict)
    probability: float | None = None

    def to_frame(self) -> Frame:
        rows = [
            (scenario, output, *row)
            for scenario, bands in self.bands.items()
            for output, band in bands.items()
            for row in zip(self.t, *band, *self.changes[scenario][output], strict=True)
        ]
        change = [f"change_{name}" for name in Band._fields]
        return frame(rows, columns=["scenario", "output", "t", *Band._fields, *change])
