"""From a model and a tile of parameter sets to its states and outputs at the times asked for."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, ScalarLike

from hbvjax.common.arrays import AnyArray
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.model.base import initial_vector
from hbvjax.model.events import stated_max_step
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, counted_flows
from hbvjax.runtime.precision import require_double_precision
from hbvjax.timing.timing import Timing

from .engine.field import Start, Tile
from .engine.layout import with_stand_ins
from .engine.trouble import Trouble
from .knots import knots_of
from .members import Members
from .observing import Flux, incidences, observe
from .solver import Solver


class Solved(NamedTuple):
    """Members come first on every axis. Where `ok` is False the values mean nothing."""

    outputs: Float[Array, "members outputs times"]
    states: Float[Array, "members rows times"]  # the compartments, then the integrals
    ok: Bool[Array, " members"]
    stiff: Bool[Array, " members"]  # the first method tried needed too many steps
    reached: Float[Array, " members"]  # the time up to which each member was solved
    noise: Float[Array, " members"]  # a compartment within this of zero is not called negative
    held: dict[str, Float[Array, "members times"]]  # the parameters that events set
    trouble: Trouble | None


@jax.custom_jvp
def _warn_if_differentiated(y: Array) -> Array:
    return y


@_warn_if_differentiated.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    text = (
        "The model makes a choice inside a loop or by argmax, where no switch can be found, so "
        "gradients miss the movement of that switch. Write it with jnp.where, outside any loop."
    )
    warn([Notice(Code.SWITCH_NOT_DIFFERENTIATED, text)])
    return primals[0], tangents[0]


def solve_tile(
    model: Model,
    values: Mapping[str, Float[Array, " members"]],
    times: Float[AnyArray, "times *members"],
    solver: Solver,
    outputs: tuple[Quantity, ...] = (),
    *,
    integrands: tuple[Quantity, ...] = (),
    origin: ScalarLike | None = None,
    earlier: Mapping[str, Float[Array, " members"]] = {},
    since: Int[AnyArray, "times *members"] | None = None,
    forward_only: bool = False,
) -> Solved:
    """Solve a tile of members together.

    Args:
        model: What the members share.
        values: The parameters and initial values in which they differ.
        times: The output times, in order: for all members, or for each.
        solver: The method and its tolerances.
        outputs: What to work out at each time.
        integrands: Quantities to integrate along the way, into further rows of `states`.
        origin: Carry on an earlier solve from this time, instead of the model's start.
        earlier: The values that have changed at `origin`, as they were before it.
        since: For each time, the place in (start, *times) from which its incidences count. By
            default, the time before.
        forward_only: No reverse-mode derivative will be taken.
    """
    from .dispatch import run_tile  # diffrax is slow to import

    require_double_precision()
    members, finite = _finite_members(model, values)
    integrands_and_fluxes = integrands + tuple(map(Flux, counted_flows(outputs)))
    timing = Timing(members.first, integrands_and_fluxes)
    timing.require_solvable()
    columns = jnp.reshape(times, (len(times), -1))
    begin = jnp.full((1, columns.shape[1]), model.span[0] if origin is None else origin, float)
    from_start = jnp.concatenate([begin, columns])
    has_jumps = timing.has_jumps and not timing.needs_search
    knots = knots_of(members, from_start, integrands_and_fluxes, has_jumps)

    longest = stated_max_step(model) if solver.max_step is None else solver.max_step
    tile = Tile(
        model=model,
        values=members.values,
        knots=knots.times,
        integrands=integrands_and_fluxes,
        has_jumps=has_jumps,
        has_pulses=timing.has_pulses,
        needs_search=timing.needs_search,
        max_step=None if longest is None else jnp.asarray(longest, float),
        earlier=dict(earlier),
    )
    initial = members.map(initial_vector)
    start = _start(tile, initial, solver)
    valid = finite & (jnp.diff(from_start, axis=0) >= 0).all(0)
    if origin is None:  # where an earlier solve ended, a compartment may well be negative
        valid &= (initial >= 0).all(0)
    integration = run_tile(start.only(valid), solver, forward_only)

    states = knots.at_outputs(integration.states)
    ok = (integration.alive > 0) & jnp.isfinite(states[-1]).all(0)
    if not forward_only:
        states = with_stand_ins(states, ok)
    if timing.has_hidden_switch:
        states = _warn_if_differentiated(states)

    names = sorted(timing.events.parameters)
    held = {name: states[:, timing.rows + place] for place, name in enumerate(names)}
    states = states[:, : timing.rows]
    counts = incidences(states[:, len(initial) + len(integrands) :], since)
    observed = observe(members, outputs, times, states[:, : len(initial)], counts, held)
    noise = 100 * start.atol + 1e-13 * jnp.abs(initial).sum(0)
    return Solved(
        outputs=observed.transpose(2, 1, 0),
        states=states.transpose(2, 1, 0),
        ok=ok,
        stiff=integration.needs_more_steps > 0,
        reached=integration.reached,
        noise=noise if integration.trouble is None else noise + integration.trouble.overshoot,
        held={name: path.T for name, path in held.items()},
        trouble=integration.trouble,
    )


def _start(tile: Tile, initial: Float[Array, "state members"], solver: Solver) -> Start:
    integrals = jnp.zeros((len(tile.integrands), initial.shape[1]))
    y0 = jnp.concatenate([initial, integrals])
    return Start(tile, y0, jnp.asarray(solver.rtol), solver.absolute_tolerance(initial))


def _finite_members(
    model: Model, values: Mapping[str, Array]
) -> tuple[Members, Bool[Array, " #members"]]:
    """Under `jit`, NaN cannot be refused. It is flagged, and kept out of what members share."""
    if not values:
        return Members(model, {}), jnp.array(True)
    # One reduction, and each value on its own: XLA would repeat a chain of tests in every use.
    finite = jnp.isfinite(jnp.stack(list(values.values()))).all(0)
    harmless = {name: jnp.where(jnp.isfinite(value), value, 1.0) for name, value in values.items()}
    return Members(model, harmless), finite


@jax.custom_jvp
def undefined_unless(ok: Bool[Array, ""], inputs: PyTree) -> Float[Array, ""]:
    """Zero. Added to a result, it makes a failed solve's derivatives NaN, not a silent 0."""
    return jnp.zeros(())


@undefined_unless.defjvp
def _(primals: tuple[Array, PyTree], tangents: tuple[Array, PyTree]) -> tuple[Array, Array]:
    (ok, _), (_, changes) = primals, tangents
    total = sum(jnp.sum(change) for change in jax.tree.leaves(changes))
    return jnp.zeros(()), jnp.where(ok, 0.0, jnp.nan) * total
