"""The compiled loss and log density at one point, for `FitProblem`'s methods."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from hbvjax.common.derivatives import undefined_unless
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.tile import Solved

from .density import log_density, to_constrained
from .fit_objective import FitObjective


class Evaluation(NamedTuple):
    """A value, with the status of the solves behind it."""

    value: Float[Array, ""]
    stiff: Bool[Array, ""]
    status: Int[Array, " conditions"]


def _with_status(value: Array, solved: Solved, inputs: PyTree) -> Evaluation:
    return Evaluation(
        value + undefined_unless(solved.ok.all(), inputs), solved.stiff.any(), solved.status
    )


@program(Effort.LOW_IN_A_COMMAND)
def evaluate_loss(objective: FitObjective, free: Array | None) -> Evaluation:
    solved = objective.solve(None if free is None else free[None], False)
    loss = objective.loss_of(objective.measured(solved).fitted[0])
    return _with_status(jnp.where(solved.ok.all(), loss, jnp.inf), solved, (free, objective.model))


@program(Effort.LOW_IN_A_COMMAND)
def evaluate_log_density(
    objective: FitObjective, position: Array, noise: Array | None
) -> Evaluation:
    solved = objective.solve(objective.natural(to_constrained(objective, position))[None], False)
    density = log_density(objective, position, objective.measured(solved), noise)
    return _with_status(density, solved, (position, objective.model))
