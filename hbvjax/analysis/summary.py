"""The threshold analysis in one call."""

from dataclasses import dataclass

import jax

from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import held_time
from hbvjax.model.model import Model

from .checks import Checks, checks_around
from .equilibria.search import endemic_vectors
from .equilibria.states import Equilibrium, describe, prepared
from .threshold.reproduction import raise_fault, threshold_with_indices


@dataclass(frozen=True)
class Analysis(Tabular):
    r0: float
    sensitivity: dict[str, float]
    disease_free: Equilibrium
    endemic: tuple[Equilibrium, ...]
    checks: Checks
    warnings: tuple[Notice, ...]

    def to_frame(self) -> Frame:
        """The equilibria side by side."""
        states = {"disease-free": self.disease_free}
        states |= {f"endemic {i}": state for i, state in enumerate(self.endemic, start=1)}
        columns = {name: list(state.state.values()) for name, state in states.items()}
        return frame({"compartment": list(self.disease_free.state), **columns})


def analyse(model: Model) -> Analysis:
    """R0 and its indices, the equilibria and their stability, and the model checks.

    Args:
        model: A model that does not change in time.

    Returns:
        `r0`, `sensitivity`, `disease_free`, `endemic` and `checks`.
    """
    # One compiled function gives R0, the indices and the disease-free state.
    found, slopes = jax.device_get(threshold_with_indices(model))
    raise_fault(found.fault)
    indices = {name: float(slopes[name]) + 0.0 for name in model.parameters}
    system, conserved = prepared(model)
    vectors = [found.state, *endemic_vectors(system, conserved, found.state.sum())]
    resting, *states = (describe(system, conserved, y) for y in vectors)
    checks = checks_around(model, found.state)
    notes = [Notice(Code.CHECK_FAILED, one.message) for one in checks.findings if not one.passed]
    if any(state.proportions for state in (resting, *states)):
        text = (
            "The population grows or shrinks without limit, so the analysis is of its proportions."
        )
        notes.append(Notice(Code.IN_PROPORTIONS, text))
    if held_time(model) is not None:
        text = f"The analysis holds the model at t = {held_time(model):g} for ever."
        notes.append(Notice(Code.HELD_IN_TIME, text))
    warn(notes)
    return Analysis(float(found.r0), indices, resting, tuple(states), checks, tuple(notes))
