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
from hbvjax.model.base import infected_mask
from hbvjax.model.dynamics import scope
from hbvjax.model.flows import Balance, Flow, Infection, members
from hbvjax.model.model import Model
from hbvjax.model.state import flows_at
from hbvjax.model.vocabulary import flow_list

from .threshold.reproduction import checked_threshold

_SAMPLES = 128


class Check(Verdict):
    POSITIVITY = "positivity"
    POPULATION = "population"
    UNCOUNTED_INFECTION = "uncounted infection"
    NEGATIVE_FLOW = "negative flow"


@dataclass(frozen=True)
class Finding:
    check: Check
    passed: bool
    message: str


@dataclass(frozen=True)
class Checks(Tabular):
    """`bound` is what the total tends to stay under, or None if no bound was found."""

    findings: tuple[Finding, ...]
    inflows: tuple[str, ...]
    outflows: tuple[str, ...]
    bound: float | None

    def to_frame(self) -> Frame:
        rows = [(one.check, one.passed, one.message) for one in self.findings]
        return frame(rows, columns=["check", "passed", "finding"])


@jax.jit
def _flow_rates(model: Model, states: Array) -> Array:
    def one(y: Array) -> Array:
        flows = flows_at(scope(model, model.span[0], y))
        return jnp.concatenate([jnp.broadcast_to(f.rate, (_width(f),)) for f in flows], dtype=float)

    return jax.vmap(one)(states)


def _width(flow: Flow) -> int:
    return max(len(members(flow.source)), len(members(flow.target)))


def _labels(flows: list[Flow], chosen: Iterable[bool]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(f.label for f, take in zip(flows, chosen, strict=True) if take))


def check_model(model: Model) -> Checks:
    """Sample the flows for faults. A model that changes in time is checked at its start.

    Args:
        model: The model.

    Returns:
        The `findings` on its bookkeeping, and the `bound` on its total.
    """
    try:
        return checks_around(model, np.asarray(checked_threshold(model).state))
    except (InputError, ComputationError):
        return checks_around(model, None)


def checks_around(model: Model, resting: np.ndarray | None) -> Checks:
    flows, names = flow_list(model), model.compartments
    size, initial = len(names), np.array(list(model.initial_state.values()), float)
    typical = initial if resting is None else resting
    random = np.random.default_rng(0)
    inside = np.vstack([random.dirichlet(np.full(size, 0.3), _SAMPLES), np.eye(size)])
    inside = (inside + 1e-9) * (typical.sum() or 1.0)
    emptied = np.arange(32 * size) % size
    edges = inside[random.integers(len(inside), size=len(emptied))] * (1 - np.eye(size)[emptied])
    clean = np.where(infected_mask(model), 0.0, inside[:8])
    groups = [inside, 2 * inside, 1e-12 * inside[:1], edges, clean, typical[None]]
    rates = np.asarray(_flow_rates(model, np.vstack(groups)))
    at_inside, at_double, at_empty, at_edges, at_clean, at_rest = np.split(
        rates, np.cumsum([len(group) for group in groups])[:-1]
    )
    tiny = 1e-12 * np.nanmax(np.abs(at_inside), initial=0.0)
    effects = np.array([[(f.target == n) - (f.source == n) for f in flows] for n in names], float)

    findings = _positivity(names, flows, at_edges * effects[emptied], emptied, tiny)
    gain, doubled, births = (r @ effects.sum(0) for r in (at_inside, at_double, at_empty))
    bound, summary = _population(inside.sum(1), gain, doubled, births[0], initial.sum(), tiny)
    # Equations say how each compartment changes, but not which terms are births or deaths.
    physical = not any(isinstance(flow, Balance) for flow in flows)
    inflows = _labels(flows, (effects.sum(0) > 0) & physical)
    outflows = _labels(flows, (effects.sum(0) < 0) & physical)
    if inflows or outflows:
        summary += f" In: {listing(inflows) or 'nothing'}. Out: {listing(outflows) or 'nothing'}."
    findings.append(Finding(Check.POPULATION, True, summary))
    if model.infected:
        filling = (at_clean * effects[infected_mask(model)].sum(0)).max(0) > tiny
        findings.append(_uncounted(model, flows, filling))
    if resting is not None and physical:
        negative = _labels(flows, at_rest[0] < -tiny)
        message = f"Negative at the disease-free state: {listing(negative)}."
        fine = "No flow is negative at the disease-free state."
        findings.append(Finding(Check.NEGATIVE_FLOW, not negative, message if negative else fine))
    return Checks(tuple(findings), inflows, outflows, None if bound is None else float(bound))


def _positivity(
    names: tuple[str, ...], flows: list[Flow], effects: np.ndarray, emptied: np.ndarray, tiny: float
) -> list[Finding]:
    findings = []
    for index, name in enumerate(names):
        own = effects[emptied == index]
        draining = own[own.sum(1) < -tiny]
        if len(draining):
            culprits = listing(_labels(flows, (draining < -tiny).any(0)))
            message = f"{name} can fall below zero: when it is empty, it still loses by {culprits}."
            findings.append(Finding(Check.POSITIVITY, False, message))
    return findings or [Finding(Check.POSITIVITY, True, "No sampled state drains an empty class.")]


def _population(
    totals: np.ndarray,
    gain: np.ndarray,
    doubled: np.ndarray,
    births: float,
    initial: float,
    tiny: float,
) -> tuple[float | None, str]:
    if np.abs(gain).max() <= tiny:
        return initial, f"The total is conserved, at {initial:.6g}."
    if np.abs(doubled - 2 * gain).max() <= tiny and gain.max() > tiny:
        rates = gain / totals
        return None, (
            "Every flow scales with the population, so the total has no bound: it changes by "
            f"{rates.min():.3g} to {rates.max():.3g} per head, depending on the state."
        )
    decay = min(((births - gain) / totals).min(), ((births - doubled) / (2 * totals)).min())
    if decay * totals.max() > 1e3 * tiny and births > 1e3 * tiny:
        return float(births / decay), (
            f"dN/dt <= {births:.6g} - {decay:.6g} N at every sampled state, so the total ends "
            f"at or below {births / decay:.6g}."
        )
    if max(gain.max(), doubled.max()) <= tiny:
        return initial, f"The total never grows, so it stays at or below {initial:.6g}."
    return None, "No bound of the form dN/dt <= a - b N holds at the sampled states."


def _uncounted(model: Model, flows: list[Flow], filling: np.ndarray) -> Finding:
    """`filling` marks the flows that add to the infected while nobody is infected."""
    direct = [
        not isinstance(flow, Infection)
        and flow.source not in (None, *model.infected)
        and flow.target in model.infected
        for flow in flows
    ]
    missed = _labels(flows, filling | direct)
    message = "R0 counts every flow from an uninfected into an infected class."
    if missed:
        message = (
            f"R0 leaves out {listing(missed)}, which fills an infected class from outside them. "
            "Mark it as an infection, or list its source as infected."
        )
    return Finding(Check.UNCOUNTED_INFECTION, not missed, message)
