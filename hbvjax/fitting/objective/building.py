"""Builds a fit's objective from its settings and its observations."""

import contextlib
import itertools
from collections.abc import Sequence

import jax
import numpy as np

from hbvjax.common.arrays import is_tracing
from hbvjax.fitting.data.design import DoseTables
from hbvjax.fitting.observations.grid import Observations
from hbvjax.fitting.observations.padding import padded_times
from hbvjax.fitting.observations.schedule import Schedule, schedule_of, side_by_side
from hbvjax.fitting.settings.assignment import model_values_of
from hbvjax.fitting.settings.checked import FitSettings
from hbvjax.model.closures import untraced
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import located
from hbvjax.model.values import arrays_of
from hbvjax.solve.options import SolverOptions

from .conditions import Conditions
from .coordinates import Coordinates
from .fit_objective import FitObjective, stated_bounds
from .noise_levels import noise_levels
from .non_negativity import FIRST_MARGIN, NonNegativity, may_turn_negative
from .sparsity import sparsity_of


def _around(model: Model, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Choose a range around each value, as wide as the root mean square of its array."""
    arrays, values = arrays_of(model), np.asarray(model_values_of(model, names))
    owners = [(located(arrays, name) or (name,))[0] for name in names]
    sizes = {one: np.sqrt(np.mean(np.square(np.asarray(arrays[one])))) for one in set(owners)}
    reach = np.array([sizes[one] or 1.0 for one in owners])
    return values - reach, values + reach


def fit_objective(
    model: Model,
    settings: FitSettings,
    observations: Observations,
    solver: SolverOptions,
    conditions: Conditions | None,
    doses: DoseTables,
) -> FitObjective:
    free = dict(settings.free)
    is_log, scales = np.array([box.log for box in free.values()]), np.zeros(len(free))
    lower, upper = Coordinates(is_log, scales).points(stated_bounds(free.values()))
    with jax.ensure_compile_time_eval() if is_tracing() else contextlib.nullcontext():
        plain = untraced(model)
        if (is_unbounded := np.isinf(upper)).any():
            stems = list(itertools.compress(settings.stems, is_unbounded))
            lower[is_unbounded], upper[is_unbounded] = _around(plain, stems)
        by_stem = dict(zip(settings.stems, free.values(), strict=True))
        guarded = may_turn_negative(plain, by_stem) if settings.non_negative else ()

    origin = min(model.span[0], observations.windows.closes.min())

    def schedule_for(rows: np.ndarray | slice) -> Schedule:
        opens, closes = (side[:, rows] for side in observations.windows)
        return schedule_of(opens, closes, origin, bool(guarded))

    owners = conditions.owners if conditions else np.zeros(0, int)
    each = [schedule_for(owners == one) for one in np.unique(owners)]
    schedule = padded_times(side_by_side(each) if each else schedule_for(slice(None)))
    levels = noise_levels(model, settings, conditions, observations.is_data)
    constraints = len(guarded) * len(schedule.times)
    return FitObjective(
        model=model,
        settings=settings,
        lower=lower,
        upper=upper,
        scales=scales,
        observed=observations.observed,
        is_data=observations.is_data,
        fixed_noise=np.array([[one.noise or np.nan] for one in settings.series]),
        row_times=observations.times,
        schedule=schedule,
        solver=solver,
        non_negativity=NonNegativity(guarded, np.float64(FIRST_MARGIN)),
        conditions=conditions,
        levels=levels,
        pattern=sparsity_of(settings, conditions, levels, len(observations.times), constraints),
        doses=doses,
        origin=np.array(origin) if origin < model.span[0] else None,
    )
