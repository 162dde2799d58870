"""The next-generation matrix and R0."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from hbvjax.analysis.system import Vector, require_infected, system_of, value_and_jacobian
from hbvjax.common.arrays import is_traced
from hbvjax.common.errors import ComputationError, InputError
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import with_values
from hbvjax.model.flows import ALL_INFECTIONS
from hbvjax.model.model import Model
from hbvjax.model.series import Series
from hbvjax.model.vocabulary import vocabulary
from hbvjax.solve.batch import checked_sets
from hbvjax.solve.tiling import spread

from .disease_free import find_disease_free
from .perron import spectral_radius

_FAULTS = (
    "The model has no disease-free state: without infection its population grows without limit, "
    "dies out or never settles. Balance births and deaths, or state `disease_free` yourself.",
    "The model has no disease-free state: infected compartments fill even when they are empty, "
    "as with imported cases, or the stated state is not an equilibrium.",
    "The transition matrix V is singular: some infected people never leave the infected "
    "compartments. Give each of them a way out, by recovery or death.",
    "The infected compartments grow even without new infections, so R0 is undefined. Mark the "
    "flows that create cases as infections.",
    "New infections are negative, or not linear in the infected near the disease-free state "
    "(as with I^0.5), so R0 is undefined.",
)


class Threshold(NamedTuple):
    """`fault` is 0, or one more than the place of its message in the list of faults."""

    r0: Float[Array, ""]
    state: Vector
    new: Float[Array, "infected infected"]
    transitions: Float[Array, "infected infected"]
    fault: Int[Array, ""]


@jax.jit
def threshold(model: Model) -> Threshold:
    require_infected(model)
    system = system_of(model)
    if ALL_INFECTIONS not in vocabulary(model).flows:
        raise InputError(
            "No flow is marked as an infection, so R0 has nothing to count. Use Infection in "
            "Python; in a model file, `infection = true` or [new_infections]."
        )
    sick = system.infected
    state, settled = find_disease_free(system)
    change, jacobian = value_and_jacobian(system.rate, state)
    new = jax.jacfwd(lambda z: system.new_infections(state.at[sick].set(z)))(state[sick])
    transitions = new - jacobian[sick][:, sick]
    sojourn = jnp.linalg.inv(transitions)

    fastest, longest, size = jnp.abs(jacobian).max(), jnp.abs(sojourn).max(), state.max()
    seed = 1e-10 * size
    seeded = system.new_infections(state.at[sick].set(seed)) / seed
    faults = jnp.array([
        ~settled,
        (jnp.abs(change) > 1e-9 * fastest * size).any(),
        ~(longest * jnp.abs(transitions).max() < 1e13) & jnp.isfinite(new).all(),
        sojourn.min() < -1e-9 * longest,
        ~(jnp.abs(seeded - new.sum(1)).max() <= 0.1 * fastest) | (new.min() < -1e-12 * fastest),
    ])  # fmt: skip
    fault = jnp.where(faults.any(), jnp.argmax(faults) + 1, 0)
    value = spectral_radius(new @ sojourn) * jnp.where(fault > 0, jnp.nan, 1.0)
    return Threshold(value, state, new, transitions, fault)


def raise_fault(fault: Any) -> None:
    if not is_traced(fault) and fault:
        raise ComputationError(_FAULTS[int(fault) - 1])


def checked_threshold(model: Model) -> Threshold:
    found = threshold(model)
    raise_fault(found.fault)
    return found


def r0(model: Model) -> Float[Array, ""]:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    Works under `jit`, `vmap`, `grad` and `hessian`. Where R0 is undefined it raises
    `ComputationError` with the reason, or gives NaN under `jit` and `vmap`.
    """
    return checked_threshold(model).r0


def next_generation(model: Model) -> tuple[Array, Array]:
    """The matrices F and V, over the infected in the order of `model.compartments`."""
    found = checked_threshold(model)
    return found.new, found.transitions


@jax.jit
def threshold_with_indices(model: Model) -> tuple[Threshold, dict[str, Array]]:
    def value(parameters: dict[str, Array]) -> tuple[Array, Threshold]:
        found = threshold(with_values(model, parameters))
        return found.r0, found

    slopes, found = jax.grad(value, has_aux=True)(model.parameters)
    return found, {name: p * slopes[name] / found.r0 for name, p in model.parameters.items()}


class R0Batch(eqx.Module, Tabular):
    """Where R0 is undefined, it is NaN and `ok` is False."""

    r0: Float[Array, " sets"]
    sensitivity: dict[str, Float[Array, " sets"]]
    ok: Bool[Array, " sets"]

    def to_frame(self) -> Frame:
        indices = {f"index of {name}": np.asarray(v) for name, v in self.sensitivity.items()}
        return frame({"r0": np.asarray(self.r0), **indices, "ok": np.asarray(self.ok)})


@eqx.filter_jit
def _r0_batch(model: Model, sets: dict[str, Any], indices: bool) -> Any:
    def one(values: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        own = with_values(model, values)
        found, slopes = threshold_with_indices(own) if indices else (threshold(own), {})
        return found.r0, slopes

    return spread(jax.vmap(one), sets, _tile(model))


def _tile(model: Model) -> int:
    numbers = 2**13 if jax.default_backend() == "cpu" else 2**20
    return max(1, numbers // len(model.compartments) ** 2)


def r0_batch(model: Model, sets: Mapping[str, ArrayLike], *, indices: bool = False) -> R0Batch:
    """R0, and its sensitivity indices if asked, for many sets of parameters on every device."""
    given = checked_sets(model, sets)
    if is_traced((model, given)):
        values, slopes = _r0_batch(model, given, indices)
    else:
        # Every parameter, in blocks of one size: all batches of a model share one compilation.
        count, block = len(next(iter(given.values()))), 4 * _tile(model) * jax.device_count()
        fixed = {n: p for n, p in model.parameters.items() if not isinstance(p, Series)}
        whole = {name: np.broadcast_to(p, count) for name, p in (fixed | given).items()}
        places = np.minimum(np.arange(-(-count // block) * block), count - 1).reshape(-1, block)
        parts = [_r0_batch(model, {n: p[at] for n, p in whole.items()}, indices) for at in places]
        values, slopes = jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)
    ordered = {name: slopes[name] for name in model.parameters if indices}
    return R0Batch(values, ordered, abs(values) < np.inf)
