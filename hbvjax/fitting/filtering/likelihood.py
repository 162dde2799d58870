"""The log-likelihood from independent filters, with its error and what went wrong in them."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from hbvjax.common.arrays import AnyArray, as_only_item, is_traced, is_tracing, item, library_for
from hbvjax.common.derivatives import not_differentiable
from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.data.table import labelled
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.model.base import with_values
from hbvjax.runtime.closures import closure_converted
from hbvjax.solve.stochastic.failures import boundary_notices, why_it_failed
from hbvjax.solve.stochastic.process import Simulator
from hbvjax.solve.stochastic.summaries import LEVELS, by_level

from .bootstrap import Task, Weighed, each_pass, passes_of
from .plan import Plan

_FEWEST_EFFECTIVE = 5
_MOST_ERROR = 0.5


@dataclass(frozen=True)
class Filtered(Tabular):
    """A `log_likelihood` with all its constants, and its Monte Carlo `error`, from so many filters.

    For each row of the data, at the times `t` and in the conditions `labels`: `effective_size` is
    the filters' mean effective sample size, and `conditional` the log-likelihood of that time's
    data given the earlier ones. By column, `predicted` is the model's mean given the earlier rows,
    and `quantiles[column][level]` are its quantiles given this row too.
    """

    log_likelihood: float
    error: float
    process: Simulator
    particles: int
    filters: int
    t: np.ndarray
    labels: tuple[str, ...]
    effective_size: np.ndarray
    conditional: np.ndarray
    predicted: dict[str, np.ndarray]
    quantiles: dict[str, dict[float, np.ndarray]]
    warnings: tuple[Notice, ...]

    def to_frame(self) -> Frame:
        columns = {
            "t": self.t,
            "effective_size": self.effective_size,
            "log_likelihood": self.conditional,
        }
        for name, predicted in self.predicted.items():
            columns[f"{name} predicted"] = predicted
            columns |= {f"{name} {level:.1%}": one for level, one in self.quantiles[name].items()}
        return labelled(frame(columns), self.labels)


def plain_task(key: AnyArray, values: AnyArray) -> Task:
    """Make the task of a filter whose particles all keep these values."""
    return Task(key, values[None], np.zeros((len(values), len(values))), np.zeros((2, len(values))))


def new_keys(random: np.random.Generator, count: int) -> np.ndarray:
    return random.integers(2**32, size=(count, 2), dtype=np.uint32)


def with_noise(objective: FitObjective, free: AnyArray, noise: Sequence[float]) -> AnyArray:
    """Add the levels of noise to the free parameters, or refuse if some are not known."""
    if len(noise) < len(groups := objective.settings.estimated_noise):
        columns = listing(objective.settings.series[rows[0]].column for rows in groups)
        raise InputError(
            f"A filter needs the `noise` of {columns}. Give it, or let fit estimate it."
        )
    return library_for(free).concatenate([free, np.array(noise, float)])


def total_of(weighed: Weighed) -> Float[AnyArray, "*filters conditions"]:
    """Add up each condition's log-likelihood over its times."""
    xp = library_for(weighed)
    return xp.where(weighed.is_impossible, -np.inf, weighed.log_likelihood).sum(-1)


@np.errstate(all="ignore")
def _log_mean(totals: Float[np.ndarray, "filters conditions"]) -> tuple[float, float]:
    """Average the likelihoods, which are unbiased where their logarithms are not.

    The error is the jackknife's.
    """
    count = len(totals)
    value = (scipy.special.logsumexp(totals, 0) - np.log(count)).sum()
    others = np.where(np.eye(count, dtype=bool)[..., None], -np.inf, totals)
    variance = (count - 1) * scipy.special.logsumexp(others, 1).var(0).sum()
    return float(value), float(np.sqrt(variance)) if count > 1 and variance >= 0 else np.inf


def on_grid(objective: FitObjective, plan: Plan, cells: np.ndarray) -> np.ndarray:
    """Rearrange values by condition, time, series and width as the data: by series and row."""
    conditions, times, series, places = np.nonzero(plan.slots.is_due)
    grid = np.full((*objective.is_data.shape, *cells.shape[4:]), np.nan)
    grid[series, plan.slots.rows[conditions, times, places]] = cells[
        conditions, times, series, places
    ]
    return grid


def _collapses(objective: FitObjective, plan: Plan, weighed: Weighed) -> list[Notice]:
    """Name the first rows at which the particles could not give the data, or too few could."""
    has_data = plan.slots.is_due.any((2, 3))
    is_impossible = weighed.is_impossible.mean(0) > 0.5
    is_thin = np.median(weighed.effective_size, 0) < min(_FEWEST_EFFECTIVE, plan.particles / 2)
    if not len(places := np.argwhere((is_impossible | is_thin) & has_data)):
        return []

    def row(condition: int, time: int) -> str:
        own = plan.slots.rows[condition, time, 0]
        series = np.flatnonzero(plan.slots.is_due[condition, time, :, 0])
        values = (
            f"{objective.settings.series[i].column} = {objective.observed.values[i, own]:g}"
            for i in series
        )
        where = f" of {objective.conditions.names[condition]}" if objective.conditions else ""
        return f"time {objective.row_times[own]:g}{where} ({listing(values, 3)})"

    first = tuple(places[0])
    size = np.median(weighed.effective_size, 0)[first]
    how = (
        "no particle could give the data"
        if is_impossible[first]
        else f"the effective sample size is {size:.2g} of {plan.particles:,}"
    )
    later = f" So it does in {len(places) - 1} later rows." if len(places) > 1 else ""
    text = (
        f"The filter collapses in the row at {row(*map(int, first))}, where {how}.{later} Check "
        "that row, allow the data more noise, or use more particles."
    )
    return [Notice(Code.FILTER_COLLAPSED, text)]


def _of_particles(
    objective: FitObjective, plan: Plan, values: np.ndarray, weighed: Weighed
) -> list[Notice]:
    model, worst = objective.model, weighed.worst
    negative = np.asarray(worst.negative.any((0, 1, 2)))
    notes = boundary_notices(
        model,
        plan.process,
        "some particles" * bool(worst.blocked.any()),
        "some particles",
        negative,
    )
    if weighed.failed.any():
        place = tuple(np.argwhere(weighed.failed)[0])
        own = objective.model_values(np.asarray(values)[None, : len(objective.free)])
        model = with_values(model, {name: one[0, place[1]] for name, one in own.items()})
        why = why_it_failed(model, plan.process, item(worst, place))
        text = f"{weighed.failed.sum():,} particles failed, and count as impossible. {why}"
        notes.append(Notice(Code.SAMPLES_FAILED, text))
    return notes


def weighed_at(
    objective: FitObjective, plan: Plan, values: np.ndarray, keys: np.ndarray
) -> Weighed:
    """Run a filter for each key. They lie on the first axis of the result."""
    passes = each_pass(objective, plan, [plain_task(key, values) for key in keys])
    return jax.tree.map(lambda *parts: np.array(parts), *(one.weighed for one in passes))


def filtered(objective: FitObjective, plan: Plan, values: np.ndarray, weighed: Weighed) -> Filtered:
    value, error = _log_mean(np.asarray(total_of(weighed)))
    joint, rows, count = objective.conditions, objective.is_data.any(0), len(weighed.failed)
    notes = _of_particles(objective, plan, values, weighed) + _collapses(objective, plan, weighed)
    if count > 1 and np.isfinite(value) and error > _MOST_ERROR:
        text = f"The log-likelihood has a Monte Carlo error of {error:.2g}. Use more particles."
        notes.append(Notice(Code.SAMPLING_ERROR, text))

    def by_row(slots: np.ndarray) -> np.ndarray:
        cells = np.broadcast_to(slots[..., None, None], plan.slots.is_due.shape)
        return np.fmin.reduce(on_grid(objective, plan, cells))[rows]

    means = on_grid(objective, plan, np.mean(weighed.predicted, 0)[:, :, 0])[:, rows]
    quantiles = np.moveaxis(np.quantile(weighed.filtered, LEVELS, (0, 3)), 0, -1)
    columns = list(objective.settings.observe)
    each = np.where(weighed.is_impossible, -np.inf, weighed.log_likelihood)
    return Filtered(
        log_likelihood=value,
        error=error,
        process=plan.process.simulator,
        particles=plan.particles,
        filters=count,
        t=objective.row_times[rows],
        labels=tuple(joint.names[one] for one in joint.owners[rows]) if joint else (),
        effective_size=by_row(np.mean(weighed.effective_size, 0)),
        conditional=by_row(scipy.special.logsumexp(each, 0) - np.log(count)),
        predicted=dict(zip(columns, means, strict=True)),
        quantiles={
            name: by_level(own[rows].T)
            for name, own in zip(columns, on_grid(objective, plan, quantiles), strict=True)
        },
        warnings=tuple(notes),
    )


def filter_loss(plan: Plan, objective: FitObjective, free: AnyArray | None) -> Float[Array, ""]:
    """Return the negative log-likelihood by one filter with a fixed seed, traced or not."""
    values = with_noise(objective, objective.stated_values() if free is None else free, ())
    objective, keys = closure_converted(objective), np.zeros((1, 2), np.uint32)
    if is_traced((objective, values)) or is_tracing():
        why = "A particle filter's likelihood has no gradient. Use fit, which needs none."
        objective, values = not_differentiable((objective, jnp.asarray(values)), why)
        only = passes_of(objective, plan, as_only_item(plain_task(keys[0], values)))
        return -jnp.sum(total_of(only.weighed))
    values = np.asarray(values)
    found = filtered(objective, plan, values, weighed_at(objective, plan, values, keys))
    warn(found.warnings)
    return jnp.asarray(-found.log_likelihood)
