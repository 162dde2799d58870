"""The threshold analysis in one call."""

import math
from dataclasses import dataclass, field

import jax
import numpy as np

from hbvjax.common.errors import ComputationError, listing
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import held_time
from hbvjax.model.fields import by_entry
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager
from hbvjax.runtime.programs.program import prepare

from . import verification
from .checks import Check, Checks, Finding, checks_around
from .equilibria.search import find_roots
from .equilibria.setting import setting_of
from .equilibria.states import Equilibrium, describe, linearised, start_of_cycle
from .reading import Reading, doubts, reading_of
from .sensitivity.local import undefined_indices
from .system import is_periodic, system_of
from .threshold.faults import Fault, raise_fault
from .threshold.infections import ReproductionNumber, reproduction_numbers
from .threshold.reproduction import Threshold, threshold_with_indices


@dataclass(frozen=True)
class Analysis(Tabular):
    """What a model does not have is None or empty, and a warning says why.

    `other_disease_free` has the further isolated states without infection, such as extinction.
    `verification` has the checks on these answers, and `checks` those on the model.
    """

    r0: float | None
    sensitivity: dict[str, float]
    disease_free: Equilibrium | None
    endemic: tuple[Equilibrium, ...]
    checks: Checks
    warnings: tuple[Notice, ...]
    reproduction_numbers: tuple[ReproductionNumber, ...]
    other_disease_free: tuple[Equilibrium, ...]
    structure: Reading
    verification: tuple[Finding, ...]
    _fault: Fault = field(repr=False)

    def to_frame(self) -> Frame:
        """The equilibria side by side."""
        states = named_states(self)
        columns = {name: list(state.state.values()) for name, state in states.items()}
        return frame({"compartment": list(next(iter(states.values())).state), **columns})


@dataclass(frozen=True)
class _States:
    disease_free: Equilibrium | None
    endemic: tuple[Equilibrium, ...] = ()
    other_disease_free: tuple[Equilibrium, ...] = ()


def named_states(states: Analysis | _States) -> dict[str, Equilibrium]:
    named = {"disease-free": states.disease_free} if states.disease_free else {}
    named |= {f"endemic {i}": state for i, state in enumerate(states.endemic, start=1)}
    others = enumerate(states.other_disease_free, start=1)
    return named | {f"other disease-free {i}": state for i, state in others}


def is_trustworthy(analysis: Analysis) -> bool:
    """No answer failed its check, and none is missing through a mistake in the model."""
    failed = any(finding.passed is False for finding in analysis.verification)
    return not failed and not analysis._fault.is_a_mistake


def _prepare_steady_states(model: Model) -> None:
    """Their programs depend on the shape of the disease-free state, and not on its values."""
    setting = setting_of(model, None)
    prepare(find_roots, setting)
    prepare(linearised, setting.system, setting.reference)
    prepare(verification.rate_at_start, setting.system, setting.reference)


def _steady_states(model: Model, found: Threshold) -> tuple[_States, list[Finding], list[Notice]]:
    setting, fault = setting_of(model, found), Fault(int(found.fault))
    roots = find_roots(setting)
    has_rest, live = fault.has_disease_free_state, setting.structure.live
    others = [
        root.state
        for root in roots.uninfected
        if not (has_rest and np.allclose(root.state[live], found.state[live], 1e-4, 0))
    ]
    states = _States(
        describe(setting, np.asarray(found.state)) if has_rest else None,
        tuple(describe(setting, root.state) for root in roots.endemic),
        tuple(describe(setting, y) for y in others),
    )
    if not (states.disease_free or states.endemic) or fault is Fault.NO_WAY_OUT:
        raise_fault(found.fault)
    findings = [verification.at_rest(setting, named_states(states))]
    if has_rest and model.disease_free() is None:
        findings.append(verification.disease_free_is_reached(setting))
    if not fault:
        findings.append(verification.seed_agrees(setting.system, found))
    findings += [
        verification.attracts(setting, f"endemic {i}", state)
        for i, state in enumerate(states.endemic, start=1)
        if state.stable and len(state.eigenvalues)
    ]
    return states, findings, roots.warnings


def _remarks(model: Model, states: _States) -> list[Notice]:
    named, notes = named_states(states), []
    if any(state.proportions for state in named.values()):
        text = (
            "The population grows or shrinks without limit, so the analysis is of its proportions."
        )
        notes.append(Notice(Code.IN_PROPORTIONS, text))
    main = named_states(_States(states.disease_free, states.endemic))
    if rough := [name for name, state in main.items() if state.stable is None]:
        text = (
            f"The rates have no derivative, and so no verdict on stability, at: {listing(rough)}."
        )
        notes.append(Notice(Code.NOT_DIFFERENTIABLE, text))
    if held_time(model) is not None:
        text = f"The analysis holds the model at t = {held_time(model):g} for ever."
        notes.append(Notice(Code.HELD_IN_TIME, text))
    if is_periodic(model):
        text = (
            "The rates repeat, so R0 is that of the periodic system (Wang and Zhao, 2008). The "
            "disease-free state is where its cycle begins, and endemic cycles are not sought."
        )
        notes.append(Notice(Code.PERIODIC, text))
    return notes


@eager("Use r0, sensitivity, disease_free or equilibrium there")
def analyse(model: Model) -> Analysis:
    """R0 and its indices, the equilibria and their stability, and checks on the model and on these.

    Where there is no R0, as with imported cases, the equilibria are still given.

    Args:
        model: A model that does not change in time, or that has a `period`.

    Returns:
        `r0`, `sensitivity`, `reproduction_numbers` for each separate infection, `disease_free`,
        `endemic`, the `structure` that was read, `checks` and `verification`.
    """
    if prepare(threshold_with_indices, model):
        if not is_periodic(model):
            _prepare_steady_states(model)
        prepare(checks_around, model, None)
    # One compiled function gives R0, the indices and the disease-free state.
    found, slopes = jax.device_get(threshold_with_indices(model))
    fault = Fault(int(found.fault))
    if is_periodic(model):
        raise_fault(found.fault)
        states, notes = _States(start_of_cycle(model, found)), list[Notice]()
        findings = [verification.seed_agrees(system_of(model, np), found)]
    else:
        states, findings, notes = _steady_states(model, found)
    if not fault and not math.isfinite(found.r0):
        raise ComputationError("R0 is too large for a number. Check the units of the parameters.")

    indices = (
        {}
        if fault
        else by_entry(
            {name: float(slopes[name]) + 0.0 for name in model.parameters if name in slopes}
        )
    )
    checks = checks_around(model, np.asarray(found.state) if states.disease_free else None)
    if fault:
        notes.insert(0, Notice(Code.NO_R0, fault.explanation))
    failed = [one for one in (*findings, *checks.findings) if one.passed is False]
    if fault is Fault.IMPORTED:  # with no R0, nothing is left out of it
        failed = [one for one in failed if one.check is not Check.UNCOUNTED_INFECTION]
    notes += [Notice(Code.CHECK_FAILED, one.message) for one in failed]
    notes += [*doubts(model), *undefined_indices(indices, "R0"), *_remarks(model, states)]
    warn(notes)
    return Analysis(
        r0=None if fault else float(found.r0),
        sensitivity=indices,
        disease_free=states.disease_free,
        endemic=states.endemic,
        checks=checks,
        warnings=tuple(notes),
        reproduction_numbers=() if fault else reproduction_numbers(model, found, indices),
        other_disease_free=states.other_disease_free,
        structure=reading_of(model),
        verification=tuple(findings),
        _fault=fault,
    )
