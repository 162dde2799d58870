"""What is said of stochastic runs that failed, or that left the positive region."""

import jax
import numpy as np
from jaxtyping import Bool

from hbvjax.common.arrays import item
from hbvjax.common.errors import ComputationError, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.model.base import with_values
from hbvjax.model.model import Model
from hbvjax.solve.batches.sets import Sets
from hbvjax.solve.failures import MOST_LEFT_OUT

from .jumps import jumps_of
from .process import Failure, Process, RunState, Simulator

_CLEARLY_TOO_MANY = 100  # failures, after which their share of the runs so far will do

_CAUSES = {
    Failure.BAD_START: "An initial value is negative, or no number.",
    Failure.UNBOUNDED: "The rates have no bound near that time. Remove what divides by zero there.",
    Failure.NOT_FINITE: (
        "The state is no longer a finite number. If a path turned negative under a root, write "
        "sqrt(max(I, 0)); else give a shorter max_step."
    ),
    Failure.BAD_EVENT: (
        "An event made a count negative or no number, or repeats at an interval that is not "
        "positive. Limit what it takes, as in S - min(S, doses)."
    ),
    Failure.ENDLESS_EVENT: "Events keep setting one another off. Let one end its own condition.",
}
_FASTER = {
    Simulator.EXACT: "For counts this large, use the method tau",
    Simulator.TAU: "Some rates are far faster than the rest. Remove them, or end sooner",
}


def why_it_failed(model: Model, process: Process, run: RunState) -> str:
    """Explain one run's failure. `model` has that run's values."""
    failure, opening = Failure(int(run.failure)), f"One stopped at time {float(run.t):.6g}."
    if failure is Failure.OUT_OF_STEPS:
        cure = _FASTER.get(process.simulator, _FASTER[Simulator.TAU])
        return f"{opening} It needs too many steps. {cure}; or raise max_steps."
    if failure is not Failure.BAD_RATE:
        return f"{opening} {_CAUSES[failure]}"
    jumps, y = jumps_of(model), np.maximum(run.y, 0.0)
    rates = np.asarray(jax.jit(jumps.rates)(with_values(model, run.held), run.t, y))
    place = np.argmin(np.where(np.isfinite(rates), rates, -np.inf))
    cure = (
        "A jump has no negative rate: split the flow into one for each direction."
        if rates[place] < 0
        else "Look for a division by an empty class."
    )
    label = jumps.flows[place][0].label
    return f"{opening} The rate of the flow '{label}' is {rates[place]:.3g} there. {cure}"


def boundary_notices(
    model: Model, process: Process, blocked: str, negative: str, lost: Bool[np.ndarray, " state"]
) -> list[Notice]:
    """Warn of flows that were stopped, and of the `lost` compartments, which turned negative.

    `blocked` and `negative` say in how many runs. The first is empty for none.
    """
    notes = []
    if blocked:
        text = (
            f"In {blocked}, a flow stopped because its source was empty, though its rate was not "
            f"zero: {listing(jumps_of(model).outlasting, 6)}."
        )
        notes.append(Notice(Code.FLOW_BLOCKED, text))
    if lost.any():
        names = listing(np.array(model.compartments)[lost], 6)
        cure = (
            "Make each noise vanish with its compartment, or give a shorter max_step."
            if process.simulator is Simulator.NOISE
            else "Rates read it as zero. Where small counts matter, use the method tau."
        )
        text = f"In {negative}, a compartment turns negative: {names}. It is not clipped. {cure}"
        notes.append(Notice(Code.NEGATIVE_COMPARTMENT, text))
    return notes


class FailureCounter:
    """Counts the runs that failed, were blocked or turned negative, as their chunks come in."""

    def __init__(self, model: Model, process: Process, runs: int, what: str = "runs"):
        self._model, self._process, self._runs, self._what = model, process, runs, what
        self._done = self._failed = self._blocked = self._negative = 0
        self._lost, self._why = np.zeros(1, bool), ""

    def add(self, ends: RunState, values: Sets = {}) -> None:
        """Count these final states, or raise if so many failed that the rest would be biased."""
        failed = np.flatnonzero(ends.failure)
        self._done += len(ends.failure)
        self._failed += len(failed)
        self._blocked += int(ends.blocked.sum())
        self._negative += int(ends.negative.any(1).sum())
        self._lost = self._lost | ends.negative.any(0)
        if len(failed) and not self._why:
            own = with_values(self._model, item(values, int(failed[0])))
            self._why = why_it_failed(own, self._process, item(ends, int(failed[0])))
        among = self._done if self._failed > _CLEARLY_TOO_MANY else self._runs
        if self._failed > MOST_LEFT_OUT * among:
            raise ComputationError(
                f"{self._failed:,} of the first {self._done:,} {self._what} failed. {self._why}"
            )

    @property
    def notices(self) -> list[Notice]:
        def share(count: int) -> str:
            return f"{count:,} of {self._done:,} {self._what}"

        notes = []
        if self._failed:
            text = f"{share(self._failed)} failed and are left out. {self._why}"
            notes.append(Notice(Code.SAMPLES_FAILED, text))
        blocked, negative = share(self._blocked) * bool(self._blocked), share(self._negative)
        return notes + boundary_notices(self._model, self._process, blocked, negative, self._lost)
