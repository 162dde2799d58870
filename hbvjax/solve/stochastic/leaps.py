"""Tau-leaping and the diffusion approximation: many jumps in a step, as Poisson or normal counts.

A leap has the two stages of the weak trapezoidal method (Anderson and Mattingly, 2011; Anderson
and Koyama, 2012), so variances are right to second order. Their means add up to a Runge-Kutta
step of fourth order, since at large counts the error of the mean shows long before any other.

Under tau-leaping, a jump that changes a small compartment is *critical* (Cao, Gillespie and
Petzold, 2005). Those happen one at a time, by thinning, so no count turns negative.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import select
from hbvjax.model.dynamics import scope
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.timing.timing import Timing

from .jumps import Jumps
from .process import Process, RunState
from .rates import bounds_over, chosen_change, inside, instant, jump_rates, moved, product
from .sampling import Stream, poisson_quantile, waiting_time

TURNOVER = 0.05  # the share of a compartment that may leave it, or enter it, in a step
_SMALL = 1 / TURNOVER
_MARGIN = 1.5  # by which a leap may raise the rates of the critical jumps
_NEAR_A_TRIGGER = 1e-4  # the turnover of the step in which a trigger fires


def step_for_periodic_rates(model: Model, run: RunState) -> Float[Array, ""]:
    """Return a step that resolves the fastest sine or cosine of the time."""
    timing = Timing(model)
    if not timing.has_waves:
        return jnp.array(jnp.inf)
    return 0.2 / timing.angular_frequency(run.t, run.y, None)


def _turnover(jumps: Jumps, y: Array, rates: Array) -> Float[Array, ""]:
    """Return the fastest rate per head. Gains and losses do not cancel, as both add variance."""
    losses, gains = (product(np.maximum(sign * jumps.changes, 0), rates) for sign in (-1, 1))
    each = jnp.maximum(losses / jnp.maximum(y, 1.0), gains / jnp.maximum(y, _SMALL))
    return jnp.where(jumps.is_read, each, 0.0).max()


def _sets_off_a_trigger(model: Model, run: RunState, t: Array, y: Array) -> Bool[Array, ""]:
    return ((Events(model).conditions(scope(model, t, y)) != 0) & ~run.were_true).any()


def leap(
    model: Model,
    process: Process,
    jumps: Jumps,
    effects: np.ndarray,
    run: RunState,
    stop: Array,
    stream: Stream,
) -> RunState:
    """Take one leap, or find it too long and halve the next."""
    is_whole, count = process.simulator.has_whole_counts, len(jumps.flows)
    is_small = (run.y < _SMALL) & jumps.is_read & is_whole
    is_critical = product((jumps.changes != 0).T, is_small) > 0

    def leaping(rates: Array) -> Array:
        return jnp.where(is_critical, 0.0, rates)

    def after(amounts: Array) -> Array:
        return run.y + product(jumps.changes, amounts)

    now = jump_rates(model, jumps, inside(model, run.t, run.t, stop), run.y)
    first = leaping(now.values)
    turnover = _turnover(jumps, run.y, first)
    limits = (run.step, process.max_step, TURNOVER / turnover, step_for_periodic_rates(model, run))
    horizon = jnp.minimum(run.t + jnp.min(jnp.array(limits)), stop)
    length = horizon - run.t

    # The length is judged before anything is drawn, or long waits would be thrown away.
    foreseen = after(length * first)
    ahead = jump_rates(model, jumps, inside(model, horizon, run.t, horizon), foreseen).values
    spread, highest = jnp.abs(ahead - now.values), jnp.maximum(ahead, now.values)
    is_quiet = jnp.array(True)
    if bounds := bounds_over(
        model, lambda t: jumps.rates(model, t, jnp.maximum(run.y, 0)), run, horizon
    ):
        in_time = jnp.nan_to_num(bounds.high - bounds.low, nan=jnp.inf, posinf=jnp.inf)
        spread, highest, is_quiet = spread + 3 * in_time, highest + in_time, bounds.is_quiet
    allowed = 4 * TURNOVER * jnp.maximum(now.values, TURNOVER / length)
    is_late = _sets_off_a_trigger(model, run, run.t, foreseen) & (
        turnover * length > _NEAR_A_TRIGGER
    )
    is_short = ((spread <= allowed).all() & is_quiet & ~is_late) | (
        length < 2 * instant(model, run.t)
    )

    shares = stream.uniform(2 + 2 * count)
    bound = jnp.where(is_critical, highest, 0.0).sum() * jnp.where(first.any(), _MARGIN, 1.0)
    end = jnp.minimum(run.t + waiting_time(shares[0]) / bound, horizon) if is_whole else horizon
    h, middle = end - run.t, (run.t + end) / 2

    def slope(t: Array, amounts: Array) -> Array:
        return leaping(
            jump_rates(model, jumps, inside(model, t, run.t, end), after(amounts)).values
        )

    def drawn(means: Array, shares: Array) -> Array:
        if is_whole:
            return poisson_quantile(shares, jnp.maximum(means, 0.0))
        return means + jnp.sqrt(jnp.maximum(means, 0.0)) * ndtri(shares)

    second = slope(middle, h / 2 * first)
    third = slope(middle, h / 2 * second)
    expected = h / 6 * (first + 2 * second + 2 * third + slope(end, h * third))
    early = drawn(h / 2 * first, shares[2 : 2 + count])
    rest = expected - h / 2 * first + h * (slope(middle, early) - second)
    amounts = early + drawn(rest, shares[2 + count :])
    leapt = moved(run, end, product(effects, amounts))
    if is_whole:
        then = jump_rates(model, jumps, inside(model, end, run.t, horizon), leapt.y)
        # Several jumps may pass a limit that single ones cannot, as N is in a rate with N - I.
        is_short &= (leapt.y >= 0).all() & (then.are_valid | (amounts.sum() <= 1))
        level = jnp.where(end < horizon, shares[1] * bound, jnp.inf)
        leapt = moved(leapt, end, chosen_change(effects, then.values - leaping(then.values), level))
    step = jnp.where(is_short, jnp.minimum(2 * run.step, 1e300), length / 2)
    return now.recorded(select(is_short & now.are_valid, leapt, run))._replace(step=step)
