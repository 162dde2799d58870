"""The likelihood of a stochastic model at given values."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import PRNGKeyArray

from hbvjax.common.arrays import as_key
from hbvjax.common.errors import InputError, require_count, require_known
from hbvjax.common.notices import warn
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager

from .filtering.likelihood import Filtered, filtered, new_keys, weighed_at, with_noise
from .iterated.method import FILTERS
from .problem import FitProblem, Values, as_fit_problem, at_values, plan_of


@eager("Use problem.loss there")
def particle_filter(
    problem: FitProblem | Model,
    values: Values | None = None,
    *,
    noise: Mapping[str, float] | None = None,
    filters: int = FILTERS,
    seed: PRNGKeyArray | int = 0,
) -> Filtered:
    """Estimate the log-likelihood of a problem that has a `process`, by independent filters.

    A filter that collapses gives a `ModelWarning` that names the row.

    Args:
        problem: A `FitProblem`, or a model, which stands for its own default problem.
        values: As for `FitProblem.loss`. By default, the model's own.
        noise: The sigma or size of each column whose noise is estimated, such as a fit's `noise`.
        filters: How many to run, each of the problem's `particles`.
        seed: A seed or a JAX key.

    Returns:
        The `log_likelihood` and its `error`; and for each row the `effective_size`, the
        `predicted` values and the filtered `quantiles`.
    """
    require_count("filters", filters, 2)
    objective, free = at_values(problem := as_fit_problem(problem), values)
    settings, given = objective.settings, noise or {}
    if settings.process is None:
        raise InputError('The problem is of the ODE. Give it a `process`, such as "exact".')
    for column in given:
        require_known(column, settings.observe, "observed column")
    columns = (settings.series[rows[0]].column for rows in settings.estimated_noise)
    levels = [given[column] for column in columns if column in given]
    if not all(0 < level < np.inf for level in levels):
        raise InputError("The noise must be a positive number.")
    own = np.asarray(
        with_noise(objective, objective.stated_values() if free is None else free, levels)
    )
    keys, plan = new_keys(np.random.default_rng(as_key(seed)), filters), plan_of(problem)
    result = filtered(objective, plan, own, weighed_at(objective, plan, own, keys))
    warn(result.warnings)
    return result
