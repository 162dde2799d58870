"""Error control that follows each compartment down and up again.

A step's error is measured against each compartment's own size, with no absolute tolerance to speak
of, so a trough of 1e-30 is followed as well as a peak. No step can meet that test in three cases,
and there the compartment alone falls back on a coarse absolute tolerance:

- It is filling from zero like a high power of t, as the late stages of a chain do. That shows as
  a gross error in a very short step. Such errors fade as it fills, and it is followed again once
  the steps resolve it. That must be before any growth of its own takes over.
- Its rate is rounding noise. That shows as an error per unit of time which a shorter step does not
  reduce. It is followed again once it has grown.
- Following it has used up half of the steps that are allowed.

A compartment near its absolute tolerance, fine or coarse, is *negligible*: its digits mean nothing.
That is harmless unless it can grow again, which `regrowth.py` looks out for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.solve.engine.field import SolverInputs, real_times_at
from hbvjax.solve.engine.layout import Rows, least_of_rows, sum_of_rows, updated_if
from hbvjax.solve.engine.stepper import Step
from hbvjax.solve.tolerances import SMALLEST, Tolerances

from .regrowth import CHECKS, Filling, Negligible, Regrowth, no_regrowth, update_regrowth

_NEGLIGIBLE, _RISEN = 1e3, 1e5  # in absolute tolerances
LEAST_RISEN = 1e-250  # so that one good season does not lift what is still dying out
SHORT = 1e-9  # of the span
# Following a high power of t too soon costs hundreds of steps. So it waits for this share of the
# span, or until the steps have stopped lengthening and it is this many of them old.
_FILLING, _STEPS_WHILE_FILLING = 1e-4, 8
_GROWTH_STEP = 0.03  # the longest step while it fills, times its own rate of growth
_RESOLVED = 1e-3  # the relative error at which a filling compartment is followed again
_SUSPECT_STEPS, _SHORTENING = 8, 8


class ErrorControl(NamedTuple):
    """Each compartment's absolute tolerance, and the state from which that is adapted."""

    atol: Rows  # in force
    is_alert: Bool[Array, " members"]  # a compartment is small where the next step begins
    is_filling: Bool[Array, "state members"]
    filling_since: Float[Array, " members"]
    was_unresolved: Bool[Array, "state members"]  # on the coarse tolerance, since filling began
    suspect_steps: Int[Array, " members"]  # that were held back by what may be noise
    suspect_error: Float[Array, " members"]  # of the last of them, per unit of time
    longest: Float[Array, " members"]  # that the next step may be
    negligible_since: Float[Array, "state members"]
    coarsened: Bool[Array, " members"]
    regrowth: Regrowth


def first_tolerances(start: SolverInputs) -> Rows:
    """Return the absolute tolerances: fine for the compartments, and coarse for the integrals."""
    is_compartment = np.arange(len(start.y0))[:, None] < len(start.tile.model.compartments)
    return jnp.where(is_compartment, start.tolerances.fine, start.tolerances.coarse)


def initial_error_control(start: SolverInputs) -> ErrorControl:
    tolerances, size = start.tolerances, len(start.tile.model.compartments)
    sizes = jnp.abs(jax.lax.stop_gradient(start.y0[:size]))
    t = jnp.broadcast_to(jax.lax.stop_gradient(start.tile.stops[0]), sizes.shape[1:])
    has_underflowed = (sizes > 0) & (sizes < _NEGLIGIBLE * SMALLEST)
    return ErrorControl(
        atol=first_tolerances(start),
        is_alert=(sizes < _large(tolerances)).any(0),
        is_filling=(sizes < _NEGLIGIBLE * tolerances.fine) & ~has_underflowed,
        filling_since=t,
        was_unresolved=jnp.zeros(sizes.shape, bool),
        suspect_steps=jnp.zeros(t.shape, jnp.int32),
        suspect_error=jnp.zeros_like(t),
        longest=jnp.full_like(t, np.inf),
        negligible_since=jnp.where(has_underflowed, t, np.inf),
        coarsened=jnp.zeros(t.shape, bool),
        regrowth=no_regrowth(t, size),
    )


def mean_square_error(atol: Rows, tolerances: Tolerances, step: Step) -> Float[Array, " members"]:
    """Return each member's error in units of its tolerance, or infinity after NaN."""
    squares = square_errors(step.estimate.error, step.y0, step.y1, atol, tolerances.rtol)
    mean = sum_of_rows(squares) / len(squares)
    return jnp.where(jnp.isnan(mean), np.inf, mean)


def square_errors(error: Array, y0: Array, y1: Array, atol: Array, rtol: Array) -> Array:
    """Square each entry's error, in units of its tolerance."""
    first, last = jnp.abs(y0), jnp.abs(y1)
    return jnp.square(error / (atol + rtol * jnp.where(first > last, first, last)))


def update_error_control(
    error_control: ErrorControl,
    tolerances: Tolerances,
    step: Step,
    span: Array,
    tried: Bool[Array, " members"],
    kept: Bool[Array, " members"],
    is_costly: Bool[Array, " members"],
) -> ErrorControl:
    """Adjust the tolerances after a step. `is_costly` marks members that used half their steps."""
    seen = step_in_real_time(error_control, step, span, kept & tried)
    is_small = least_of_rows(jnp.abs(seen.y1)) < _large(tolerances)
    # While every compartment is large there is nothing to do, and most solves never get further.
    matters = (tried & (is_small | error_control.is_alert)).any()

    def updated(old: ErrorControl) -> ErrorControl:
        # Each stage is a branch of its own, or XLA would compile it again for every use of it.
        seen = step_in_real_time(old, step, span, kept & tried)
        no = jnp.zeros(seen.size.shape, bool)
        blank = _StepTests(no, no, no, no, no, old.suspect_error)
        tests = jax.lax.cond(matters, lambda: _test_step(old, tolerances, seen), lambda: blank)
        new = jax.lax.cond(
            matters,
            lambda: _with_tolerances(old, tolerances, seen, tests, tried, is_costly),
            lambda: old,
        )
        return _with_negligible(new, tolerances, step, seen)

    return updated_if(matters, updated, error_control)


def _large(tolerances: Tolerances) -> Float[Array, " members"]:
    """Return the size above which the two absolute tolerances come to the same."""
    return jnp.maximum(tolerances.coarse * jnp.maximum(_RISEN, 1 / tolerances.rtol), LEAST_RISEN)


class RealStep(NamedTuple):
    """A step in real time, for the compartments alone."""

    t0: Float[Array, " members"]
    t1: Float[Array, " members"]
    span: Float[Array, ""]
    y0: Rows
    y1: Rows
    size: Rows
    tangent: Rows
    error: Rows
    atol: Rows
    kept: Bool[Array, " members"]


def step_in_real_time(old: ErrorControl, step: Step, span: Array, kept: Array) -> RealStep:
    rows = (step.y0, step.y1, step.estimate.tangent, jnp.abs(step.estimate.error), old.atol)
    y0, y1, *rest = (part[: len(old.negligible_since)] for part in rows)
    t0, t1 = (jnp.broadcast_to(real_times_at(step.tile, one), kept.shape) for one in step.clocks)
    size = jnp.maximum(jnp.abs(y0), jnp.abs(y1))
    return RealStep(t0, t1, span, y0, y1, size, *rest, kept)  # type: ignore[call-arg]


class _StepTests(NamedTuple):
    """What a step's error estimate shows about each compartment."""

    is_stuck: Bool[Array, "state members"]  # a gross error, though the step is very short
    is_suspect: Bool[Array, "state members"]  # it holds the step back, though it hardly moves
    is_noise: Bool[Array, "state members"]
    is_resolved: Bool[Array, "state members"]
    is_expensive: Bool[Array, "state members"]  # under the coarse tolerance, yet limits the step
    suspect_error: Float[Array, " members"]


def _test_step(old: ErrorControl, tolerances: Tolerances, seen: RealStep) -> _StepTests:
    rtol, fine, coarse, _ = tolerances
    length, size, error, is_fine = seen.t1 - seen.t0, seen.size, seen.error, seen.atol <= fine
    # In units of the fine tolerance, where the coarse one would have been met.
    excess = jnp.where(is_fine & (error < coarse), error, 0.0) / (fine + rtol * size)
    is_suspect = (excess > 0.1) & (error < coarse / 10) & (jnp.abs(seen.y1 - seen.y0) < size / 300)
    was_shortened = old.suspect_steps >= _SUSPECT_STEPS
    # Following one stage shortens the steps, which resolves the next, and so on down a long chain.
    # So a short step resolves only what it has solved to the full tolerance.
    age = seen.t0 - old.filling_since
    resolved = jnp.where(length > age / 30, _RESOLVED, rtol)
    is_time = (age > _FILLING * seen.span) | (length < age / _STEPS_WHILE_FILLING)
    has_filled = (error <= resolved * size) & is_time
    return _StepTests(
        is_stuck=(length <= SHORT * seen.span + 1e-12 * jnp.abs(seen.t1)) & (excess > 100),
        is_suspect=is_suspect,
        is_noise=was_shortened & (excess > old.suspect_error * length / 4),
        is_resolved=(has_filled | is_fine) & (seen.y1 != seen.y0) & (size > _NEGLIGIBLE * fine),
        is_expensive=(excess > 0.1) & (size < coarse),
        suspect_error=jnp.where(is_suspect, excess, 0.0).max(0) / length,
    )


def _with_tolerances(
    old: ErrorControl,
    tolerances: Tolerances,
    seen: RealStep,
    tests: _StepTests,
    tried: Array,
    is_costly: Array,
) -> ErrorControl:
    """Move compartments between the fine tolerance and the coarse one."""
    _, fine, coarse, _ = tolerances
    is_stuck, is_suspect, is_noise, is_resolved, is_expensive, suspect_error = tests
    size, next_size = seen.size, jnp.abs(jnp.where(seen.kept, seen.y1, seen.y0))

    begins = is_stuck & (jnp.abs(seen.y1) > jnp.abs(seen.y0))
    is_filling = (
        old.is_filling | begins | ((seen.y0 == 0) & (old.negligible_since == np.inf))
    ) & ~is_noise
    is_followed = seen.kept & ((is_filling & is_resolved) | (size > _large(tolerances)))
    is_filling &= ~is_followed
    is_coarse = ((seen.atol > fine) | is_stuck | is_noise) & ~is_followed
    # While a chain fills, its next stages need not each find out by a short step of their own.
    is_under_way = (begins | (old.is_filling & (seen.atol > fine) & (size > 0))).any(0)
    is_coarse = jnp.where(is_filling & (next_size <= _NEGLIGIBLE * fine), is_under_way, is_coarse)
    coarsened = old.coarsened | (is_costly & is_expensive.any(0))

    suspect_steps = jnp.maximum(old.suspect_steps + jnp.where(is_suspect.any(0), 1, -1), 0)
    suspect_steps = jnp.where(old.suspect_steps >= _SUSPECT_STEPS, 0, suspect_steps)
    shortened = (seen.t1 - seen.t0) / _SHORTENING
    atol = jnp.where(is_coarse | coarsened, coarse, fine)
    new = old._replace(
        atol=jnp.concatenate([atol, old.atol[len(size) :]]),
        is_alert=(next_size < _large(tolerances)).any(0),
        is_filling=is_filling,
        filling_since=jnp.where(begins.any(0), seen.t0, old.filling_since),
        suspect_steps=suspect_steps.astype(jnp.int32),
        suspect_error=suspect_error,
        longest=jnp.where(suspect_steps >= _SUSPECT_STEPS, shortened, np.inf),
        coarsened=coarsened,
    )
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(tried, a, b), new, old)


def _with_negligible(
    old: ErrorControl, tolerances: Tolerances, step: Step, seen: RealStep
) -> ErrorControl:
    """Record which compartments have become negligible, and whether they can grow again."""
    was_negligible, atol = old.negligible_since < np.inf, old.atol[: len(seen.size)]
    risen = jnp.maximum(_RISEN * seen.atol, LEAST_RISEN)
    falls = seen.kept & ~was_negligible & ~old.is_filling & (seen.size < _NEGLIGIBLE * atol)
    rises = seen.kept & was_negligible & (seen.size > risen)
    negligible = Negligible(
        among=was_negligible | falls | (old.is_filling & (seen.size > 0)),
        is_watched=seen.kept & was_negligible.any(0),
        has_risen=(rises & (jnp.abs(seen.y0) <= risen)).any(0),  # and not by an event
        restarts=falls.any(0),
    )
    is_unresolved = seen.kept & old.is_filling & (atol >= tolerances.coarse) & (seen.size > 0)
    among, has_ended = old.was_unresolved | is_unresolved, seen.kept & ~is_unresolved.any(0)
    regrowth = update_regrowth(
        old.regrowth,
        step.tile,
        (step.clocks[0] + step.clocks[1]) / 2,
        step.y1,
        negligible,
        Filling(among, seen.kept & among.any(0), has_ended, old.filling_since),
        nudge=_large(tolerances) / 10,
        t=seen.t1,
        span=seen.span,
    )
    negligible_since = jnp.where(
        falls, seen.t0, jnp.where(rises | old.is_filling, np.inf, old.negligible_since)
    )
    # Kept from then on, to say which were lost.
    lost_at = jnp.where(among & ~old.regrowth.found, old.filling_since, old.negligible_since)
    negligible_since = jnp.where(regrowth.found, lost_at, negligible_since)
    is_watched = (negligible_since < np.inf).any(0) & ~regrowth.found
    # The rate is only a bound, so the steps must be free to lengthen with the age.
    resolving = (seen.t1 - old.filling_since) / (2 * _STEPS_WHILE_FILLING)
    longest = jnp.minimum(old.longest, jnp.maximum(_GROWTH_STEP / regrowth.filling_rate, resolving))
    longest = jnp.where(is_watched, jnp.minimum(longest, seen.span / CHECKS), longest)
    return old._replace(
        was_unresolved=among & ~has_ended,
        negligible_since=negligible_since,
        regrowth=regrowth,
        longest=longest,
    )
