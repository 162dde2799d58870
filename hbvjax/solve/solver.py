"""The choice of method and tolerances."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import InputError, require_count, require_known
from hbvjax.common.notices import Verdict

MAX_STEPS = 10_000
RELATIVE_ONLY = 1e-280  # an absolute tolerance that follows a compartment however far it decays


class Scheme(Verdict):
    EXPLICIT = "explicit"
    IMPLICIT = "implicit"
    AUTO = "auto"  # a trial, and then the implicit method for the members that it gave up on
    TRIAL = "trial"  # the explicit method, giving up on a stiff tile. Users do not choose this


class Solver(eqx.Module):
    """`atol=None` follows the smallest initial compartment."""

    scheme: Scheme = eqx.field(static=True)
    rtol: ScalarLike
    atol: ScalarLike | None = None
    max_steps: int = eqx.field(static=True, default=MAX_STEPS)
    max_step: ScalarLike | None = None

    def using(self, scheme: Scheme) -> "Solver":
        return dataclasses.replace(self, scheme=scheme)

    def absolute_tolerance(
        self, initial: Float[Array, "state members"]
    ) -> Float[Array, " members"]:
        if self.atol is not None:
            return jnp.broadcast_to(jnp.asarray(self.atol, float), initial.shape[1:])
        return jax.lax.stop_gradient(usual_atol(self.rtol, initial, jnp))


def usual_atol(
    rtol: ScalarLike, initial: Float[AnyArray, "state *members"], library: ModuleType = np
) -> Float[Array, " *members"]:
    sizes = library.abs(initial)
    smallest = library.where(sizes > 1e-30 * sizes.max(0), sizes, np.inf).min(0)
    return 1e-3 * library.asarray(rtol) * library.where(library.isfinite(smallest), smallest, 1.0)


def checked_solver(
    name: str,
    rtol: float,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    max_step: float | None = None,
) -> Solver:
    require_known(name, (Scheme.AUTO, Scheme.EXPLICIT, Scheme.IMPLICIT), "solver")
    require_count("max_steps", max_steps)
    if isinstance(rtol, int | float) and not 1e-14 <= rtol < 1:
        raise InputError(f"rtol must lie between 1e-14 and 1, not {rtol:g}.")
    if isinstance(atol, int | float) and not atol > 0:
        raise InputError(f"atol must be positive, not {atol:g}.")
    if isinstance(max_step, int | float) and not max_step > 0:
        raise InputError(f"max_step must be a positive length of time, not {max_step:g}.")
    # As float64 leaves, so that another tolerance never means another compilation.
    one = np.float64(1)
    floor, longest = (None if value is None else one * value for value in (atol, max_step))
    return Solver(Scheme(name), one * rtol, floor, max_steps, longest)


class _MayBeStiff(Protocol):
    @property
    def stiff(self) -> AnyArray: ...


Solution = TypeVar("Solution", bound=_MayBeStiff)


def solve_as_needed(solve: Callable[[Solver], Solution], solver: Solver) -> tuple[Solution, Scheme]:
    """The solution and the scheme that gave it, for values that are not being traced.

    Under `jit`, "auto" has to compile both methods. Here a model that is not stiff is spared that.
    """
    if solver.scheme is not Scheme.AUTO:
        return solve(solver), solver.scheme
    tried = solve(solver.using(Scheme.TRIAL))
    stiff = np.asarray(tried.stiff)
    if not stiff.any():
        return tried, Scheme.EXPLICIT
    scheme = Scheme.IMPLICIT if stiff.all() else Scheme.AUTO
    return solve(solver.using(scheme)), scheme
