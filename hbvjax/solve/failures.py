"""What to tell the user about a solve: why it failed, or why to read it with care."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.model.dynamics import scope
from hbvjax.model.events import Events
from hbvjax.model.memory.fractional import Derivative, derivative_of
from hbvjax.model.model import Model
from hbvjax.model.quantities import Peaked, Quantity, Rate
from hbvjax.model.values import initial_vector
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.structure.kind import delays_of, require_valid
from hbvjax.timing.timing import Timing

from .options import Scheme
from .status import MOST_SWITCHES, Status, Switching
from .tile import Solved

MOST_LEFT_OUT = 0.02  # of the draws or samples. Any more could make up a band's whole tail
_MANY_SWITCHES = 200
_CAUSES = {
    Status.ACCURACY_LOST: "a compartment fell too near zero to be followed, and grew again",
    Status.BAD_INPUT: (
        "a value is not a number, or an initial value is negative, or a delay or an order is out "
        "of range"
    ),
    Status.STEP_TOO_SMALL: "a rate is not a number, or grows without limit",
    Status.OUT_OF_STEPS: "it ran out of steps",
    Status.STIFF: "it is too stiff for the explicit solver",
    Status.TOO_MANY_SWITCHES: "it switches too often",
    Status.CHATTER: "a switch flips back and forth while no time passes",
    Status.TOO_MANY_REPEATS: "an event repeats too often",
    Status.ENDLESS_EVENT: "an event fires again and again while no time passes",
    Status.BAD_TIMETABLE: "an event's times are not numbers",
    Status.PEAK_UNRESOLVED: "it has too many peaks, or too sharp a one, to find the highest",
}


def _event_failure(timing: Timing, status: Status, switching: Switching) -> str | None:
    index, switches = int(switching.last_event), len(timing.on_state)
    if not switching.switches and status < Status.TOO_MANY_SWITCHES:
        return None
    is_event = index >= switches
    name = (
        timing.events.label(index - switches) if is_event else f"the switch {timing.label(index)}"
    )
    name = name[0].upper() + name[1:]
    match status:
        case Status.BAD_TIMETABLE:
            return f"{name} needs times that are numbers, and an `every` above 0."
        case Status.TOO_MANY_REPEATS | Status.TOO_MANY_SWITCHES:
            return (
                f"{name} takes the solve past its limit of {MOST_SWITCHES:,} switches and events. "
                "Check the unit of time, or put a steady rate in place of what repeats so often."
            )
        case Status.ENDLESS_EVENT | Status.CHATTER if is_event:
            return (
                f"{name} fires again and again while no time passes. What it sets must take the "
                "state away from its condition, or leave that true; a lockdown needs one level "
                "to begin and a lower one to end."
            )
        case Status.CHATTER:
            return (
                f"{name} flips back and forth while no time passes. The state can slide along one "
                "switch, but not along two at once. Smooth this one, as with tanh."
            )
        case Status.OUT_OF_STEPS if switching.switches > _MANY_SWITCHES:
            return (
                f"It ran out of steps after {int(switching.switches):,} switches and events. "
                f"{name} was the last. Raise max_steps (--max-steps), or make it switch less often."
            )
    return None


def solve_error(
    model: Model, solved: Solved, method: Scheme, integrands: tuple[Quantity, ...] = ()
) -> Exception:
    """Make the error for one member whose values cannot be used."""
    for name, value in model.initial_state.items():
        if not 0 <= value < np.inf:
            return InputError(f"The initial value of '{name}' is {value:g}; it must be 0 or more.")
    require_valid(model)
    status, switching = Status(int(solved.status)), solved.switching
    if status is Status.BAD_INPUT:
        return InputError(f"The model cannot be solved: {_CAUSES[status]}.")
    if status is Status.PEAK_UNRESOLVED:
        return ComputationError(f"The solution cannot be used: {_CAUSES[status]}. End sooner.")
    if explanation := switching and _event_failure(Timing(model, integrands), status, switching):
        advice = explanation
    elif solved.diagnostics.regrew:
        advice = _lost_accuracy(model, solved)
    elif status not in (Status.OUT_OF_STEPS, Status.STIFF):
        advice = "Look for a rate that is not a number, or grows without limit, there."
        if any(isinstance(one, Rate | Peaked) for one in integrands):
            advice += " Look inside each integral() and peak() too."
        if derivative_of(model) not in (None, Derivative.CAPUTO):
            advice += (
                " Under this derivative, a rate of growth above 1/(1 - order) does so at once."
            )
    elif status is Status.OUT_OF_STEPS and delays_of(model):
        advice = (
            "It ran out of steps, or of room for those within a delay. Give a max_steps "
            "(--max-steps), which sets both, such as 200000."
        )
    elif method is Scheme.EXPLICIT:
        advice = (
            "It ran out of steps. If some rates are far faster than others, choose the implicit "
            'solver (solver="implicit", or --solver implicit). Otherwise raise max_steps.'
        )
    elif method is Scheme.DIFFRAX:
        advice = (
            "It ran out of steps. The model may be too stiff for this solver, or have a rate that "
            'is not a number: solver="auto" can tell. Otherwise raise max_steps.'
        )
    else:
        advice = "It ran out of steps. Raise max_steps (--max-steps)."
    return ComputationError(f"The solve failed at t = {float(solved.reached):.6g}. {advice}")


def _lost_accuracy(model: Model, solved: Solved) -> str:
    since = np.asarray(solved.diagnostics.negligible_since)
    if not solved.diagnostics.regrew:
        return (
            "Following the smallest compartments took half of the steps allowed, so their later "
            f"values below {float(solved.noise):.0e} are noise. Raise max_steps (--max-steps), or "
            "give an atol if they do not matter."
        )
    return (
        f"{listing(np.array(model.compartments)[since < np.inf])} came too near zero to be "
        f"followed by t = {since.min():.6g}, and can grow. Any later growth from what was there "
        "comes at the wrong time, or not at all. If you gave an atol, leave it out; otherwise give "
        "the model a small inflow of cases, or its empty stages small initial values."
    )


def solve_notices(model: Model, solved: Solved) -> list[Notice]:
    """Return the warnings for one member that reached its last time."""
    notes, found = (
        list(solved.static_warnings.notices if solved.static_warnings else ()),
        solved.diagnostics,
    )
    for place in np.flatnonzero(solved.negative & (found.lowest < -solved.noise)):
        text = (
            f"{model.compartments[place]} turns negative at t = {found.negative_at[place]:.6g} "
            f"and falls to {found.lowest[place]:.6g}: more flows out of it than it holds."
        )
        notes.append(Notice(Code.NEGATIVE_COMPARTMENT, text))
    if solved.status == Status.ACCURACY_LOST:
        notes.append(Notice(Code.LOST_IN_NOISE, _lost_accuracy(model, solved)))
    return notes


def failure_causes(statuses: Int[AnyArray, " failed"]) -> str:
    """Return a sentence that says why these members failed."""
    kinds, counts = np.unique(statuses, return_counts=True)
    parts = [f"in {n}, {_CAUSES[Status(kind)]}" for kind, n in zip(kinds, counts, strict=True)]
    return "I" + "; ".join(parts)[1:] + "."


def accuracy_warnings(status: Int[AnyArray, " members"], what: str) -> list[Notice]:
    """Return the warning for those among many solves that have lost accuracy."""
    count = np.count_nonzero(np.asarray(status) == Status.ACCURACY_LOST)
    text = (
        f"In {count} of {len(status)} {what}, a compartment fell too near zero to be followed. "
        "Simulate one of them to see which, and the cure."
    )
    return [Notice(Code.LOST_IN_NOISE, text)] if count else []


def failure_warnings(
    solved: Bool[AnyArray, " members"], what: str, why: str = "", among: int = 0
) -> list[Notice]:
    """Warn of failures among draws or samples, or raise if so many would bias the rest.

    `among` is their whole number, if more are still to come.
    """
    failed = len(solved) - np.count_nonzero(solved)
    if failed > MOST_LEFT_OUT * max(among, len(solved)) or failed == len(solved):
        raise ComputationError(
            f"{failed} of {len(solved)} {what} failed, and leaving out more than "
            f"{MOST_LEFT_OUT:.0%} would bias the result. {why}".strip()
        )
    text = f"{failed} of {len(solved)} {what} failed and are left out. {why}".strip()
    return [Notice(Code.SAMPLES_FAILED, text)] if failed else []


@program(Effort.LOW)
def _would_act_at_start(model: Model) -> Bool[Array, " triggers"]:
    events = Events(model)
    x = scope(model, jnp.asarray(model.span[0], float), initial_vector(model))
    changes = [
        jnp.array([value != x[name] for name, value in events.new_values(index, x).items()]).any()
        for index in events.triggered
    ]
    return (events.conditions(x) != 0) & jnp.array(changes) & ~events.from_start


def trigger_warnings(model: Model) -> list[Notice]:
    """Warn of each event whose condition holds from the start, so that it has not fired."""
    events = Events(model)
    if not len(events.triggered):
        return []
    return [
        Notice(
            Code.TRUE_FROM_THE_START,
            f"The condition of {events.label(index)} holds from the start, so it fires only after "
            "it has been false. If it should act at once, give it from_start = true.",
        )
        for index in events.triggered[np.asarray(_would_act_at_start(model))]
    ]
