"""The threshold analysis in one call."""

import math
from dataclasses import dataclass, field

import jax
import numpy as np

from hbvjax.common.errors import ComputationError, listing
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import held_time
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import by_entry
from hbvjax.runtime.eager import eager

from . import verification
from .checks import Check, Checks, Finding, checks_around, prepare_checks
from .equilibria.problem import equilibrium_problem
from .equilibria.search import find_roots, prepare_roots
from .equilibria.states import Equilibrium, describe_equilibrium, linearised, start_of_cycle
from .held import held_notice
from .sensitivity.local import undefined_indices
from .structure_summary import StructureSummary, structure_summary, structure_warnings
from .system import is_periodic, system_of
from .threshold.faults import Fault
from .threshold.infections import ReproductionNumber, reproduction_numbers
from .threshold.production import production_warnings
from .threshold.reproduction import (
    Threshold,
    prepare_indices,
    require_r0,
    threshold_with_indices,
    why_no_r0,
)


@dataclass(frozen=True)
class Analysis(Tabular):
    """R0, the equilibria and the checks.

    What a model does not have is None or empty, and a warning says why. `other_disease_free` has
    the further isolated states without infection, such as extinction. `verification` has the checks
    on these answers, and `checks` those on the model.
    """

    r0: float | None
    sensitivity: dict[str, float]
    disease_free: Equilibrium | None
    endemic: tuple[Equilibrium, ...]
    checks: Checks
    warnings: tuple[Notice, ...]
    reproduction_numbers: tuple[ReproductionNumber, ...]
    other_disease_free: tuple[Equilibrium, ...]
    structure: StructureSummary
    verification: tuple[Finding, ...]
    _fault: Fault = field(repr=False)

    def to_frame(self) -> Frame:
        """Return the equilibria side by side."""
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
    """Whether no answer failed its check, and none is missing through a faulty model."""
    failed = any(finding.passed is False for finding in analysis.verification)
    return not failed and not analysis._fault.is_a_mistake


def _prepare_steady_states(model: Model) -> None:
    """Start compiling their programs, which depend on shapes and not on the disease-free state."""
    problem = equilibrium_problem(model, None)
    prepare_roots(problem)
    linearised.prepare(problem.system, problem.reference)
    verification.prepare_verification(problem)


def _steady_states(model: Model, found: Threshold) -> tuple[_States, list[Finding], list[Notice]]:
    problem, fault = equilibrium_problem(model, found), Fault(int(found.fault))
    roots = find_roots(problem)
    has_disease_free, coupled = fault.has_disease_free_state, problem.structure.is_coupled
    others = [
        root.state
        for root in roots.uninfected
        if not (
            has_disease_free and np.allclose(root.state[coupled], found.state[coupled], 1e-4, 0)
        )
    ]
    states = _States(
        describe_equilibrium(problem, np.asarray(found.state)) if has_disease_free else None,
        tuple(describe_equilibrium(problem, root.state) for root in roots.endemic),
        tuple(describe_equilibrium(problem, y) for y in others),
    )
    if not (states.disease_free or states.endemic) or fault is Fault.NO_WAY_OUT:
        require_r0(model, found)
    findings = [verification.are_equilibria(problem, named_states(states))]
    if has_disease_free and model.disease_free() is None:
        findings.append(verification.disease_free_is_reached(problem))
    if not fault:
        findings.append(verification.seed_agrees(problem.system, found))
    findings += [
        verification.attracts(problem, f"endemic {i}", state)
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
        notes.append(held_notice(model))
    if is_periodic(model):
        text = (
            "The rates repeat, so R0 is that of the periodic system (Wang and Zhao, 2008). The "
            "disease-free state is where its cycle begins, and endemic cycles are not sought."
        )
        notes.append(Notice(Code.PERIODIC, text))
    return notes


@eager("Use r0, sensitivity, disease_free or equilibrium there")
def analyse(model: Model) -> Analysis:
    """Find R0 and its indices, the equilibria and their stability, and check them all.

    Where there is no R0, as with imported cases, the equilibria are still given.

    Args:
        model: A model that does not change in time, or that has a `period`.

    Returns:
        `r0`, `sensitivity`, `reproduction_numbers` for each separate infection, `disease_free`,
        `endemic`, the `structure` that was read, `checks` and `verification`.
    """
    if prepare_indices(model):
        if not is_periodic(model):
            _prepare_steady_states(model)
        prepare_checks(model)
    # One compiled function gives R0, the indices and the disease-free state.
    found, all_indices = jax.device_get(threshold_with_indices(model))
    fault = Fault(int(found.fault))
    if is_periodic(model):
        require_r0(model, found)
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
            {
                name: float(all_indices[name]) + 0.0
                for name in model.parameters
                if name in all_indices
            }
        )
    )
    checks = checks_around(model, np.asarray(found.state) if states.disease_free else None)
    if fault:
        notes.insert(0, Notice(Code.NO_R0, why_no_r0(model, found)))
    failed = [one for one in (*findings, *checks.findings) if one.passed is False]
    if fault is Fault.IMPORTED:  # with no R0, nothing is left out of it
        failed = [one for one in failed if one.check is not Check.UNCOUNTED_INFECTION]
    notes += [Notice(Code.CHECK_FAILED, one.message) for one in failed]
    notes += [
        *structure_warnings(model),
        *production_warnings(model, found),
        *undefined_indices(indices, "R0"),
        *_remarks(model, states),
    ]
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
        structure=structure_summary(model),
        verification=tuple(findings),
        _fault=fault,
    )
