"""Checks of a model's bookkeeping, the faults that hand derivations tend to pass over."""

from collections.abc import Iterable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.common.notices import Verdict
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.dynamics import scope
from hbvjax.model.flows import Balance, Flow, Infection, members
from hbvjax.model.memory.fractional import Derivative, derivative_of, known_orders
from hbvjax.model.model import Model
from hbvjax.model.state import flows_at
from hbvjax.model.values import infected_mask, initial_numbers
from hbvjax.runtime.eager import eager
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.structure.derived import structure_of
from hbvjax.structure.kind import Kind, kind_of, only_for_odes
from hbvjax.structure.tracing import symbol_values

from .bounds import compositions, population_bounds, typical_sizes
from .positivity import checked_solution, unproved
from .threshold.reproduction import checked_threshold

_SAMPLES = 128
_BLOCK = 256
_EDGES = 32  # of each kind, for each compartment that is not proved non-negative


class Check(Verdict):
    POSITIVITY = "positivity"
    POPULATION = "population"
    UNCOUNTED_INFECTION = "uncounted infection"
    NEGATIVE_FLOW = "negative flow"
    AT_REST = "at rest"
    REACHED = "disease-free state reached"
    SEED = "seed of infection"
    ATTRACTS = "stable state attracts"


@dataclass(frozen=True)
class Finding:
    """The outcome of one check. `passed` is None if it could not be decided."""

    check: Check
    passed: bool | None
    message: str


@dataclass(frozen=True)
class Checks(Tabular):
    """The checks on a model. `bounds` has each population's bound or None, `bound` the first."""

    findings: tuple[Finding, ...]
    inflows: tuple[str, ...]
    outflows: tuple[str, ...]
    bound: float | None
    bounds: dict[str, float | None]

    def to_frame(self) -> Frame:
        return findings_table(self.findings)


def findings_table(findings: Iterable[Finding]) -> Frame:
    rows = [(one.check, one.passed, one.message) for one in findings]
    return frame(rows, columns=["check", "passed", "finding"])


@program(Effort.LOW)
def _flow_rates(model: Model, times: Array, states: Array) -> Array:
    def one(t: Array, y: Array) -> Array:
        flows = flows_at(scope(model, t, y))
        return jnp.concatenate([jnp.broadcast_to(f.rate, (_width(f),)) for f in flows], dtype=float)

    return jax.vmap(one)(times, states)


def _rates_at(model: Model, states: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
    """Evaluate the flows in blocks of one size, by default at the model's start."""
    times = np.full(len(states), float(model.span[0])) if times is None else times
    blocks = np.resize(np.arange(len(states)), (-(-len(states) // _BLOCK), _BLOCK))
    return np.vstack([_flow_rates(model, times[at], states[at]) for at in blocks])[: len(states)]


def _width(flow: Flow) -> int:
    return max(len(members(flow.source)), len(members(flow.target)))


def _labels(flows: list[Flow], chosen: Iterable[bool]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(f.label for f, take in zip(flows, chosen, strict=True) if take))


@eager()
def check_model(model: Model) -> Checks:
    """Check the flows for faults, and that no compartment can turn negative.

    Args:
        model: The model.

    Returns:
        The `findings` on its bookkeeping, and the `bounds` on its populations.
    """
    try:
        return checks_around(model, np.asarray(checked_threshold(model).state))
    except (InputError, ComputationError):
        return checks_around(model, None)


def _sampled_states(model: Model, typical: np.ndarray) -> np.ndarray:
    """Sample states in which each population has its size in `typical`."""
    structure, size, random = structure_of(model), len(typical), np.random.default_rng(0)
    weights = np.vstack([random.gamma(0.3, size=(_SAMPLES, size)), np.eye(size)]) + 1e-9
    sizes = typical_sizes(structure, typical) @ structure.membership
    return compositions(structure, weights) * sizes


def prepare_checks(model: Model) -> None:
    _flow_rates.prepare(model, np.zeros(_BLOCK), np.zeros((_BLOCK, len(model.compartments))))


def checks_around(model: Model, disease_free: np.ndarray | None) -> Checks:
    structure, names = structure_of(model), model.compartments
    flows = list(structure.flows)
    initial = initial_numbers(model)
    typical = (
        initial if disease_free is None else np.where(structure.is_coupled, disease_free, initial)
    )
    inside = _sampled_states(model, typical)
    clean = np.where(infected_mask(model), 0.0, inside[:8])
    rates = _rates_at(model, np.vstack([inside, clean, typical]))
    at_inside, at_clean, at_disease_free = np.split(rates, [len(inside), -1])
    tiny = 1e-12 * np.nan_to_num(np.abs(at_inside)).max(0)  # for each flow, in its own unit
    effects = np.array([[(f.target == n) - (f.source == n) for f in flows] for n in names], float)

    # The comparison principle holds under Caputo's derivative too, if it has one order.
    is_caputo = derivative_of(model) is Derivative.CAPUTO
    reason = only_for_odes(model, "The bound on a population")
    reason = None if is_caputo and not np.ptp(known_orders(model)) else reason
    is_ordinary = is_caputo or kind_of(model) is Kind.ODE
    findings = _positivity(model, inside, effects, tiny) if is_ordinary else _along_solution(model)
    # Equations say how each compartment changes, but not which terms are births or deaths.
    physical = not any(isinstance(flow, Balance) for flow in flows)
    inflows = _labels(flows, (effects.sum(0) > 0) & physical)
    outflows = _labels(flows, (effects.sum(0) < 0) & physical)
    bounds = population_bounds(structure, symbol_values(model), initial, typical)
    findings += [Finding(Check.POPULATION, None, reason)] if reason else []
    each = list(zip(structure.populations, structure.sizes, bounds, strict=True))
    for population, counted, bound in () if reason else each:
        summary = bound.message if len(bounds) == 1 else f"{population.name}: {bound.message}"
        gains, losses = (_labels(flows, sign * counted @ effects > 0) for sign in (1, -1))
        if physical and (gains or losses):
            summary += f" In: {listing(gains) or 'nothing'}. Out: {listing(losses) or 'nothing'}."
        findings.append(Finding(Check.POPULATION, True, summary))
    if model.infected:
        filling = (at_clean * effects[infected_mask(model)].sum(0)).max(0) > tiny
        findings.append(_uncounted(model, filling))
    if disease_free is not None and physical:
        negative = _labels(flows, at_disease_free[0] < -tiny)
        message = f"Negative at the disease-free state: {listing(negative)}."
        fine = "No flow is negative at the disease-free state."
        findings.append(Finding(Check.NEGATIVE_FLOW, not negative, message if negative else fine))
    named = {one.name: None if reason else bound.size for one, _, bound in each}
    return Checks(tuple(findings), inflows, outflows, next(iter(named.values()), None), named)


def _along_solution(model: Model) -> list[Finding]:
    """Look for a negative compartment by solving, where the terms can prove nothing."""
    if (path := checked_solution(model)) and path.negative:
        return [Finding(Check.POSITIVITY, False, text) for text in path.negative.values()]
    seen = (
        "No compartment turns negative on its own solution." if path else "It could not be solved."
    )
    reason = only_for_odes(model, "The proof of positivity")
    return [Finding(Check.POSITIVITY, None, f"{reason} {seen}")]


def _positivity(
    model: Model, inside: np.ndarray, effects: np.ndarray, tiny: np.ndarray
) -> list[Finding]:
    """Prove what the terms allow. Empty each other class, at samples and along the solution."""
    structure, random = structure_of(model), np.random.default_rng(0)
    # A total is empty only when its members are, so it is not emptied alone.
    totals = structure.mask(one.total for one in structure.populations)
    doubtful = unproved(model) & ~totals
    if not doubtful.any():
        message = "No compartment can turn negative: by its terms, none loses while it is empty."
        return [Finding(Check.POSITIVITY, True, message)]
    path, findings = checked_solution(model), []
    for index in np.flatnonzero(doubtful):
        name, states = model.compartments[index], random.choice(inside, _EDGES)
        times = np.full(_EDGES, float(model.span[0]))
        if path:
            times, states = np.append(times, path.times), np.vstack([states, path.states.clip(0)])
        states[:, index] = 0
        own = _rates_at(model, states, times) * effects[index]
        draining = own[own.sum(1) < -((own != 0) @ tiny)]
        said = [path.negative[name]] if path and name in path.negative else []
        if len(draining):
            culprits = listing(_labels(list(structure.flows), (draining < -tiny).any(0)))
            said.insert(
                0, f"{name} can fall below zero: when it is empty, it still loses by {culprits}."
            )
        findings += [Finding(Check.POSITIVITY, False, " ".join(said))] if said else []
    solved = "or on the model's own solution" if path else "though the model could not be solved"
    message = (
        f"No empty class loses at the sampled states, {solved}. That is evidence and not proof "
        f"for: {listing(structure.names(doubtful))}."
    )
    return findings or [Finding(Check.POSITIVITY, True if path else None, message)]


def _uncounted(model: Model, filling: np.ndarray) -> Finding:
    """Check for infections that R0 misses. `filling` marks flows that import the infected."""
    structure = structure_of(model)
    flows = list(structure.flows)
    direct = [
        not isinstance(flow, Infection)
        and flow.source not in (None, *model.infected)
        and flow.target in model.infected
        for flow in flows
    ]
    missed = _labels(flows, filling | direct)
    if any(isinstance(flow, Balance) for flow in flows):
        missed += tuple(
            dict.fromkeys(
                f"a term from {one.source} to {one.target}"
                for one in structure.transfers
                if one.certain
                and not one.infection
                and one.source not in (None, *model.infected)
                and one.target in model.infected
            )
        )
    message = "R0 counts every flow from an uninfected into an infected class."
    if missed:
        message = (
            f"R0 leaves out {listing(missed)}, which fills an infected class from outside them. "
            "Mark it as an infection, or list its source as infected."
        )
    return Finding(Check.UNCOUNTED_INFECTION, not missed, message)
