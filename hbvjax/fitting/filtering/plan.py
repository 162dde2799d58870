"""What a particle filter does at each time: which rows it weighs, and what they count."""

from typing import NamedTuple, cast

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from hbvjax.common.errors import InputError, require_count
from hbvjax.common.notices import Notice
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.settings.checked import require_no_effects
from hbvjax.model.base import with_values
from hbvjax.solve.stochastic.process import (
    Process,
    Simulator,
    process_for,
    require_counts,
    simulator_for,
)

PARTICLES = 1000


class Slots(NamedTuple):
    """Each condition's times. A lag counts back from the time before, and is negative for none."""

    times: Float[np.ndarray, "conditions times"]
    rows: Int[np.ndarray, "conditions times width"]  # those in which any series ends then
    is_due: Bool[np.ndarray, "conditions times series width"]
    count_lags: Int[np.ndarray, "conditions times"]  # to where an incidence counts from
    total_lags: Int[np.ndarray, "conditions times series width"]  # to a running total's last value


class Plan(eqx.Module):
    """A filter's plan. Each particle remembers its counts at the last `depth` times."""

    process: Process
    slots: Slots
    particles: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)


def _slots(objective: FitObjective) -> Slots:
    schedule, joint = objective.schedule, objective.conditions
    times, since = (np.atleast_2d(one.T) for one in (schedule.times, schedule.since))
    owners = joint.owners if joint else np.zeros(objective.is_data.shape[1], int)
    cells: dict[tuple[int, int], dict[int, list[int]]] = {}
    for series, row in zip(*np.nonzero(objective.is_data), strict=True):
        slot = (owners[row], schedule.closing[series, row])
        cells.setdefault(slot, {}).setdefault(row, []).append(series)
    rows = np.zeros((*times.shape, max(map(len, cells.values()))), int)
    is_due = np.zeros((*times.shape, len(objective.is_data), rows.shape[-1]), bool)
    for slot, own in cells.items():
        for place, (row, columns) in enumerate(own.items()):
            rows[(*slot, place)], is_due[(*slot, columns, place)] = row, True
    numbers, opening = np.arange(times.shape[1]), np.moveaxis(schedule.opening[:, rows], 0, 2)
    is_differenced = np.array([[one.is_differenced] for one in objective.settings.series])
    return Slots(
        times,
        rows,
        is_due,
        np.where(is_due.any((2, 3)), numbers - since, -1),
        np.where(
            is_due & is_differenced & (opening >= 0), numbers[:, None, None] - 1 - opening, -1
        ),
    )


def plan_for(objective: FitObjective, particles: int | None) -> tuple[Plan | None, list[Notice]]:
    """Plan the filter of a problem that has a `process`, or refuse what it cannot take."""
    settings, joint = objective.settings, objective.conditions
    if settings.process is None:
        if particles is not None:
            raise InputError('`particles` are for a stochastic fit. Give a `process`, as "exact".')
        return None, []
    require_count("particles", particles := PARTICLES if particles is None else particles, 2)
    require_no_effects(settings, "A particle filter", "Give each its own value (`each`)")
    if not settings.family.is_likelihood:
        raise InputError(
            "A particle filter weighs by a likelihood, and least squares is none. Choose the "
            "poisson, negative_binomial, binomial, gaussian or lognormal loss."
        )
    if joint and joint.before:
        raise InputError("A particle filter cannot start from a steady state. Give initial values.")
    model = with_values(objective.model, {key: one[0] for key, one in objective.doses.items()})
    simulator = simulator_for(model, settings.process)
    options, slots = objective.solver, _slots(objective)
    max_step = cast(float | None, options.max_step)
    process = process_for(model, simulator, settings.outputs, max_step, options.max_steps)
    depth = 1 + max(slots.count_lags.max(), slots.total_lags.max(), 0)
    notes = [] if simulator is Simulator.NOISE else require_counts(model, simulator)
    return Plan(process, slots, int(particles), int(depth)), notes
