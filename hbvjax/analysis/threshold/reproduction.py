"""R0 and its sensitivity indices."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.analysis.system import Vector, is_periodic, require_infected, require_steady, system_of
from hbvjax.common.arrays import AnyArray, is_traced
from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.model.base import varying_in, with_values
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import by_entry, entries_of
from hbvjax.model.values import constant_arrays
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.grid import Breakpoints
from hbvjax.structure.kind import delays_of, require_valid

from .disease_free import find_disease_free
from .faults import Fault, first_of
from .next_generation import linearised_infection, next_generation_radius, states_at_infection
from .periodic.reproduction import Monodromy, periodic_threshold


class Threshold(NamedTuple):
    """R0, with the disease-free state and the matrices that it comes from.

    `new` and `transitions` are F and V. Unless `fault` is `Fault.NONE`, `r0` is NaN. A periodic
    model has a `cycle`. Its `state` is that at the start, and its F and V are means.
    """

    r0: Float[Array, ""]
    state: Vector
    new: Float[Array, "infected infected"]
    transitions: Float[Array, "infected infected"]
    fault: Int[Array, ""]
    cycle: Monodromy | None
    breakpoints: Breakpoints | None
    negative: Bool[Array, " state"]


@program(Effort.LOW_IN_A_COMMAND)
def threshold(model: Model, among: Bool[AnyArray, " infected"] | None = None) -> Threshold:
    """Compute R0. With `among`, only new infections within those compartments count."""
    require_infected(model)
    system = system_of(model)
    if not len(states_at_infection(system)):
        raise InputError(
            "No flow into an infected compartment is marked as an infection, so R0 has nothing to "
            "count. Use Infection in Python; in a model file, `infection = true` or "
            "[new_infections]."
        )
    kept = jnp.ones(len(system.infected), bool) if among is None else jnp.asarray(among)
    cycle = breakpoints = None
    if is_periodic(model):
        value, state, new, transitions, cycle, breakpoints, faults, negative = periodic_threshold(
            system, jnp.outer(kept, kept)
        )
    else:
        state, faults, negative = find_disease_free(system)
        new, transitions, exists = linearised_infection(system, state)
        leaving = transitions
        if delays_of(model):  # a class that only a delay empties has no exit here, and needs none
            leaving += jnp.diag(~(new.any(0) | transitions.any(0)))
        value, signs = next_generation_radius(
            new * jnp.outer(kept, kept), leaving, states_at_infection(system)
        )
        faults |= signs | {Fault.NOT_LINEAR: ~exists}
    fault = first_of(faults | {Fault.BELOW_ZERO: negative.any()})
    return Threshold(
        value * jnp.where(fault > 0, jnp.nan, 1.0),
        state,
        new,
        transitions,
        fault,
        cycle,
        breakpoints,
        negative,
    )


def why_no_r0(model: Model, found: Threshold) -> str:
    fault = Fault(int(found.fault))
    if fault is not Fault.BELOW_ZERO:
        return fault.explanation
    names = itertools.compress(model.compartments, np.asarray(found.negative))
    return f"{fault.explanation} It happens to {listing(names)}."


def require_r0(model: Model, found: Threshold) -> None:
    """Raise the reason if there is no R0. Under a transformation its NaN must do."""
    if not is_traced(found.fault) and found.fault:
        raise ComputationError(why_no_r0(model, found))


def checked_threshold(model: Model) -> Threshold:
    require_valid(model)
    found = threshold(model)
    require_r0(model, found)
    return found


def r0(model: Model) -> Float[Array, ""]:
    """Return the basic reproduction number: the spectral radius of the next-generation matrix.

    Works under `jit`, `vmap`, `grad` and `hessian`. Where R0 is undefined it raises
    `ComputationError` with the reason, or gives NaN under `jit` and `vmap`.

    Args:
        model: A model that does not change in time, or that has a `period`.
    """
    return checked_threshold(model).r0


def next_generation(model: Model) -> tuple[Array, Array]:
    """Return the matrices F and V, over the infected in the order of `model.compartments`.

    Args:
        model: A model that has an R0, and does not change in time.
    """
    require_steady(model)
    found = checked_threshold(model)
    return found.new, found.transitions


def threshold_with_indices(
    model: Model, among: Bool[np.ndarray, " infected"] | None = None
) -> tuple[Threshold, dict[str, Array]]:
    """Compute R0 and its indices, which are NaN where it is zero or undefined."""
    require_valid(model)
    everyone = np.ones(len(set(model.infected)), bool)
    found, indices = indices_by_array(model, everyone if among is None else among)
    return found, in_order_of(model, indices)


def prepare_indices(model: Model) -> bool:
    """Start compiling R0 and its indices, and return whether that is still under way."""
    return indices_by_array.prepare(model, np.ones(len(set(model.infected)), bool))


def in_order_of(model: Model, arrays: Mapping[str, Array], leading: int = 0) -> dict[str, Array]:
    """Split arrays into one value for each constant parameter, in the model's order."""
    entries, varying = entries_of(arrays, leading), varying_in(model)
    kept = (name for name in model.parameter_info if name in entries and name not in varying)
    return by_entry({name: entries[name] for name in kept})


@program(Effort.LOW_IN_A_COMMAND)
def indices_by_array(model: Model, among: AnyArray) -> tuple[Threshold, dict[str, Array]]:
    """Return R0 and its indices, with an array of them for each array of parameters."""

    def value(parameters: dict[str, Array]) -> tuple[Array, Threshold]:
        found = threshold(with_values(model, parameters), among)
        return found.r0, found

    numbers = constant_arrays(model)
    gradient, found = jax.grad(value, has_aux=True)(numbers)
    # A parameter that is zero has the index 0, even where its slope is infinite.
    return found, {
        n: jnp.where(p == 0, 0.0, p * gradient[n]) / found.r0 for n, p in numbers.items()
    }
