"""Why a solve with switches or events can fail."""

import enum
from typing import NamedTuple

from jaxtyping import Array, Float

MOST_SWITCHES = 100_000


class Cause(enum.IntEnum):
    """Why a member stopped."""

    NONE = 0
    NO_STEP_IS_SHORT_ENOUGH = enum.auto()
    OUT_OF_STEPS = enum.auto()
    STIFF = enum.auto()
    TOO_MANY_SWITCHES = enum.auto()
    CHATTER = enum.auto()
    TOO_MANY_REPEATS = enum.auto()
    ENDLESS_EVENT = enum.auto()
    BAD_TIMETABLE = enum.auto()


class Trouble(NamedTuple):
    """What a solve that searched for its switches has to report."""

    cause: Float[Array, " members"]  # of a failure
    culprit: Float[Array, " members"]  # the number of the switch or event
    switches: Float[Array, " members"]  # how many were passed
    overshoot: Float[Array, " members"]  # the most by which a compartment may have passed one
