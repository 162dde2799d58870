"""Handing a tile to its back end, and choosing between the explicit and the implicit method."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from hbvjax.common.arrays import select
from hbvjax.runtime.parallel.hardware import hardware
from hbvjax.solve.options import Scheme, SolverOptions, with_method
from hbvjax.solve.status import Status

from .any_diffrax import AnyDiffraxSolver
from .base import Backend, Problem, Solution
from .delay import ConstantDelays
from .fractional import FractionalOrders
from .ode import FastPath, LocatedEvents, SharedSteps

# The first that handles a problem solves it.
BACKENDS: tuple[Backend, ...] = (
    *(ConstantDelays(), FractionalOrders()),
    *(AnyDiffraxSolver(), FastPath(), LocatedEvents(), SharedSteps()),
)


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

    def implicitly(own: Problem, wanted: Bool[Array, " members"], known: Solution) -> Solution:
        def again() -> Solution:
            implicit = with_method(options, Scheme.IMPLICIT)
            return select(wanted, backend.solve(own.only(wanted), implicit, forward_only), known)

        return jax.lax.cond(jnp.any(wanted), again, lambda: known)

    count, size = len(stiff), hardware().implicit_tile
    if count <= 2 * size:
        return implicitly(problem, stiff, first), stiff

    def of_group(places: Int[Array, " group"]) -> Solution:
        known = jax.tree.map(lambda array: array[..., places], first)
        return implicitly(problem.of_members(places), stiff[places], known)

    def in_groups() -> Solution:
        """Take the stiff members first, so that the groups after them cost nothing."""
        order = jnp.argsort(~stiff)
        groups = jnp.pad(order, (0, -count % size), mode="edge").reshape(-1, size)
        group, place = jnp.divmod(jnp.argsort(order), size)
        solved = jax.lax.map(of_group, groups)
        return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -2)[..., group, place], solved)

    return jax.lax.cond(jnp.any(stiff), in_groups, lambda: first), stiff
