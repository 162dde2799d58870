"""The step of Levenberg-Marquardt within a box and under penalties, by an active-set method.

The step d minimises the convex, piecewise quadratic model

    m(d) = g.d + d.H.d / 2 + |min(s + A d, 0)|^2    for low <= d <= high,

where g and H are the gradient and the damped Hessian of the misfit, s is the slack of the
constraints and A is its Jacobian. Clipping the unbounded minimiser to the box instead would
stall in narrow valleys.

Two sets decide which quadratic m is: the coordinates that are *held* on a bound, and the
constraints that are *active* (s + A d < 0). Each round takes the sets as fixed, and moves towards
the minimiser of that quadratic. If a bound or a constraint is met on the way, the move stops there
and that one joins its set. If none is, whatever no longer belongs in a set leaves it. When neither
happens, d is the minimiser (Nocedal and Wright, Numerical Optimization, 2006, section 16.5).

One bound a round is slow with hundreds of parameters. So a longer move, clipped to the box, is
taken instead wherever it lowers m further, and all the bounds that it meets join at once.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.fitting.objective.arrowhead import Arrowhead, BlockRows

Coordinates: TypeAlias = Float[Array, " free"]

_LONG_MOVES = np.array([1.0, 0.25, 0.05])  # shares of the move


class LocalModel(NamedTuple):
    gradient: Coordinates
    hessian: Arrowhead
    slack: Float[Array, " constraints"]
    slack_jacobian: BlockRows

    def slack_after(self, step: Coordinates) -> Float[Array, " constraints"]:
        return self.slack + self.slack_jacobian.times(step)

    def fall(self, step: Coordinates) -> Float[Array, ""]:
        """Return m(0) - m(step)."""
        before, after = jnp.minimum(self.slack, 0), jnp.minimum(self.slack_after(step), 0)
        in_misfit = step @ (self.gradient + 0.5 * self.hessian.times(step))
        return -(in_misfit + after @ after - before @ before)


class _ActiveSet(NamedTuple):
    step: Coordinates
    held: Bool[Array, " free"]
    active: Bool[Array, " constraints"]
    changed: Bool[Array, ""]
    rounds: Int[Array, ""]


def _newton_move(model: LocalModel, sets: _ActiveSet) -> tuple[Coordinates, Coordinates]:
    """The move to the minimiser with both sets fixed, and the gradient of m once it is there."""
    rows, weights = model.slack_jacobian, 2.0 * sets.active
    hessian = model.hessian.plus(rows.gram(weights))
    gradient = model.gradient + rows.transposed_times(weights * model.slack)
    gradient += hessian.times(sets.step)
    move = hessian.solve(-gradient, sets.held)
    return move, gradient + hessian.times(move)


def _round(model: LocalModel, low: Coordinates, high: Coordinates, old: _ActiveSet) -> _ActiveSet:
    move, gradient = _newton_move(model, old)

    # The share of the move after which each bound, and each idle constraint, would be met.
    bound = jnp.where(move > 0, high, low)
    to_bound = jnp.where(move != 0, (bound - old.step) / move, jnp.inf)
    slack = model.slack_after(old.step)
    slack_change = model.slack_jacobian.times(move)
    closing = ~old.active & (slack_change < 0)
    to_activate = jnp.where(closing, jnp.maximum(slack, 0) / -slack_change, jnp.inf)
    share = jnp.minimum(to_bound.min(), to_activate.min(initial=1.0))
    meets_bound = to_bound <= share
    step = jnp.where(meets_bound, bound, old.step + share * move)
    active = old.active | (to_activate <= share)

    long_moves = jnp.clip(old.step + _LONG_MOVES[:, None] * move, low, high)
    falls = jax.vmap(model.fall)(long_moves)
    longest = jnp.argmax(falls)
    is_long = (
        (share < 1)
        & (falls[longest] > model.fall(step))
        & (jnp.asarray(_LONG_MOVES)[longest] > share)
    )
    step = jnp.where(is_long, long_moves[longest], step)
    meets_bound = jnp.where(is_long, (move != 0) & (step == bound), meets_bound)
    active = jnp.where(is_long, model.slack_after(step) < 0, active)

    # After a whole move, free the held coordinates that m pulls hardest into the box.
    arrived = share == 1
    side = jnp.sign(2 * step - low - high)  # 1 on the upper bound, -1 on the lower
    inward_pull = jnp.where(old.held, gradient * side, 0.0)
    freed = arrived & (inward_pull > 0) & (inward_pull >= 0.1 * inward_pull.max())
    eased = arrived & old.active & (slack + slack_change > 0)
    return _ActiveSet(
        step=step,
        held=(old.held | meets_bound) & ~freed,
        active=active & ~eased,
        changed=(share < 1) | freed.any() | eased.any(),
        rounds=old.rounds + 1,
    )


def bounded_step(
    model: LocalModel, damping: Float[Array, ""], low: Coordinates, high: Coordinates
) -> Coordinates:
    """Minimise the model in a box. `damping` is added to the Hessian's diagonal, relatively."""
    damped = model._replace(hessian=model.hessian.damped(damping))
    most_rounds = 2 * len(low) + 8  # rounding can make the sets cycle
    start = _ActiveSet(
        step=jnp.zeros_like(low),
        held=(low >= -1e-12) | (high <= 1e-12),
        active=model.slack < 0,
        changed=jnp.array(True),
        rounds=jnp.array(0),
    )
    return jax.lax.while_loop(
        lambda sets: sets.changed & (sets.rounds < most_rounds),
        lambda sets: _round(damped, low, high, sets),
        start,
    ).step
