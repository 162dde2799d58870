"""Handing a tile to its back end, and choosing between the explicit and the implicit method."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from hbvjax.common.arrays import select
from hbvjax.solve.options import Scheme, SolverOptions, with_method
from hbvjax.solve.status import Status

from .any_diffrax import AnyDiffraxSolver
from .base import Backend, Problem, Solution
from .ode import LocatedEvents, SharedSteps

# The first that handles a problem solves it.
BACKENDS: tuple[Backend, ...] = (AnyDiffraxSolver(), LocatedEvents(), SharedSteps())


def run_tile(
    problem: Problem, options: SolverOptions, forward_only: bool
) -> tuple[Solution, Bool[Array, " members"]]:
    """Solve a problem. Also mark the members that the first method found stiff or too long."""
    backend = next(one for one in BACKENDS if one.handles(problem, options))
    is_auto = options.method is Scheme.AUTO
    tried = with_method(options, Scheme.TRIAL) if is_auto else options
    first = backend.solve(problem, tried, forward_only)
    stiff = (first.status == Status.STIFF) | (first.status == Status.OUT_OF_STEPS)
    if not is_auto:
        return first, stiff

    def again() -> Solution:
        implicit = with_method(options, Scheme.IMPLICIT)
        return select(stiff, backend.solve(problem.only(stiff), implicit, forward_only), first)

    return jax.lax.cond(jnp.any(stiff), again, lambda: first), stiff
