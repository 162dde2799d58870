"""Whether compartments that are too small to follow can grow.

Their computed values cannot tell, since they may be zero, or damped by long implicit steps. But so
near zero they obey a linear equation, whose growth rate is known.

For those that are negligible, its sum over time is the logarithm of their true size relative to
where they became negligible. If that turns positive, or if they are seen to rise while the rate is
positive, whatever follows comes at the wrong time.

For those that are filling from zero, the errors fade only while the inflow outruns that growth. So
the steps are kept short enough to resolve them sooner, for which a cheap bound on the rate will do.
If growth sets in too suddenly for that, accuracy is lost.

A small model's rates come from its Jacobian. A large one's come from `matrix_free.py`, and the
Jacobian is formed only to confirm that accuracy is lost, or where the block is too stiff for that.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.linear_algebra import abscissa_bound, spectral_abscissa
from hbvjax.solve.engine.field import Tile, real_rates
from hbvjax.solve.engine.layout import Rows, updated_if

from .matrix_free import Growth, Vectors, growth, jacobian_product, row_sum_bound

CHECKS = 64  # of the growth rate, over the whole span
_REGROWN = np.log(100)
_LARGEST_DENSE = 16  # compartments


class Regrowth(NamedTuple):
    checked_at: Float[Array, " members"]
    log_size: Float[Array, " members"]
    filling_checked_at: Float[Array, " members"]
    filling_rate: Float[Array, " members"]  # a bound on the growth of those that are filling
    found: Bool[Array, " members"]
    direction: Vectors | None  # the relative sizes of those that are negligible, in a large model


class Negligible(NamedTuple):
    """The compartments that are negligible, after a step."""

    among: Bool[Array, "state members"]  # with any that are filling, which they may feed
    is_watched: Bool[Array, " members"]
    has_risen: Bool[Array, " members"]
    restarts: Bool[Array, " members"]


class Filling(NamedTuple):
    """The compartments that have been filling on the coarse tolerance, after a step."""

    among: Bool[Array, "state members"]
    is_watched: Bool[Array, " members"]
    has_ended: Bool[Array, " members"]
    since: Float[Array, " members"]


def no_regrowth(t: Float[Array, " members"], size: int) -> Regrowth:
    zeros, direction = jnp.zeros_like(t), jnp.ones((size, len(t)))
    found = jnp.zeros(t.shape, bool)
    return Regrowth(t, zeros, t, zeros, found, direction if size > _LARGEST_DENSE else None)


def update_regrowth(
    old: Regrowth,
    tile: Tile,
    clock: Array,
    y: Rows,
    negligible: Negligible,
    filling: Filling,
    *,
    nudge: Float[Array, " members"],
    t: Float[Array, " members"],
    span: Float[Array, ""],
) -> Regrowth:
    """Update the estimates of growth after a step that ended at `t` and `y`.

    The `clock` is inside that step, and so on its side of any jump.
    """
    elapsed, spacing = t - old.checked_at, span / (2 * CHECKS)
    is_due = negligible.is_watched & ~old.found & (negligible.has_risen | (elapsed > spacing))
    spacing = jnp.minimum(spacing, 3 * (old.filling_checked_at - filling.since))
    is_filling_due = filling.has_ended | (t - old.filling_checked_at > spacing)
    is_filling_due &= filling.is_watched & ~old.found
    among = (is_due & negligible.among) | (is_filling_due & filling.among)

    def too_late(rate: Array) -> Bool[Array, " members"]:
        return is_filling_due & ((rate - 2 * old.filling_rate) * (t - filling.since) > 1)

    def log_size_after(rate: Array) -> Float[Array, " members"]:
        # A fall counts half, to be safe from the error of so rough a sum.
        return old.log_size + is_due * elapsed * jnp.where(rate < 0, rate / 2, rate)

    def has_regrown(rate: Array, bound: Array) -> Bool[Array, " members"]:
        is_large = ~(log_size_after(rate) <= _REGROWN)  # or unknown
        return is_due & (is_large | (negligible.has_risen & (bound * span > 1)))

    is_dense, bound, rate, direction = is_due | is_filling_due, 0 * elapsed, 0 * elapsed, None
    if old.direction is not None:

        def bounded(_: Array) -> Array:
            product = jacobian_product(tile, clock, y, filling.among, nudge)
            return row_sum_bound(product, filling.among)

        def grown(last: Growth) -> Growth:
            due = is_due & negligible.among
            return growth(
                jacobian_product(tile, clock, y, due, nudge), due, last.direction, elapsed
            )

        bound = updated_if(is_filling_due.any(), bounded, bound)
        found = updated_if(is_due.any(), grown, Growth(old.direction, rate, rate))
        is_dense, rate = has_regrown(found.rate, found.bound) | too_late(bound), found.rate
        direction = jnp.where(
            negligible.restarts, 1.0, jnp.where(is_due, found.direction, old.direction)
        )

    # A loop, which under `vmap` still costs nothing until a member needs it.
    def next_member(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        waiting, bounds, rates = carry
        member = jnp.argmax(waiting)
        is_own = jnp.arange(len(waiting)) == member
        # Reading `waiting` keeps XLA from hoisting this out of the loop when there is one member.
        block = _of_member(among & waiting, member)[:, 0]
        jacobian = _jacobian(tile, clock, y, block, nudge, member)
        bound = abscissa_bound(jacobian, block)
        rate = spectral_abscissa(jacobian, block, (is_own & (is_due | too_late(bound))).any())
        return waiting & ~is_own, jnp.where(is_own, bound, bounds), jnp.where(is_own, rate, rates)

    first = (is_dense, bound, rate)
    _, dense_bound, rate = jax.lax.while_loop(lambda one: one[0].any(), next_member, first)
    bound = dense_bound if direction is None else bound
    filling_rate = jnp.where(is_filling_due, bound, old.filling_rate)
    return Regrowth(
        checked_at=jnp.where(is_due | negligible.restarts, t, old.checked_at),
        log_size=jnp.where(negligible.restarts, 0.0, log_size_after(rate)),
        filling_checked_at=jnp.where(is_filling_due, t, old.filling_checked_at),
        filling_rate=jnp.where(filling.has_ended | old.found, 0.0, filling_rate),
        found=old.found | (is_dense & (has_regrown(rate, rate) | too_late(rate))),
        direction=direction,
    )


def _of_member(array: Array, member: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, member, axis=-1)


def _jacobian(
    tile: Tile, clock: Array, y: Rows, among: Bool[Array, " state"], nudge: Array, member: Array
) -> Float[Array, "state state"]:
    """Return one member's Jacobian where the compartments `among` are zero, in their columns.

    It is by differences, which need no derivative of the model: each nudge is a member of a tile.
    """
    size, nudge = len(among), _of_member(nudge, member)

    def copies(array: Array) -> Array:
        return jnp.broadcast_to(_of_member(array, member), (*array.shape[:-1], size + 1))

    values, modes, delayed = jax.tree.map(copies, (tile.values, tile.modes, tile.delayed))
    stops = _of_member(tile.stops, member)
    nudged = dataclasses.replace(
        tile, values=values, modes=modes, delayed=delayed, stops=stops, earlier={}, restarts=None
    )
    states = jnp.where(among[:, None], nudge * np.eye(size, size + 1), copies(y[:size]))
    rates = real_rates(clock, jnp.concatenate([states, copies(y[size:])]), nudged)[:size]
    return jnp.nan_to_num((rates[:, :-1] - rates[:, -1:]) / nudge, posinf=0.0, neginf=0.0)
