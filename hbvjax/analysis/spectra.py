"""The local stability of an equilibrium, by the theory of the model's kind of equation."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex

from hbvjax.analysis.memory import matignon
from hbvjax.analysis.memory.linearisation import delayed_linearisation
from hbvjax.analysis.memory.roots import rightmost_roots
from hbvjax.model.memory.fractional import Derivative, derivative_of, known_orders
from hbvjax.structure.kind import Kind, kind_of

from .system import System

_ROUNDING, _ZERO = 1e-14, 1e-12  # of the fastest rate


class Spectrum(NamedTuple):
    """`instability` counts the directions that grow, and has the frequency of any on the axis."""

    eigenvalues: Complex[np.ndarray, " values"] = np.zeros(0, complex)
    stable: bool | None = None
    instability: matignon.Instability = matignon.Instability(0, None)
    critical_order: float | None = None


def _in_order(values: np.ndarray) -> np.ndarray:
    return np.sort_complex(values)[::-1]


def _from_roots(
    values: np.ndarray, invading: np.ndarray | None, fastest: float, is_complete: bool = True
) -> Spectrum:
    """Judge the roots. `invading` are those of the infected alone, at a state without them."""
    leading = values.real.max(initial=-np.inf)
    stable = leading < -_ROUNDING * fastest
    # A closed SIR model has a line of equilibria, so only the infected must decay.
    if invading is not None:
        stable = (
            leading <= _ZERO * fastest and invading.real.max(initial=-np.inf) < -_ROUNDING * fastest
        )
    pairs = values[np.abs(values.real) < 1e-5 * values.imag]
    instability = matignon.Instability(
        int((values.real > _ROUNDING * np.abs(values).max(initial=0.0)).sum()),
        float(pairs[0].imag) if len(pairs) else None,
    )
    return Spectrum(values, bool(stable) if is_complete or not stable else None, instability)


def _with_delays(system: System, y: np.ndarray, conserved: int) -> Spectrum:
    structure = system.structure
    linear = jax.device_get(delayed_linearisation(system, y))
    values, is_complete = rightmost_roots(linear.among(structure.is_coupled))
    values = np.delete(values, np.argsort(np.abs(values))[:conserved])
    is_free = not y[structure.is_infected].any()
    # An infected class on which no infection depends, and that only a delay empties, cannot grow.
    acts = ((linear.present != 0) | linear.delayed.any(0))[structure.is_infected].any(0)
    invading = (
        rightmost_roots(linear.among(structure.is_infected & acts)).values if is_free else None
    )
    fastest = (np.abs(np.diag(linear.present)) + np.abs(linear.delayed).sum(0).diagonal()).max()
    return _from_roots(values, invading, fastest, is_complete)


def _with_orders(
    system: System, jacobian: np.ndarray, ode: Spectrum, invading: np.ndarray | None
) -> Spectrum:
    model, coupled = system.model, system.structure.is_coupled
    kind, orders = derivative_of(model) or Derivative.CAPUTO, known_orders(model)[coupled]
    floor = (_ROUNDING if invading is None else _ZERO) * np.abs(np.diag(jacobian)).max()
    moving = ode.eigenvalues[np.abs(ode.eigenvalues) > floor]
    deciding = ode.eigenvalues if invading is None else invading
    is_neutral = bool((np.abs(deciding) <= _ROUNDING * np.abs(np.diag(jacobian)).max()).any())
    if np.ptp(orders):
        found = matignon.with_several_orders(jacobian[np.ix_(coupled, coupled)], orders, kind)
        critical = None
    else:
        found = matignon.with_one_order(moving, orders[0], kind)
        critical = None if is_neutral else matignon.critical_order(moving, kind)
    return Spectrum(ode.eigenvalues, not (found.roots or is_neutral), found, critical)


def spectrum_at(
    system: System, y: np.ndarray, jacobian: np.ndarray, reduced: np.ndarray
) -> Spectrum:
    """Judge an equilibrium. `reduced` is its Jacobian without the conserved totals."""
    kind, infected = kind_of(system.model), system.infected
    if kind is Kind.DELAY:
        return _with_delays(system, y, int(system.structure.is_coupled.sum()) - len(reduced))
    invading = (
        None if y[infected].any() else np.linalg.eigvals(jacobian[np.ix_(infected, infected)])
    )
    ode = _from_roots(
        _in_order(np.linalg.eigvals(reduced)), invading, np.abs(np.diag(jacobian)).max()
    )
    return ode if kind is Kind.ODE else _with_orders(system, jacobian, ode, invading)
