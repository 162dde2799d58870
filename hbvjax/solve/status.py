"""How each member's solve ended, and the evidence for saying why."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

MOST_SWITCHES = 100_000


class Status(enum.IntEnum):
    """How the solve of one set of values ended. An array of statuses compares with these.

    With `NEGATIVE` a compartment turned negative, and with `ACCURACY_LOST` one fell too near zero
    to be followed. Those after it are failures, each named for its cause.
    """

    SOLVED = 0
    NEGATIVE = 1
    ACCURACY_LOST = 2
    BAD_INPUT = 3
    STEP_TOO_SMALL = 4
    OUT_OF_STEPS = 5
    STIFF = 6
    TOO_MANY_SWITCHES = 7
    CHATTER = 8
    TOO_MANY_REPEATS = 9
    ENDLESS_EVENT = 10
    BAD_TIMETABLE = 11
    PEAK_UNRESOLVED = 12


class StepDiagnostics(NamedTuple):
    """What error control saw between the outputs. A time is infinite for never."""

    # The least of `lowest`, kept apart: where only the status is wanted, XLA then drops the rest.
    least: Float[Array, " members"]
    lowest: Float[Array, "state members"]
    negative_at: Float[Array, "state members"]
    negligible_since: Float[Array, "state members"]  # since when it has been too small to follow
    regrew: Float[Array, " members"]  # 1 if one of those has grown again, or should have
    coarsened: Float[Array, " members"]  # 1 if small values were given up, to save steps


def uneventful(states: Float[Array, "state members"]) -> StepDiagnostics:
    """Return the diagnostics of a solve in which nothing was seen but these states."""
    never, no = jnp.full(states.shape, jnp.inf), jnp.zeros(states.shape[1])
    return StepDiagnostics(no, states, never, never, no, no)


class Switching(NamedTuple):
    """What a solve that located its switches and events has to report."""

    last_event: Float[Array, " members"]  # the number of the latest switch or event
    switches: Float[Array, " members"]  # how many were passed
    overshoot: Float[Array, " members"]  # the most by which a compartment may have passed one
