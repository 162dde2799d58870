"""Exact simulation: Gillespie's direct method, with thinning where rates change in time.

Thinning (Lewis and Shedler, 1979) proposes times at an upper bound of the total rate, and keeps
each with the share of that bound which the rate then has. The bound comes from interval
arithmetic, so no pulse can escape it.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.model.model import Model

from .jumps import Jumps
from .process import Failure, RunState
from .rates import are_possible, bounds_over, chosen_change, inside, instant, jump_rates, moved
from .sampling import Stream, waiting_time


def is_out_of_reach(
    model: Model, jumps: Jumps, run: RunState, until: Array, max_steps: int
) -> Array:
    """Whether counts and rates are so large that the run would only spend its steps, and fail."""
    expected = jump_rates(model, jumps, run.t, run.y).total * (until - run.t)
    return (expected > max_steps) & (run.y.max() > max_steps)


def exact_step(
    model: Model, jumps: Jumps, effects: np.ndarray, run: RunState, stop: Array, stream: Stream
) -> RunState:
    """Make the next jump, or go on without one."""
    wait, share = stream.pair()
    end = jnp.minimum(run.t + run.step, stop)
    bounds = bounds_over(model, lambda t: jumps.rates(model, t, run.y), run, end)
    if bounds is None:
        rates = jump_rates(model, jumps, run.t, run.y)
        t = run.t + waiting_time(wait) / rates.total
        happens = (t < stop) & rates.are_valid
        change = chosen_change(
            effects, rates.values, jnp.where(happens, share * rates.total, jnp.inf)
        )
        t = jnp.where(happens, t, jnp.where(rates.are_valid, stop, run.t))
        return moved(rates.recorded(run), t, change)

    bound = jnp.where(are_possible(jumps, run.y), jnp.maximum(bounds.high, 0.0), 0.0).sum()
    is_usable = jnp.isfinite(bound) & bounds.is_quiet
    t = jnp.where(is_usable, run.t + waiting_time(wait) / bound, run.t)
    is_proposed, t = t < end, jnp.minimum(t, end)
    rates = jump_rates(model, jumps, inside(model, t, run.t, end), run.y)
    level = jnp.where(is_proposed & is_usable & rates.are_valid, share * bound, jnp.inf)
    # A shorter step has a tighter bound. Its length depends on the past alone, so it adds no bias.
    is_wasted = is_proposed & ~(level < rates.total)
    step = jnp.where(is_wasted, (end - run.t) / 2, run.step * jnp.where(is_proposed, 1.1, 2.0))
    is_unbounded = (rates.total > bound * (1 + 1e-9)) | (
        ~jnp.isfinite(bound) & (end - run.t < 2 * instant(model, run.t))
    )
    run = run._replace(
        step=jnp.clip(step, instant(model, t), 1e300),
        failure=jnp.where(is_unbounded, int(Failure.UNBOUNDED), run.failure),
    )
    return moved(rates.recorded(run), t, chosen_change(effects, rates.values, level))
