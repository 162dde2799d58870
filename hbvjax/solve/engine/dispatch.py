"""Running a tile by the method that was chosen."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .field import Start
from .integrate import Integration, integrate, integrate_forward
from .kvaerno import Kvaerno5
from .layout import over_members
from .tsit5 import Tsit5


def run_tile(start: Start, *, implicit: bool, max_steps: int, forward_only: bool) -> Integration:
    run = integrate_forward if forward_only else integrate
    if not implicit:
        return run(Tsit5(max_steps), start)
    members = start.y0.shape[-1]
    if members == 1:
        return run(Kvaerno5(max_steps), start)

    # An implicit step factorises a Jacobian, which must be one member's and not the tile's.
    def alone(*own: PyTree) -> Integration:
        values, knots, y0, atol = jax.tree.map(lambda array: array[..., None], own)
        tile = dataclasses.replace(start.tile, values=values, knots=knots)
        result = run(Kvaerno5(max_steps), Start(tile, y0, start.rtol, atol))
        return jax.tree.map(lambda array: array[..., 0], result)

    knots = jnp.broadcast_to(start.tile.knots, (len(start.tile.knots), members))
    return over_members(alone, members, start.tile.values, knots, start.y0, start.atol)
