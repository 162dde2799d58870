"""The threshold analysis in one call."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import jax
import numpy as np

from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import held_time
from hbvjax.model.dynamics import has_noise, noise_left_out
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import by_entry
from hbvjax.model.values import initial_numbers
from hbvjax.runtime.eager import eager
from hbvjax.structure.kind import Kind, delays_of, kind_of, only_for_odes

from . import verification
from .checks import Check, Checks, Finding, checks_around, prepare_checks
from .equilibria.problem import EquilibriumProblem, equilibrium_problem
from .equilibria.search import Roots, find_roots, prepare_roots
from .equilibria.states import (
    Equilibrium,
    describe_equilibrium,
    instability_of,
    linearised,
    start_of_cycle,
)
from .held import held_notice
from .memory.cautions import stability_notices
from .sections import OF_ANALYSIS, Sections
from .sensitivity.local import undefined_indices
from .stochastic.extinction import branching, checked_branching, require_branching
from .stochastic.growth import growth_at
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

_NO_CHECKS = Checks((), (), (), None, {})


@dataclass(frozen=True)
class Analysis(Tabular):
    """R0, the equilibria and the checks.

    What a model does not have is None or empty, and a warning says why. `other_disease_free` has
    the further isolated states without infection, such as extinction. `verification` has the checks
    on these answers, and `checks` those on the model.

    `extinction` is the probability that infection dies out by chance, in a model of counts. A model
    with noise has a `growth_exponent` instead, with its standard error.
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
    left_out: dict[str, str] = field(default_factory=dict)
    _kind: Kind = field(default=Kind.ODE, repr=False)
    extinction: float | None = None
    growth_exponent: float | None = None
    growth_exponent_error: float | None = None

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


def kind_analysed(analysis: Analysis) -> Kind:
    return analysis._kind


def is_trustworthy(analysis: Analysis) -> bool:
    """Whether no answer failed its check, and none is missing through a faulty model."""
    failed = any(finding.passed is False for finding in analysis.verification)
    return not failed and not analysis._fault.is_a_mistake


def _prepare_steady_states(model: Model, sections: Sections) -> None:
    """Start compiling their programs, which depend on shapes and not on the disease-free state."""
    problem = equilibrium_problem(model, None)
    if sections.wants("endemic"):
        prepare_roots(problem)
    linearised.prepare(problem.system, problem.reference)
    if sections.wants("verification"):
        verification.prepare_verification(problem)


def _steady_states(
    problem: EquilibriumProblem, found: Threshold, sections: Sections
) -> tuple[_States, list[Notice]]:
    roots = sections.run("endemic", lambda: find_roots(problem)) or Roots([], [], [])
    fault = Fault(int(found.fault))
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
        require_r0(problem.system.model, found)
    return states, roots.warnings


def _verified(
    model: Model, problem: EquilibriumProblem | None, found: Threshold, states: _States
) -> Iterator[Finding]:
    """Check the answers one by one. A periodic model has no `problem` of equilibria."""
    if problem is None:
        yield verification.seed_agrees(system_of(model, np), found)
        return
    yield verification.are_equilibria(problem, named_states(states))
    if reason := only_for_odes(model, "Verification by integration"):
        yield Finding(Check.ATTRACTS, None, reason)
        return
    if states.disease_free and model.disease_free() is None:
        yield verification.disease_free_is_reached(problem)
    if not found.fault:
        yield verification.seed_agrees(problem.system, found)
    for number, state in enumerate(states.endemic, start=1):
        if state.stable and len(state.eigenvalues):
            yield verification.attracts(problem, f"endemic {number}", state)


def _remarks(model: Model, states: _States) -> list[Notice]:
    named, notes = named_states(states), []
    if any(state.proportions for state in named.values()):
        text = (
            "The population grows or shrinks without limit, so the analysis is of its proportions."
        )
        notes.append(Notice(Code.IN_PROPORTIONS, text))
    main = named_states(_States(states.disease_free, states.endemic))
    undecided = [name for name, state in main.items() if state.stable is None]
    if crowded := [name for name in undecided if len(main[name].eigenvalues)]:
        text = (
            "A delay is too long against the fastest rates to find every root at: "
            f"{listing(crowded)}. None that was found is unstable, but there is no verdict."
        )
        notes.append(Notice(Code.SEARCH_INCOMPLETE, text))
    if rough := [name for name in undecided if name not in crowded]:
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


def _memory_remarks(problem: EquilibriumProblem, found: Threshold, states: _States) -> list[Notice]:
    system, free = problem.system, states.disease_free
    notes = stability_notices(system, (one.eigenvalues for one in named_states(states).values()))
    if delays_of(system.model) and found.r0 < 1 and free and instability_of(free).roots:
        text = (
            "R0 is below 1, and yet the disease-free state is unstable: a delayed loss makes it "
            "oscillate. R0 then says only that there is no steady growth."
        )
        notes.append(Notice(Code.CHECK_FAILED, text))
    return notes


def _is_branching(model: Model) -> bool:
    try:
        require_branching(model)
    except InputError:  # most models are not meant as jump processes, so nothing is said
        return False
    return True


def _chance(model: Model, found: Threshold) -> tuple[dict[str, float], list[Notice]]:
    """Find the growth exponent or the probability of extinction, as fields of an Analysis."""
    try:
        if has_noise(model):
            one = growth_at(model, found)
            fields = {"growth_exponent": one.value, "growth_exponent_error": one.error}
            return fields, list(one.warnings)
        return {"extinction": float(checked_branching(model, found).probability)}, []
    except (InputError, ComputationError) as error:
        left_out = Notice(Code.SECTION_LEFT_OUT, f"No probability of extinction is given. {error}")
        return {}, noise_left_out(model, "This analysis", str(error)) or [left_out]


@eager("Use r0, sensitivity, disease_free or equilibrium there")
def analyse(
    model: Model,
    *,
    skip: Iterable[str] = (),
    only: Iterable[str] | None = None,
    seconds: float | None = None,
) -> Analysis:
    """Find R0 and its indices, the equilibria and their stability, and check them all.

    Where there is no R0, as with imported cases, the equilibria are still given.

    Args:
        model: A model that does not change in time, or that has a `period`.
        skip: Costly sections to leave out: "endemic", "infections" (the indices of each separate
            one), "checks", "verification" or "chance". R0, its indices and the disease-free state
            remain.
        only: The sections to keep, in place of all.
        seconds: The time limit of each section, without compilation. By default 30.

    Returns:
        `r0`, `sensitivity`, `reproduction_numbers` for each separate infection, `disease_free`,
        `endemic`, the `structure` that was read, `checks` and `verification`; and `extinction` or
        `growth_exponent`. `left_out` has the reason for each section that is missing or unfinished.
    """
    return analyse_sections(model, Sections(OF_ANALYSIS, skip, only, seconds))


def analyse_sections(model: Model, sections: Sections) -> Analysis:
    is_preparing, is_branching = prepare_indices(model), _is_branching(model)
    if is_preparing:
        if not is_periodic(model):
            _prepare_steady_states(model, sections)
        if sections.wants("checks"):
            prepare_checks(model)
        if is_branching and sections.wants("chance"):
            branching.prepare(model, initial_numbers(model), np.float64(1))
    # One compiled function gives R0, the indices and the disease-free state.
    found, all_indices = jax.device_get(threshold_with_indices(model))
    fault = Fault(int(found.fault))
    problem = None if is_periodic(model) else equilibrium_problem(model, found)
    if problem is None:
        require_r0(model, found)
        states, notes = _States(start_of_cycle(model, found)), list[Notice]()
    else:
        states, notes = _steady_states(problem, found, sections)
    findings: list[Finding] = []  # those that are made before any time limit are kept
    sections.run("verification", lambda: findings.extend(_verified(model, problem, found, states)))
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
    centre = np.asarray(found.state) if states.disease_free else None
    checks = sections.run("checks", lambda: checks_around(model, centre)) or _NO_CHECKS
    numbers = () if fault else reproduction_numbers(model, found, indices, sections)
    chance, on_chance = dict[str, float](), list[Notice]()
    if not fault and (is_branching or has_noise(model)):
        chance, on_chance = sections.run("chance", lambda: _chance(model, found)) or ({}, [])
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
        *(_memory_remarks(problem, found, states) if problem else ()),
        *on_chance,
        *sections.warnings,
    ]
    warn(notes)
    return Analysis(
        r0=None if fault else float(found.r0),
        sensitivity=indices,
        disease_free=states.disease_free,
        endemic=states.endemic,
        checks=checks,
        warnings=tuple(notes),
        reproduction_numbers=numbers,
        other_disease_free=states.other_disease_free,
        structure=structure_summary(model),
        verification=tuple(findings),
        _fault=fault,
        _kind=kind_of(model),
        left_out={n: why for n, why in sections.left_out.items() if n in OF_ANALYSIS},
        **chance,
    )
