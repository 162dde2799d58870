"""From a model and a tile of parameter sets to its states and outputs at the times asked for."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.errors import InputError, require_count, require_known
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.expressions.evaluation import incidence_key
from hbvjax.model.base import initial_vector, with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, counted_flows, flux
from hbvjax.model.state import time_of
from hbvjax.model.timing import Timing

from .engine.clock import Settings, Start, Tile, interval, over_members

MAX_STEPS = 10_000


class Solver(eqx.Module):
    """The method and its tolerances. `atol=None` follows the smallest initial compartment."""

    rtol: Any
    atol: Any
    settings: Settings = eqx.field(static=True)

    def __init__(
        self, name: str, rtol: float, atol: float | None = None, max_steps: int = MAX_STEPS
    ):
        require_known(name, ("explicit", "implicit"), "solver")
        require_count("max_steps", max_steps)
        if isinstance(rtol, int | float) and not 1e-14 <= rtol < 1:
            raise InputError(f"rtol must lie between 1e-14 and 1, not {rtol:g}.")
        if isinstance(atol, int | float) and not atol > 0:
            raise InputError(f"atol must be positive, not {atol:g}.")
        self.rtol, self.atol = jax.tree.map(lambda value: np.float64(1) * value, (rtol, atol))
        self.settings = Settings(name == "implicit", max_steps)

    @property
    def name(self) -> str:
        return "implicit" if self.settings.implicit else "explicit"


class Solved(NamedTuple):
    """Members come first on every axis. Where `ok` is False the values mean nothing."""

    outputs: Float[Array, "members outputs times"]
    states: Float[Array, "members rows times"]
    ok: Bool[Array, " members"]
    reached: Float[Array, " members"]
    noise: Float[Array, " members"]


@dataclasses.dataclass(frozen=True)
class _Flux:
    name: str

    def __call__(self, t: Any, x: Any) -> Any:
        return flux(self.name, t, x)


@jax.custom_jvp
def _warn_if_differentiated(y: Array) -> Array:
    return y


@_warn_if_differentiated.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    text = (
        "The model switches on a comparison that is not linear in t alone, so gradients miss the "
        "movement of that switch. Smooth it with tanh, or use a method without gradients."
    )
    warn([Notice(Code.SWITCH_NOT_DIFFERENTIATED, text)])
    return primals[0], tangents[0]


def _knots(
    model: Model, values: Mapping[str, Array], fixed: Array, members: int, timing: Timing
) -> tuple[Array, Array | None]:
    """The knots, and where each output time stands among them if there are jumps between."""
    if not timing.has_jumps:
        return fixed[:, None], None

    def with_jumps(own: Mapping[str, Array]) -> tuple[Array, Array]:
        jumps = Timing(with_values(model, own)).jumps()
        jumps = jnp.where(
            jumps >= fixed[0], jnp.where(jumps > fixed[-1], fixed[-1], jumps), fixed[0]
        )
        merged = jnp.concatenate([fixed, jumps])
        order = jnp.argsort(merged, stable=True)
        return merged[order], jnp.argsort(order)[1 : len(fixed)]

    return over_members(with_jumps, members, values)


def solve_tile(
    model: Model,
    values: Mapping[str, Float[Array, " members"]],
    times: Float[Array, " times"],
    solver: Solver,
    outputs: tuple[Quantity, ...] = (),
    *,
    integrands: tuple[Quantity, ...] = (),
    origin: Any = None,
    since: Array | None = None,
    forward_only: bool = False,
) -> Solved:
    """Solve from the model's start, or from `origin`, to ordered `times`.

    An incidence counts from the time before, or from the place `since` in (start, *times).
    The rows of `states` are the compartments, then the integrals of `integrands`.
    """
    from .engine.integrate import integrate, integrate_forward  # diffrax is slow to import

    members = len(next(iter(values.values()))) if values else 1
    size, counted = len(model.compartments), counted_flows(outputs)
    integrands = (*integrands, *map(_Flux, counted))
    timing = Timing(with_values(model, {name: value[0] for name, value in values.items()}))
    fixed = jnp.concatenate(
        [jnp.full(1, model.span[0] if origin is None else origin, float), times]
    )
    knots, places = _knots(model, values, fixed, members, timing)
    initial = over_members(lambda own: initial_vector(with_values(model, own)), members, values)
    y0 = jnp.concatenate([initial, jnp.zeros((len(integrands), members))])

    occupied = jnp.abs(initial) > 1e-30 * jnp.abs(initial).max(0)
    smallest = jnp.where(occupied, jnp.abs(initial), jnp.inf).min(0)
    following = 1e-3 * solver.rtol * jnp.where(jnp.isfinite(smallest), smallest, 1.0)
    atol = jax.lax.stop_gradient(following) if solver.atol is None else solver.atol
    atol = jnp.broadcast_to(jnp.asarray(atol, float), (members,))
    start = Start(
        Tile(model, dict(values), knots, integrands, timing.has_jumps),
        y0,
        jnp.asarray(solver.rtol),
        atol,
    )
    run = integrate_forward if forward_only else integrate
    if solver.settings.implicit and members > 1:
        states, alive, clock = _one_by_one(run, solver.settings, start)
    else:
        states, alive, clock = run(solver.settings, start)
    if timing.has_undeclared_switch:
        states = _warn_if_differentiated(states)
    states = states[1:] if places is None else jnp.take_along_axis(states, places[:, None], 0)

    def observe(own: Mapping[str, Array], t: Array, y: Array, counts: Array) -> Array:
        incidences = {incidence_key(name): counts[i] for i, name in enumerate(counted)}
        x = scope(with_values(model, own), t, y, incidences)
        return jnp.array([output(time_of(x), x) for output in outputs], float)

    totals = jnp.pad(states[:, len(y0) - len(counted) :], ((1, 0), (0, 0), (0, 0)))
    counts = totals[1:] - (totals[:-1] if since is None else totals[since])
    observed = jax.vmap(
        lambda t, y, c: over_members(lambda own, y, c: observe(own, t, y, c), members, values, y, c)
    )(times, states[:, :size], counts)

    k, knots = interval(clock)[None], jnp.broadcast_to(knots, (len(knots), members))
    first, last = jnp.take_along_axis(knots, k, 0)[0], jnp.take_along_axis(knots, k + 1, 0)[0]
    ok = (alive > 0) & jnp.isfinite(states[-1]).all(0) & (jnp.diff(fixed) >= 0).all()
    if origin is None:
        ok &= (initial >= 0).all(0)
    for value in values.values():
        ok &= jnp.isfinite(value)
    return Solved(
        outputs=observed.transpose(2, 1, 0),
        states=states.transpose(2, 1, 0),
        ok=ok,
        reached=first + (clock - 2 * k[0]) * (last - first),
        noise=100 * atol + 1e-13 * jnp.abs(initial).sum(0),
    )


def _one_by_one(run: Any, settings: Settings, start: Start) -> Any:
    """An implicit step factorises a Jacobian, which must be one member's and not the tile's."""
    tile, members = start.tile, start.y0.shape[-1]

    def alone(own: Any) -> Any:
        values, knots, y0, atol = jax.tree.map(lambda array: array[..., None], own)
        single = Start(dataclasses.replace(tile, values=values, knots=knots), y0, start.rtol, atol)
        return jax.tree.map(lambda array: array[..., 0], run(settings, single))

    knots = jnp.broadcast_to(tile.knots, (len(tile.knots), members))
    return over_members(alone, members, (tile.values, knots, start.y0, start.atol))
