"""From flows to the right-hand side of the differential equations, and its noise."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike
from numpy.typing import ArrayLike

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.expressions.arithmetic import Number, patched
from hbvjax.expressions.expression import Expression

from .base import AbstractModel, held_time, with_series_at
from .flows import Flow, Names, members
from .state import Past, State, flows_at, model_of, past_from, positions, time_of

# From a delay and its label to the model and the state so much earlier.
Earlier: TypeAlias = Callable[[Number, str], tuple[AbstractModel, AnyArray]]
Coefficients: TypeAlias = Mapping[Names, Number]  # of one Brownian motion


def scope(
    model: AbstractModel,
    t: ScalarLike,
    y: Float[AnyArray, " state"],
    extra: Mapping[str, Number] = {},
    earlier: Earlier | None = None,
) -> State:
    """Build the `x` from which flows read their names, at one time and state.

    Without `earlier`, every delay reads this same state, as it does at an equilibrium.
    """

    def state(own: AbstractModel, t: Number, y: AnyArray, extra: Mapping, past: Past) -> State:
        now = t if (held := held_time(own)) is None else held
        return State(with_series_at(own, now), now, y, extra, past)

    def state_at(lag: Number, label: str, past: Past) -> State:
        own, then = earlier(lag, label) if earlier else (model, y)
        return state(own, t - lag, then, {}, past)

    return state(model, t, y, extra, past_from(state_at))


def net_rates(compartments: tuple[str, ...], flows: Iterable[Flow]) -> Float[Array, " state"]:
    """Sum the flows into each compartment, less the flows out of it."""
    net: dict[Names, Number] = {}
    for flow in flows:
        for names, sign in ((flow.source, -1), (flow.target, 1)):
            if names is None:
                continue
            one_each = (len(names),) if isinstance(names, tuple) else ()
            if jnp.shape(flow.rate) not in ((), one_each):
                raise InputError(
                    f"The flow '{flow.label}' has a rate of shape {jnp.shape(flow.rate)}, but "
                    f"needs one number for each of: {listing(members(names))}."
                )
            if names not in net:
                net[names] = flow.rate if sign > 0 else -flow.rate
            else:
                net[names] = net[names] + flow.rate if sign > 0 else net[names] - flow.rate
    # This refuses a flow to or from an unknown compartment.
    positions(compartments, tuple(name for names in net for name in members(names)))
    if all(isinstance(names, str) for names in net):
        return jnp.stack([jnp.asarray(net.get(name, 0.0), float) for name in compartments])
    single = {place: net[name] for place, name in enumerate(compartments) if name in net}
    rates = jnp.asarray(patched(np.zeros(len(compartments)), single), float)
    for names, rate in net.items():
        if isinstance(names, tuple):
            where = positions(compartments, names)
            block = jnp.broadcast_to(rate, (len(names),))
            if isinstance(where, slice):
                rates = rates + jnp.pad(block, (where.start, len(compartments) - where.stop))
            else:
                rates = rates.at[where].add(block)
    return rates


def right_side(model: AbstractModel, t: ScalarLike, y: ArrayLike) -> Float[Array, " state"]:
    """Evaluate the equations, with every delay reading the state `y` too."""
    return net_rates(model.compartments, flows_at(scope(model, t, jnp.asarray(y, float))))


@functools.singledispatch
def has_noise(model: AbstractModel) -> bool:
    # Models written before this method had a meaning may use its name for something else.
    method = getattr(type(model), "noise", None)
    return callable(method) and list(inspect.signature(method).parameters)[1:] == ["t", "x"]


@functools.singledispatch
def stated_noise(model: AbstractModel, t: Number, x: State) -> Sequence[Coefficients]:
    """Return each Brownian motion's coefficients, by compartment."""
    stated = model.noise(t, x) if has_noise(model) else []  # type: ignore[attr-defined]
    if not (isinstance(stated, list | tuple) and all(isinstance(one, Mapping) for one in stated)):
        raise InputError("`noise` must return a list, with a dictionary for each Brownian motion.")
    return stated


@functools.singledispatch
def noise_formulae(model: AbstractModel) -> Sequence[Mapping[str, Expression]]:
    """Return the coefficients as they were typed, in a model that was read from a file."""
    return ()


def diffusion_matrix(x: State) -> Float[Array, "state motions"]:
    """Evaluate the coefficient of each Brownian motion in each equation, in Ito's sense."""
    model = model_of(x)
    columns = [
        net_rates(model.compartments, [Flow(None, n, value, "noise") for n, value in one.items()])
        for one in stated_noise(model, time_of(x), x)
    ]
    return jnp.stack(columns, 1) if columns else jnp.zeros((len(model.compartments), 0))


def noise_left_out(model: AbstractModel, subject: str, instead: str) -> list[Notice]:
    """Warn that a result is of the equations without their noise, if they have any."""
    text = f"{subject} leaves the model's noise out. {instead}".strip()
    return [Notice(Code.NOISE_LEFT_OUT, text)] if has_noise(model) else []
