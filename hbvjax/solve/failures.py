"""What to tell the user of a solve that failed, or whose events may not do what was meant."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from hbvjax.common.errors import ComputationError, InputError
from hbvjax.common.notices import Code, Notice
from hbvjax.model.base import initial_vector
from hbvjax.model.dynamics import scope
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.timing.timing import Timing

from .engine.trouble import MOST_SWITCHES, Cause, Trouble
from .solver import Scheme

_MANY_SWITCHES = 200


def _blame(timing: Timing, trouble: Trouble) -> str | None:
    index, switches = int(trouble.culprit), len(timing.on_state)
    if not trouble.switches and trouble.cause < Cause.TOO_MANY_SWITCHES:
        return None
    is_event = index >= switches
    name = (
        timing.events.label(index - switches) if is_event else f"the switch {timing.label(index)}"
    )
    name = name[0].upper() + name[1:]
    match Cause(int(trouble.cause)):
        case Cause.BAD_TIMETABLE:
            return f"{name} needs times that are numbers, and an `every` above 0."
        case Cause.TOO_MANY_REPEATS | Cause.TOO_MANY_SWITCHES:
            return (
                f"{name} takes the solve past its limit of {MOST_SWITCHES:,} switches and events. "
                "Check the unit of time, or put a steady rate in place of what repeats so often."
            )
        case Cause.ENDLESS_EVENT | Cause.CHATTER if is_event:
            return (
                f"{name} fires again and again while no time passes. What it sets must take the "
                "state away from its condition, or leave that true; a lockdown needs one level "
                "to begin and a lower one to end."
            )
        case Cause.CHATTER:
            return (
                f"{name} flips back and forth while no time passes. The state can slide along one "
                "switch, but not along two at once. Smooth this one, as with tanh."
            )
        case Cause.OUT_OF_STEPS if trouble.switches > _MANY_SWITCHES:
            return (
                f"It ran out of steps after {int(trouble.switches):,} switches and events. {name} "
                "was the last. Raise max_steps (--max-steps), or make it switch less often."
            )
    return None


def failure(
    model: Model,
    reached: float,
    scheme: Scheme,
    out_of_steps: bool,
    trouble: Trouble | None = None,
    integrands: tuple[Quantity, ...] = (),
) -> Exception:
    for name, value in model.initial_state.items():
        if not 0 <= value < np.inf:
            return InputError(f"The initial value of '{name}' is {value:g}; it must be 0 or more.")
    blame = None if trouble is None else _blame(Timing(model, integrands), trouble)
    if blame:
        advice = blame
    elif not out_of_steps:
        advice = "Look for a rate that is not a number, or grows without limit, there."
    elif scheme is Scheme.EXPLICIT:
        advice = (
            "It ran out of steps. If some rates are far faster than others, choose the implicit "
            'solver (solver="implicit", or --solver implicit). Otherwise raise max_steps.'
        )
    else:
        advice = "It ran out of steps. Raise max_steps (--max-steps)."
    return ComputationError(f"The solve failed at t = {reached:.6g}. {advice}")


@program(Effort.LOW)
def _would_act_at_start(model: Model) -> Bool[Array, " triggers"]:
    events = Events(model)
    x = scope(model, jnp.asarray(model.span[0], float), initial_vector(model))
    changes = [
        jnp.array([value != x[name] for name, value in events.new_values(index, x).items()]).any()
        for index in events.triggered
    ]
    return (events.conditions(x) != 0) & jnp.array(changes)


def idle_triggers(model: Model) -> list[Notice]:
    """Those that hold from the start and would change something, yet have not turned true."""
    events = Events(model)
    if not len(events.triggered):
        return []
    return [
        Notice(
            Code.TRUE_FROM_THE_START,
            f"The condition of {events.label(index)} holds from the start, so it fires only after "
            "it has been false. If it should act at once, put its effect in the initial values.",
        )
        for index in events.triggered[np.asarray(_would_act_at_start(model))]
    ]
