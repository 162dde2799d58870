"""An equilibrium and its local stability."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from hbvjax.analysis.limits import LimitingJacobian, limiting_jacobian
from hbvjax.analysis.memory.matignon import Instability
from hbvjax.analysis.period import period_of
from hbvjax.analysis.spectra import Spectrum, spectrum_at
from hbvjax.analysis.system import System, Vector, is_periodic, system_of
from hbvjax.analysis.threshold.disease_free import infection_free_start
from hbvjax.analysis.threshold.reproduction import Threshold, checked_threshold
from hbvjax.common.arrays import is_traced
from hbvjax.common.derivatives import undefined_unless
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.closures import traced_model
from hbvjax.model.memory.fractional import known_orders
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import Entries
from hbvjax.runtime.eager import TracedResult
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.structure.kind import Kind, kind_of
from hbvjax.structure.tracing import symbol_values

from .hurwitz import MAX_ORDER, RouthHurwitz, routh_hurwitz
from .invasion import Invasion, invasions
from .problem import EquilibriumProblem, equilibrium_problem


@dataclass(frozen=True)
class Equilibrium(Tabular):
    """An equilibrium. The zero eigenvalues of counters and conserved totals are left out.

    With `proportions`, a population changes at the rate `growth`, and its `state` sums to 1. A
    counter that never stops is infinite. `stable` is None where the rates have no derivative.
    `invasion` has an entry for each infection that is absent while another is present. With
    delays, `eigenvalues` are the rightmost characteristic roots. With fractional orders they are
    the Jacobian's, and one on the right need not be unstable.
    """

    state: dict[str, float]
    eigenvalues: np.ndarray
    stable: bool | None
    proportions: bool
    growth: float
    invasion: tuple[Invasion, ...]
    _jacobian: np.ndarray | None = field(repr=False)
    _counts: np.ndarray = field(repr=False)
    _conserved: np.ndarray = field(repr=False)
    _instability: Instability = field(repr=False)

    @functools.cached_property
    def routh_hurwitz(self) -> RouthHurwitz | None:
        """The conditions at this state, or None above 16 dimensions or if the model is no ODE."""
        if self._jacobian is None or len(self._jacobian) > MAX_ORDER:
            return None
        return routh_hurwitz(self._jacobian)

    def to_frame(self) -> Frame:
        return frame({"compartment": list(self.state), "value": list(self.state.values())})


@dataclass(frozen=True)
class FractionalEquilibrium(Equilibrium):
    """An equilibrium with one order for all, which is stable at orders under `critical_order`.

    That is None if it is stable at no order, and 1 or more if the ordinary equation is stable.
    """

    critical_order: float | None


def stable_orders(state: FractionalEquilibrium) -> str:
    """Say at which orders a state is stable."""
    order = state.critical_order
    return (
        "no order" if order is None else "every order" if order > 1 else f"orders under {order:.6g}"
    )


def instability_of(state: Equilibrium) -> Instability:
    return state._instability


def counts_of(state: Equilibrium) -> np.ndarray:
    """Return the state in the model's own units, even where it is reported as proportions."""
    return state._counts


def totals_of(state: Equilibrium) -> np.ndarray:
    """Return the weights of the totals that are conserved around an equilibrium."""
    return state._conserved


@program(Effort.LOW)
def linearised(system: System, y: Vector) -> LimitingJacobian:
    return limiting_jacobian(system.rate, y, system.scales(y))


@dataclass(frozen=True)
class Reduction:
    """Coordinates in which each conserved total takes the place of its largest compartment."""

    kept: np.ndarray
    directions: Float[np.ndarray, "state kept"]  # how the state moves with each one kept

    def of(self, jacobian: Float[np.ndarray, "*batch state state"]) -> np.ndarray:
        return jacobian[..., self.kept, :] @ self.directions


def reduction_at(problem: EquilibriumProblem, y: np.ndarray) -> Reduction:
    conserved, kept = problem.conserved, problem.structure.is_coupled.copy()
    directions = np.eye(len(y))
    if len(conserved):
        shares = conserved * (y + 1e-10 * problem.scales)
        shares /= np.abs(shares).max(1, keepdims=True)
        dropped = scipy.linalg.qr(shares, mode="r", pivoting=True)[1][: len(conserved)]
        directions[dropped] = -np.linalg.solve(conserved[:, dropped], conserved)
        kept[dropped] = False
    return Reduction(np.flatnonzero(kept), directions[:, kept])


def _with_counters_filled(problem: EquilibriumProblem, y: np.ndarray) -> np.ndarray:
    """Put what a conserved total has lost into its counter, or NaN if two share it."""
    structure = problem.structure
    if structure.is_coupled.all():
        return y
    initial = problem.origin_of(y)
    members = structure.membership.sum(0) > 0
    filled = y.copy()
    for total in structure.conserved(symbol_values(problem.system.model), among=members):
        counters, gap = ~structure.is_coupled & (total != 0), total @ (initial - y)
        if counters.any() and abs(gap) > 1e-9 * np.abs(total) @ np.abs(initial):
            filled[counters] += gap / total[counters] if counters.sum() == 1 else np.nan
    return filled


def describe_equilibrium(
    problem: EquilibriumProblem, y: np.ndarray, *, invaders: bool = True
) -> Equilibrium:
    """Analyse the local stability of an equilibrium, and put it in the units of the report."""
    coupled, growth = problem.structure.is_coupled, problem.growth(y)
    net, gross = problem.balance(y)
    shown = _with_counters_filled(problem, y) / problem.units(growth != 0)
    shown = np.where(~coupled & (np.abs(net) > 1e-10 * gross), np.copysign(np.inf, net), shown)
    jacobian, exists = jax.device_get(linearised(problem.system, y))
    jacobian = np.where(np.outer(coupled, coupled), jacobian, 0.0)
    model, reduced, spectrum = problem.system.model, None, Spectrum()
    if exists[np.ix_(coupled, coupled)].all():
        reduced = reduction_at(problem, y).of(jacobian)
        spectrum = spectrum_at(problem.system, y, jacobian, reduced)
    kind, stable = kind_of(model), spectrum.stable
    described: Callable[..., Equilibrium] = Equilibrium
    if kind is Kind.FRACTIONAL and not np.ptp(known_orders(model)[coupled]):
        described = functools.partial(FractionalEquilibrium, critical_order=spectrum.critical_order)
    return described(
        state=dict(zip(problem.structure.compartments, map(float, shown), strict=True)),
        eigenvalues=spectrum.eigenvalues,
        stable=stable,
        proportions=bool(growth.any()),
        growth=float(next((rate for rate in growth if rate), 0.0)),
        invasion=invasions(problem, y, jacobian) if invaders and stable is not None else (),
        _jacobian=reduced if kind is Kind.ODE else None,
        _counts=y,
        _conserved=problem.conserved,
        _instability=spectrum.instability,
    )


def start_of_cycle(model: Model, found: Threshold) -> Equilibrium:
    """A periodic model's disease-free state at its start, with the infected's Floquet exponents."""
    assert found.cycle is not None
    system, y, period = system_of(model, np), np.asarray(found.state), float(period_of(model))
    multipliers = np.linalg.eigvals(found.cycle.matrix).astype(complex)
    multipliers = multipliers[np.abs(multipliers) > 1e-10 * np.abs(multipliers).max()]
    exponents = np.sort_complex((np.log(multipliers) + float(found.cycle.log_scale)) / period)[::-1]
    return Equilibrium(
        state=dict(
            zip(
                model.compartments,
                map(float, np.where(system.structure.is_coupled, y, system.initial)),
                strict=True,
            )
        ),
        eigenvalues=exponents,
        stable=bool(exponents[0].real < 0),
        proportions=False,
        growth=0.0,
        invasion=(),
        _jacobian=None,
        _counts=y,
        _conserved=np.zeros((0, len(y))),
        _instability=Instability(int((exponents.real > 0).sum()), None),
    )


@program(Effort.LOW)
def _disease_free_state(model: Model, found: Threshold) -> Float[Array, " state"]:
    """The state that `describe_equilibrium` or `start_of_cycle` reports, with its derivatives."""
    system, y = system_of(model), found.state
    coupled, start = system.structure.is_coupled, infection_free_start(system)
    if is_periodic(model):
        shown = jnp.where(coupled, y, system.initial)
    else:
        still, fixed = jax.lax.stop_gradient((system, y))
        rows = still.rows(fixed)
        net, gross = still.balance(rows, fixed)
        never_stops = ~coupled & (jnp.abs(net) > 1e-10 * gross)
        # What a counter gathers on the way to equilibrium depends on the path, which is not kept.
        is_idle = ~coupled & (y == start)
        finite = system.as_reported(jnp.where(is_idle, start, y), rows)
        finite += undefined_unless((coupled | is_idle | never_stops).all(), model)
        shown = jnp.where(never_stops, jnp.copysign(jnp.inf, net), finite)
    return shown * jnp.where(found.fault > 0, jnp.nan, 1.0)


def disease_free(model: Model) -> Equilibrium:
    """Find the disease-free equilibrium, with the infected put back among the susceptible.

    Under `jit`, `vmap` and `grad` it gives the `state` alone.

    Args:
        model: A model that does not change in time. For one with a `period`, this is the state at
            which each cycle begins.

    Returns:
        The `state`, with its `eigenvalues`, `stable` and `routh_hurwitz`.
    """
    model = traced_model(model)
    if is_traced(model):
        values = _disease_free_state(model, checked_threshold(model))
        state = Entries(zip(model.compartments, values, strict=True))
        return cast(Equilibrium, TracedResult({"state": state}, "disease_free"))
    with jax.core.eval_context():
        found = checked_threshold(model)
        if is_periodic(model):
            return start_of_cycle(model, found)
        return describe_equilibrium(equilibrium_problem(model, found), np.asarray(found.state))
