"""What a back end of the solver is given, and what it returns."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.errors import InputError
from hbvjax.model.quantities import Quantity
from hbvjax.solve.members import Members
from hbvjax.solve.options import SolverOptions
from hbvjax.solve.status import StepDiagnostics, Switching
from hbvjax.structure.delays import Delays
from hbvjax.structure.kind import Kind
from hbvjax.timing.timing import Timing


class Problem(NamedTuple):
    """The initial value problems of one tile. Members are on the last axis."""

    members: Members
    times: Float[Array, "times+1 #members"]  # the start, then the outputs
    initial: Float[Array, "state members"]  # NaN for a member that is not to be solved
    integrands: tuple[Quantity, ...]  # integrated into rows after the compartments
    counted: int  # so many of the last of them start from zero again at each output time
    earlier: dict[str, Float[Array, " members"]]  # values that change at the start, as they were
    timing: Timing  # the switches, pulses and events, which members share
    is_differentiated: Bool[Array, ""]  # so the steps must suit the derivatives too
    may_give_up: bool = False  # the caller will solve again whatever is left `unfinished`
    kind: Kind = Kind.ODE
    delays: Delays = Delays()  # of the rates and the integrands

    def only(self, wanted: Bool[Array, " members"]) -> "Problem":
        return self._replace(initial=jnp.where(wanted, self.initial, jnp.nan))

    def of_members(self, places: Int[Array, " chosen"]) -> "Problem":
        """Return the problem of these members alone."""
        values, times, initial, earlier = jax.tree.map(
            lambda array: array[..., places] if array.shape[-1] > 1 else array,
            (self.members.values, self.times, self.initial, self.earlier),
        )
        members = self.members._replace(values=values)
        return self._replace(members=members, times=times, initial=initial, earlier=earlier)


def require_known_jumps(problem: Problem) -> None:
    """Refuse what only the back end for ordinary equations can locate."""
    if problem.timing.events.all:
        raise InputError(
            f"A model with {problem.kind} cannot have events or doses. Write each as a rate over "
            "a short time, as in (45 < t < 46)."
        )
    if problem.timing.needs_event_location:
        raise InputError(
            f"A model with {problem.kind} can switch only at stated times, as in (45 < t < 46), "
            "or by a series. Smooth any other switch, as with tanh."
        )


class Solution(NamedTuple):
    """A back end's result at the output times, differentiable in all that the problem holds."""

    states: Float[Array, "times rows members"]
    status: Float[Array, " members"]  # SOLVED, or the cause of the failure
    reached: Float[Array, " members"]  # the time up to which each member was solved
    held: dict[str, Float[Array, "times members"]] = {}  # the parameters that events set
    diagnostics: StepDiagnostics | None = None
    switching: Switching | None = None
    unfinished: Bool[Array, " members"] | None = None  # the rest means nothing for these
    drift: Float[Array, "state members"] | None = None  # errors that may have added up


class Backend(Protocol):
    """Solves one kind of equation."""

    def handles(self, problem: Problem, options: SolverOptions) -> bool:
        """Whether the problem is of this kind. This may read its structure, but not its values."""

    def solve(self, problem: Problem, options: SolverOptions, forward_only: bool) -> Solution:
        """Solve every member. One that fails must not spoil the others, nor their derivatives.

        The method is never "auto". `forward_only` promises that no reverse-mode derivative follows.
        """
