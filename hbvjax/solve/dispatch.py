"""Running a tile by the scheme that was chosen."""

import jax

from hbvjax.common.arrays import select

from .engine.field import Start
from .engine.integrate import Integration, integrate, integrate_forward
from .engine.rodas import Rodas5P
from .engine.tsit5 import Tsit5
from .search.integrate import search, search_forward
from .solver import Scheme, Solver


def run_tile(start: Start, solver: Solver, forward_only: bool) -> Integration:
    """Under `Scheme.AUTO`, `needs_more_steps` marks the members that were solved implicitly."""
    if start.tile.needs_search:
        run = search_forward if forward_only else search
    else:
        run = integrate_forward if forward_only else integrate
    if solver.scheme is Scheme.IMPLICIT:
        return run(Rodas5P(solver.max_steps), start)
    first = run(Tsit5(solver.max_steps, solver.scheme is not Scheme.EXPLICIT), start)
    if solver.scheme is not Scheme.AUTO:
        return first
    stiff = first.needs_more_steps > 0

    def again() -> Integration:
        second = run(Rodas5P(solver.max_steps), start.only(stiff))
        return select(stiff, second, first)._replace(needs_more_steps=first.needs_more_steps)

    return jax.lax.cond(stiff.any(), again, lambda: first)
