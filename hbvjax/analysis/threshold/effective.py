"""The effective reproduction number along a trajectory."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hbvjax.analysis.system import changes_in_time, require_infected, system_of
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.solve.options import Solver
from hbvjax.solve.simulate import simulate
from hbvjax.structure.derived import structure_of
from hbvjax.structure.tracing import symbol_values

from .infections import blocks
from .per_head import generation_radius, rates_per_head
from .reproduction import threshold

_FEW = 1e-12  # of a population; an emptier class is given this many, to have a rate per head


@dataclass(frozen=True)
class InfectionOverTime:
    infected: tuple[str, ...]
    rt: np.ndarray


@dataclass(frozen=True)
class EffectiveReproduction(Tabular):
    """`rt` is the largest over the separate `infections`, and NaN where it is undefined."""

    t: np.ndarray
    rt: np.ndarray
    infections: tuple[InfectionOverTime, ...]
    time_unit: str
    warnings: tuple[Notice, ...]

    def to_frame(self) -> Frame:
        each = {f"Rt of {', '.join(one.infected)}": one.rt for one in self.infections}
        overall = {"t": self.t, "Rt": self.rt}
        return frame(overall | each if len(each) > 1 else overall)


def _carriers(held: Model) -> list[np.ndarray]:
    """The infected compartments of each separate infection, as masks over the infected."""
    found = threshold(held)
    separate = [] if found.fault else blocks(np.asarray(found.new), np.asarray(found.transitions))
    if len(separate) < 2:
        return [np.ones(len(found.new), bool)]
    return [block.earlier for block in separate]


def effective_reproduction(
    model: Model, times: ArrayLike | None = None, *, solver: Solver = "auto"
) -> EffectiveReproduction:
    """The cases that one case would cause if the state and the rates of each time lasted.

    It is R0 at the disease-free state, and 1 at an endemic one. For SIR it is R0 S/N.

    Args:
        model: A model with infected compartments. It may change in time.
        times: As for `simulate`.
        solver: As for `simulate`.

    Returns:
        The times `t`, `rt`, and the same for each of the separate `infections`.
    """
    require_infected(model)
    followed = (*model.compartments, *Events(model).parameters)
    solved = simulate(model, times, outputs=followed, solver=solver)
    t, path = np.asarray(solved.t), np.column_stack([solved.values[n] for n in model.compartments])
    held = model.at(float(t[-1])) if changes_in_time(model) else model
    structure, system = structure_of(model), system_of(held, np)
    path = np.where(structure.sick, np.maximum(path, _FEW * system.scales(path, np)), path)
    values = (
        symbol_values(model, t) | solved.values | dict(zip(model.compartments, path.T, strict=True))
    )
    values = {name: np.asarray(value) for name, value in values.items()}

    # As in R0, cases in a population that grows even without infection must outgrow it.
    table, hosts = structure.table_without_infection, structure.scalings.hosts
    healthy = np.where(structure.sick, 0.0, path)
    rows = table.net_and_gross(symbol_values(held), healthy)[0][:, len(model.compartments) + hosts]
    growth = system.per_head(rows, healthy, np) @ structure.scalings.members

    infections = []
    for among in _carriers(held):
        places = system.infected[among]
        names = [model.compartments[place] for place in places]
        new, transitions = rates_per_head(structure, names, values)
        transitions += growth[:, places, None] * np.eye(len(places))
        infections.append(InfectionOverTime(tuple(names), generation_radius(new, transitions)))
    rt = np.max([one.rt for one in infections], axis=0)
    notes = []
    if np.isnan(rt).any():
        text = (
            f"Rt is undefined at {np.isnan(rt).sum()} times, from t = {t[np.isnan(rt)][0]:g}: the "
            "infected would not dwindle there even without new infections."
        )
        notes.append(Notice(Code.NO_R0, text))
    warn(notes)
    return EffectiveReproduction(
        t, rt, tuple(infections), model.time_unit, (*solved.warnings, *notes)
    )
