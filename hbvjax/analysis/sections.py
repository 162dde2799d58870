"""The costly sections of an analysis or a report: which are wanted, and for how long."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from hbvjax.common.errors import InputError, require_known
from hbvjax.common.notices import Code, Notice
from hbvjax.runtime.time_limit import TimeLimitReached, time_limit

Result = TypeVar("Result")

# Each one's usual limit, in seconds.
OF_ANALYSIS = dict.fromkeys(("endemic", "infections", "checks", "verification", "chance"), 30.0)
OF_REPORT = OF_ANALYSIS | {
    **dict.fromkeys(("formulae", "stability", "trajectories", "prcc", "bifurcation"), 60.0),
    **dict.fromkeys(("fit", "intervals", "control", "decision"), 900.0),
}


class Sections:
    """Runs the sections that are wanted, and keeps the reason for each that is `left_out`."""

    def __init__(
        self,
        known: Mapping[str, float],
        skip: Iterable[str] | str = (),
        only: Iterable[str] | str | None = None,
        seconds: float | None = None,
    ):
        given = (skip, known if only is None else only)
        skipped, chosen = ([one] if isinstance(one, str) else list(one) for one in given)
        for name in (*skipped, *chosen):
            require_known(name, known, "section")
        if seconds is not None and not seconds > 0:
            raise InputError(f"The time limit must be above zero seconds, not {seconds:g}.")
        self._limits = {n: seconds or known[n] for n in chosen if n not in skipped}
        self.left_out: dict[str, str] = {}
        self.warnings: list[Notice] = []

    def wants(self, name: str) -> bool:
        return name in self._limits

    def run(self, name: str, step: Callable[[], Result]) -> Result | None:
        """Return what the step does, or None if it is not wanted or runs out of time."""
        if not self.wants(name):
            self.left_out[name] = f"The section '{name}' was skipped, as asked."
            return None
        try:
            with time_limit(self._limits[name]):
                return step()
        except TimeLimitReached:
            self.left_out[name] = text = (
                f"The section '{name}' was stopped at its limit of {self._limits[name]:g} s. Give "
                "it longer with --seconds, or leave it out with --skip."
            )
            self.warnings.append(Notice(Code.SECTION_LEFT_OUT, text))
            return None
