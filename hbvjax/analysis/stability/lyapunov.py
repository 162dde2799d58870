"""Evidence on global stability from sampled states: Lyapunov candidates."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.analysis.equilibria.states import counts_of
from hbvjax.analysis.system import System, value_and_jacobian
from hbvjax.analysis.threshold.infections import blocks
from hbvjax.common.errors import ComputationError, require_count
from hbvjax.model.closures import traced_quantity
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, quantity, value_at
from hbvjax.runtime.eager import eager
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

from . import hypotheses
from .evidence import Criterion, Evidence, inapplicable, under_hypotheses
from .region import Region, region_of

# A candidate, as a function of its weights, the model and the state.
_Function: TypeAlias = Callable[[Array, Model, Array], Array]


@program(Effort.LOW, static=(0,))
def _along_flow(
    function: _Function, weights: Array, system: System, states: Array
) -> tuple[Array, Array, Array]:
    """The candidate, its rate of change, and the size of the terms that make up that rate."""

    def one(y: Array) -> tuple[Array, Array, Array]:
        value, gradient = jax.value_and_grad(function, argnums=2)(weights, system.model, y)
        change, jacobian = value_and_jacobian(system.rate, y)
        return value, gradient @ change, jnp.abs(gradient) @ jnp.abs(jacobian) @ y

    return jax.lax.map(one, states, batch_size=256)


def _linear(weights: Array, model: Model, y: Array) -> Array:
    return weights @ y


def _volterra(y_star: Array, model: Model, y: Array) -> Array:
    """Evaluate Volterra's function about a centre, whose counters are NaN and take no part."""
    counted, y_star = ~jnp.isnan(y_star), jnp.nan_to_num(y_star)
    occupied = y_star > 0
    logs = jnp.log(jnp.where(occupied, y, 1.0) / jnp.where(occupied, y_star, 1.0))
    return jnp.sum(jnp.where(counted, y - y_star - y_star * logs, 0.0))


def _linear_weights(region: Region) -> np.ndarray:
    """w V^-1, with w the left Perron vector of V^-1 F (Shuai and van den Driessche, 2013)."""
    new, transitions = np.asarray(region.threshold.new), np.asarray(region.threshold.transitions)
    sojourn, infected = np.linalg.inv(transitions), region.system.infected
    roots, vectors = np.linalg.eig((sojourn @ new).T)
    left = np.abs(vectors[:, roots.real.argmax()])
    if len(blocks(new, transitions)) > 1:  # that vector would give the weaker infections no weight
        shift = (roots.real.max() + max(1.0, 1.01 * roots.real.max())) / 2
        left = np.linalg.solve(
            shift * np.eye(len(new)) - (sojourn @ new).T, 1 / region.scales[infected]
        )
    weights = np.zeros(len(region.scales))
    weights[infected] = left @ sojourn
    return weights


@eager()
def lyapunov(
    model: Model, candidate: str | Quantity = "linear", *, samples: int = 20_000, seed: int = 0
) -> Evidence:
    """Look for a feasible state at which a Lyapunov candidate rises. Evidence, not proof.

    Args:
        model: A model that does not change in time.
        candidate: "linear" (from the next-generation matrix, for the disease-free state),
            "volterra" (around the endemic state if there is one), an expression, or a function
            of (t, x).
        samples: How many states to try.
        seed: For the samples.

    Returns:
        Whether it `holds`, and a `counterexample` if not.
    """
    require_count("samples", samples)
    return lyapunov_in(region_of(model), candidate, samples, seed)


def _chosen(region: Region, candidate: str | Quantity) -> tuple[Criterion, _Function, np.ndarray]:
    model = region.system.model
    if candidate == "linear":
        return Criterion.LYAPUNOV_LINEAR, _linear, _linear_weights(region)
    if candidate == "volterra":
        centre = next((state for state in region.endemic if state.stable), region.states[0])
        y_star = np.where(region.problem.structure.is_coupled, counts_of(centre), np.nan)
        return Criterion.LYAPUNOV_VOLTERRA, _volterra, y_star
    own = traced_quantity(model, quantity(model, candidate))

    def function(unit: Array, model: Model, y: Array) -> Array:
        return value_at(scope(model, model.span[0], y / unit), own)

    return Criterion.LYAPUNOV_OWN, function, region.units


def lyapunov_in(region: Region, candidate: str | Quantity, samples: int, seed: int) -> Evidence:
    assumed = [hypotheses.no_rival_state(region)]
    if candidate == "linear":
        assumed = [hypotheses.has_r0(region), hypotheses.no_endemic_state(region)]
        if region.r0 is None:
            return inapplicable(Criterion.LYAPUNOV_LINEAR, assumed[:1])
    return under_hypotheses(assumed, _tried(region, candidate, samples, seed))


def _tried(region: Region, candidate: str | Quantity, samples: int, seed: int) -> Evidence:
    test, function, weights = _chosen(region, candidate)
    equilibria = [counts_of(state) for state in region.states]
    states = np.vstack([region.sample(samples, seed), equilibria])
    value, change, gross = jax.device_get(_along_flow(function, weights, region.system, states))
    at_equilibria, value, change = value[samples:], value[:samples], change[:samples]
    if not np.isfinite([value, change]).all():
        raise ComputationError("The Lyapunov candidate is not finite at every feasible state.")
    rising = change > 1e-9 * gross[:samples]
    if rising.any():
        worst = np.argmax(np.where(rising, change, -np.inf))
        message = f"dL/dt > 0 at {rising.sum():,} of {samples:,} feasible states."
        return Evidence(test, False, message, float(change[worst]), region.named(states[worst]))
    floor = (
        at_equilibria[np.isfinite(at_equilibria)].min(initial=np.inf) - 1e-9 * np.abs(value).max()
    )
    if value.min() < floor or np.ptp(value) == 0:
        message = "dL/dt <= 0, but L does not have its minimum at an equilibrium."
        return Evidence(
            test, False, message, float(change.max()), region.named(states[value.argmin()])
        )
    message = f"dL/dt <= 0 at all {samples:,} sampled feasible states: evidence, not proof."
    return Evidence(test, True, message, float(change.max()))
