"""Evidence on global stability from sampled states: Lyapunov candidates."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.analysis.checks import check_model
from hbvjax.analysis.equilibria.states import Equilibrium, disease_free, endemic, prepared
from hbvjax.analysis.system import System, value_and_jacobian
from hbvjax.analysis.threshold.reproduction import next_generation
from hbvjax.common.errors import ComputationError, require_count
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, quantity, value_at


@dataclass(frozen=True)
class Evidence(Tabular):
    """The outcome of a numerical test. `holds` is evidence, never proof; None means not tested."""

    test: str
    holds: bool | None
    message: str
    value: float | None = None
    counterexample: dict[str, float] | None = None

    def to_frame(self) -> Frame:
        return frame([(self.test, self.holds, self.message)], columns=["test", "holds", "finding"])


@dataclass(frozen=True)
class Region:
    """The feasible states: non-negative, and within the bound on the total or conserving it."""

    system: System
    conserved: np.ndarray
    resting: Equilibrium
    endemic: tuple[Equilibrium, ...]
    total: float
    unit: float

    @property
    def attractor(self) -> Equilibrium:
        stable = [state for state in (*self.endemic, self.resting) if state.stable]
        return stable[0] if stable else (*self.endemic, self.resting)[0]

    def sample(self, count: int, seed: int, near: bool = True) -> np.ndarray:
        random, size = np.random.default_rng(seed), len(self.conserved)
        shapes = random.choice([0.3, 1.0], (count, 1))
        states = random.gamma(shapes, size=(count, size + 1)) + 1e-9
        states = self.total * (states / states.sum(1, keepdims=True))[:, :size]
        states = self.conserving(states)
        if not near:
            return states
        # A candidate that only just fails does so close to an equilibrium.
        centres = np.array([state._counts for state in (self.resting, *self.endemic)])
        centre = centres[random.integers(len(centres), size=count)]
        return centre + np.minimum(10 ** random.uniform(-5, 5, (count, 1)), 1) * (states - centre)

    def conserving(self, states: np.ndarray) -> np.ndarray:
        """Rescale each state until it has the conserved totals of the model."""
        weights, directions = np.linalg.eigh(self.conserved)
        totals = directions[:, weights > 0.5]
        for _ in range(40 if totals.size else 0):
            gap = (self.resting._counts - states) @ totals
            metric = np.einsum("ia,si,ib->sab", totals, states, totals)
            move = np.einsum("ia,sab,sb->si", totals, np.linalg.pinv(metric), gap)
            states = states * (1 + move.clip(-0.9, 10))
        return states

    def named(self, y: np.ndarray) -> dict[str, float]:
        return dict(zip(self.system.model.compartments, map(float, y / self.unit), strict=True))


def region_of(model: Model) -> Region:
    resting, states, (system, conserved) = disease_free(model), endemic(model), prepared(model)
    largest = max(state._counts.sum() for state in (resting, *states))
    bound = None if system.scales else check_model(model).bound
    proportions = any(state.proportions for state in (resting, *states))
    unit = float(largest) if proportions else 1.0
    return Region(system, np.asarray(conserved), resting, states, bound or largest, unit)


@functools.partial(jax.jit, static_argnums=0)
def _along_flow(function: Any, weights: Array, system: System, states: Array) -> Any:
    """The candidate, its rate of change, and the size of the terms that make up that rate."""

    def one(y: Array) -> tuple[Array, Array, Array]:
        value, slope = jax.value_and_grad(function, argnums=2)(weights, system.model, y)
        change, jacobian = value_and_jacobian(system.rate, y)
        return value, slope @ change, jnp.abs(slope) @ jnp.abs(jacobian) @ y

    return jax.lax.map(one, states, batch_size=256)


def _linear(weights: Array, model: Model, y: Array) -> Array:
    return weights @ y


def _volterra(rest: Array, model: Model, y: Array) -> Array:
    occupied = rest > 0
    logs = jnp.log(jnp.where(occupied, y, 1.0) / jnp.where(occupied, rest, 1.0))
    return jnp.sum(y - rest - rest * logs)


def _linear_weights(model: Model, region: Region) -> np.ndarray:
    """w V^-1, with w the left Perron vector of V^-1 F (Shuai and van den Driessche, 2013)."""
    new, transitions = jax.device_get(next_generation(model))
    sojourn = np.linalg.inv(transitions)
    roots, vectors = np.linalg.eig((sojourn @ new).T)
    weights = np.zeros(len(model.compartments))
    weights[region.system.infected] = np.abs(vectors[:, roots.real.argmax()]) @ sojourn
    return weights


def lyapunov(
    model: Model, candidate: str | Quantity = "linear", *, samples: int = 20_000, seed: int = 0
) -> Evidence:
    """Look for a feasible state at which a Lyapunov candidate rises. Evidence, not proof.

    `candidate` is "linear" (from the next-generation matrix, for the disease-free state),
    "volterra" (around the endemic state if there is one), an expression, or a function of (t, x).
    """
    require_count("samples", samples)
    return lyapunov_in(region_of(model), candidate, samples, seed)


def lyapunov_in(region: Region, candidate: str | Quantity, samples: int, seed: int) -> Evidence:
    function: Any
    model, function = region.system.model, _linear
    if candidate == "linear":
        weights = _linear_weights(model, region)
    elif candidate == "volterra":
        function, weights = _volterra, (*region.endemic, region.resting)[0]._counts
    else:
        own, weights = quantity(model, candidate), np.array(region.unit)

        def function(weights: Array, model: Model, y: Array) -> Array:
            x = scope(model, model.span[0], y / weights)
            return value_at(x, own)

    rests = [state._counts for state in (region.resting, *region.endemic)]
    states = np.vstack([region.sample(samples, seed), rests])
    value, change, gross = jax.device_get(_along_flow(function, weights, region.system, states))
    at_rest, value, change = value[samples:], value[:samples], change[:samples]
    test = f"Lyapunov, {candidate if candidate in ('linear', 'volterra') else 'own'} candidate"
    if not np.isfinite([value, change]).all():
        raise ComputationError("The Lyapunov candidate is not finite at every feasible state.")
    rising = change > 1e-9 * gross[:samples]
    if rising.any():
        worst = np.argmax(np.where(rising, change, -np.inf))
        message = f"dL/dt > 0 at {rising.sum():,} of {samples:,} feasible states."
        return Evidence(test, False, message, float(change[worst]), region.named(states[worst]))
    floor = at_rest[np.isfinite(at_rest)].min(initial=np.inf) - 1e-9 * np.abs(value).max()
    if value.min() < floor or np.ptp(value) == 0:
        message = "dL/dt <= 0, but L does not have its minimum at an equilibrium."
        return Evidence(
            test, False, message, float(change.max()), region.named(states[value.argmin()])
        )
    message = f"dL/dt <= 0 at all {samples:,} sampled feasible states: evidence, not proof."
    return Evidence(test, True, message, float(change.max()))
