"""The times of a projection, and the period that each of its counts covers."""

import math
from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.common.limits import MOST_LENGTHS
from hbvjax.decisions.stated import DecisionProblem
from hbvjax.fitting.assessment.result import Fit
from hbvjax.fitting.data.reporting_intervals import TOLERANCE
from hbvjax.fitting.data.windows import Period
from hbvjax.fitting.problem import FitProblem, objective_of
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, counted_flows
from hbvjax.solve.simulate import checked_outputs

_MOST_TIMES = 10**5
_USUAL_STEPS = (4, 400)  # within these, the step is one unit of time


class Horizon(NamedTuple):
    times: np.ndarray
    step: float


def projected_span(
    source: FitProblem | Model, start: float | None, until: float | None
) -> tuple[float, float]:
    """Return the two ends of a projection, or refuse them. A fit's begins where its data end."""
    model = source if isinstance(source, Model) else source.model
    first, last = model.span
    if not isinstance(source, Model):
        last = objective_of(source).schedule.times.max()
    if start is not None and not first <= start < math.inf:
        raise InputError(f"The projection cannot start before the model does, at {first:g}.")
    if isinstance(source, Model):
        begin, until = first if start is None else start, last if until is None else until
    else:
        begin = last if start is None else start
        until = max(begin, last) + (last - first) / 2 if until is None else until
    if not begin < until:
        after = "the data do" if start is None and source is not model else "it starts"
        raise InputError(f"The projection must end after {after}, at {begin:g}.")
    if until - last > MOST_LENGTHS * ((last - first) or 1.0):
        raise InputError(
            f"The projection ends at {until:g}, and the limit is {MOST_LENGTHS:,} times the length "
            f"of the {'model' if source is model else 'data'}, {last - first:g}. End sooner."
        )
    return begin, until


def _usual_step(source: Fit | Model, length: float) -> float:
    if isinstance(source, Model):
        is_usual = _USUAL_STEPS[0] <= length <= _USUAL_STEPS[1]
        return 1.0 if is_usual else 10.0 ** math.floor(math.log10(length / 10))
    gaps = np.diff(np.unique(source.t), prepend=source.model.span[0])[-5:]
    return float(min((one.usual for one in source.periods.values()), default=np.median(gaps)))


def horizon(source: Fit | Model, problem: DecisionProblem) -> Horizon:
    """Choose the times of a projection, one step apart, except that the last may be nearer.

    With a fit and no more said, counts go on in whole periods, and so may end a little later.
    """
    start, until, step, outputs = problem.start, problem.until, problem.step, problem.outputs
    if step is not None and not 0 < step < math.inf:
        raise InputError(f"The step must be a positive length of time, not {step:g}.")
    ends_exactly = problem.has_criteria or (start, step) != (None, None)
    start, until = projected_span(
        source.problem if isinstance(source, Fit) else source, start, until
    )
    step = step or _usual_step(source, until - start)
    if isinstance(source, Fit) and not ends_exactly:
        until = max(until, start + max((one.usual for one in source.periods.values()), default=0.0))
    count = max(math.ceil((until - start) / step - 1e-9), 1)
    if isinstance(source, Fit) and not ends_exactly:
        observed = objective_of(source.problem).settings.observe
        if not counted_flows(checked_outputs(source.model, outputs or observed).values()):
            return Horizon(np.linspace(start, until, min(count, _MOST_TIMES) + 1), step)
        until = start + step * count
    if count > _MOST_TIMES:
        raise InputError(f"That is over {_MOST_TIMES:,} periods of {step:g}. End sooner.")
    return Horizon(np.append(start + step * np.arange(count), until), step)


def openings(times: np.ndarray, output: Quantity, period: Period | float | None) -> np.ndarray:
    """Find when each value's period opens: at the time before, if that suits the period."""
    if not counted_flows([output]):
        return times
    if period is not None:
        length, leeway = period, 0.0
        if isinstance(period, Period):
            length = period.usual
            leeway = min(period.longest - period.shortest, TOLERANCE * period.usual)
        if not np.allclose(np.diff(times), length, rtol=1e-9, atol=leeway):
            return times - length
    return np.append(-np.inf, times[:-1])
