"""The effective reproduction number along a trajectory."""

from dataclasses import dataclass, field
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from hbvjax.analysis.system import changes_in_time, require_infected, system_of
from hbvjax.common.arrays import AnyArray, is_traced, library_for, value_of
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.base import held_still
from hbvjax.model.closures import traced_model, untraced
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.values import infected_mask
from hbvjax.runtime.eager import eager
from hbvjax.solve.options import Solver
from hbvjax.solve.simulate import simulate
from hbvjax.structure.derived import structure_of
from hbvjax.structure.kind import require_ode
from hbvjax.structure.tracing import event_names, symbol_values

from .infections import blocks
from .per_head import generation_radius, rates_per_head
from .reproduction import threshold

_FEW = 1e-12  # of a population; an emptier class is given this many, to have a rate per head


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InfectionOverTime:
    infected: tuple[str, ...] = field(metadata={"static": True})
    rt: AnyArray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EffectiveReproduction(Tabular):
    """Rt over time: the largest over the separate `infections`, or NaN if undefined."""

    t: AnyArray
    rt: AnyArray
    infections: tuple[InfectionOverTime, ...]
    time_unit: str = field(metadata={"static": True})
    warnings: tuple[Notice, ...] = field(metadata={"static": True})

    @eager()
    def to_frame(self) -> Frame:
        each = {f"Rt of {', '.join(one.infected)}": one.rt for one in self.infections}
        overall = {"t": self.t, "Rt": self.rt}
        return frame(overall | each if len(each) > 1 else overall)


def _carriers(model: Model, last: float) -> tuple[tuple[str, ...], ...]:
    """Return the infected compartments of each separate infection."""
    found = threshold(held_still(model, last) if changes_in_time(model) else model)
    separate = [] if found.fault else blocks(np.asarray(found.new), np.asarray(found.transitions))
    names = np.array(model.compartments, object)[infected_mask(model)]
    return tuple(tuple(names[one.earlier]) for one in separate) if separate[1:] else (tuple(names),)


def _along(
    model: Model,
    t: Number,
    solved: dict[str, Number],
    carriers: tuple[tuple[str, ...], ...],
    library: ModuleType,
) -> list[AnyArray]:
    """Rt of each infection at these times."""
    held = held_still(model, t[-1]) if changes_in_time(model) else model
    structure, system = structure_of(model), system_of(held, library)
    path = library.column_stack([solved[name] for name in model.compartments])
    few = _FEW * system.scales(path, library)
    path = library.where(structure.is_infected & (path < few), few, path)
    values = symbol_values(model, t) | solved | dict(zip(model.compartments, path.T, strict=True))
    values = {name: library.asarray(value) for name, value in values.items()}

    # As in R0, cases in a population that grows even without infection must outgrow it.
    table, hosts = structure.table_without_infection, structure.scalings.hosts
    healthy = library.where(structure.is_infected, 0.0, path)
    between_events = dict.fromkeys(event_names(model), 0.0)  # which the held model does not have
    rows, _ = table.net_and_gross(between_events | symbol_values(held), healthy, library)
    growth = system.per_head(rows[:, len(model.compartments) + hosts], healthy, library)
    growth = growth @ structure.scalings.members

    numbers = []
    for names in carriers:
        places = np.array([model.compartments.index(name) for name in names])
        new, transitions = rates_per_head(structure, list(names), values, library)
        transitions = transitions + growth[:, places, None] * np.eye(len(places))
        numbers.append(generation_radius(new, transitions))
    return numbers


_traced_along = jax.jit(_along, static_argnums=(3, 4))


def effective_reproduction(
    model: Model, times: ArrayLike | None = None, *, solver: Solver = "auto"
) -> EffectiveReproduction:
    """Compute the cases that one case would cause if the state and rates of each time lasted.

    It is R0 at the disease-free state, and 1 at an endemic one. For SIR it is R0 S/N. Works under
    `jit`, `vmap` and `grad`.

    Args:
        model: A model with infected compartments. It may change in time.
        times: As for `simulate`.
        solver: As for `simulate`.

    Returns:
        The times `t`, `rt`, and the same for each of the separate `infections`.
    """
    require_infected(model)
    require_ode(model, "The effective reproduction number")
    followed = (*model.compartments, *Events(model).parameters)
    solved = simulate(model, times, outputs=followed, solver=solver)
    with_numbers, last = untraced(model), value_of(solved.t[-1])
    with jax.core.eval_context():
        carriers = _carriers(
            with_numbers, model.span[1] if last is None else np.asarray(last).item()
        )
    t = solved.t
    if is_traced(solved):
        each = _traced_along(traced_model(model), t, solved.values, carriers, jnp)
    else:
        each = _along(model, t, solved.values, carriers, np)
    rt = library_for(each).stack(each).max(0)
    notes = []
    if not is_traced(rt) and np.isnan(rt).any():
        text = (
            f"Rt is undefined at {np.isnan(rt).sum()} times, from t = {t[np.isnan(rt)][0]:g}: the "
            "infected would not dwindle there even without new infections."
        )
        notes.append(Notice(Code.NO_R0, text))
    warn(notes)
    infections = tuple(map(InfectionOverTime, carriers, each))
    return EffectiveReproduction(t, rt, infections, model.time_unit, (*solved.warnings, *notes))
