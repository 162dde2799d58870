"""The chapters on R0, the equilibria, sensitivity and bifurcation."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from hbvjax.analysis.equilibria.bifurcation import bifurcation, describe_crossings
from hbvjax.analysis.equilibria.states import FractionalEquilibrium, stable_orders
from hbvjax.analysis.paths import infectious, orbits, sweep
from hbvjax.analysis.sensitivity.local import without_unused
from hbvjax.analysis.sensitivity.sampled import prcc
from hbvjax.analysis.stability.global_stability import global_stability
from hbvjax.analysis.summary import Analysis, named_states
from hbvjax.analysis.threshold.crossings import likely_parameters, main_parameters, nearest_crossing
from hbvjax.analysis.threshold.grid import r0_grid
from hbvjax.analysis.threshold.reproduction import r0
from hbvjax.common.errors import ComputationError, listing
from hbvjax.model.base import with_values
from hbvjax.model.closures import traced_model
from hbvjax.model.model import Model
from hbvjax.model.values import constant_parameters, without_weights
from hbvjax.plot.dynamics import draw_orbits, draw_sweep
from hbvjax.reporting import tables
from hbvjax.reporting.exhibit import HALF, Exhibit
from hbvjax.reporting.exhibits import index_exhibit
from hbvjax.reporting.section import Section
from hbvjax.reporting.study import Study
from hbvjax.structure.kind import Kind, delays_of, kind_of

_MOST_SWEPT, _MOST_DELAYS = 4, 3
_DELAY_RANGE = 4  # times its value
_FAR = 10  # times the value at which R0 = 1, which a range up to there would squeeze from sight


def reproduction(study: Study, section: Section) -> None:
    analysis, section.basis = study.analysis, f"At {study.steady_values}."
    value = analysis.r0 if analysis.r0 is not None else r0(study.steady)  # which says why not
    meaning = (
        "the spectral radius of the next-generation matrix (van den Driessche and Watmough, 2002)"
    )
    if analysis.structure.period is not None:
        meaning = "the threshold of the periodic system (Wang and Zhao, 2008)"
    section.say(
        f"At {study.steady_values}, R0 = {value:.6g}. This is {meaning}. Any formula in this "
        "report was checked against the numerical result, at these values and at random ones."
    )
    fate = "can" if value > 1 else "cannot"
    outcome = "" if np.isclose(value, 1) else f", so a few cases {fate} start an epidemic"
    section.find(f"At {study.steady_values}, R0 = {value:.4g}{outcome}.")
    if len(numbers := analysis.reproduction_numbers) > 1:
        each = "; ".join(f"{one.r0:.4g} for {', '.join(one.infected)}" for one in numbers[:20])
        each += "; and others" * (len(numbers) > 20)
        section.find(f"It is the largest of the numbers of {len(numbers)} infections: {each}.")
    study.add_algebra(section, "exit_rates", "disease_free", "next_generation", "r0")
    section.add(*study.from_analysis("infections"))


def _about_states(analysis: Analysis) -> str:
    verdicts = {True: "locally stable", False: "unstable", None: "of unknown stability"}
    endemic, disease_free = analysis.endemic, analysis.disease_free
    opening = f"The disease-free state is {verdicts[disease_free.stable]}. " if disease_free else ""
    if len(endemic) == 1:
        return f"{opening}One endemic state was found, which is {verdicts[endemic[0].stable]}."
    if "endemic" in analysis.left_out:
        return f"{opening}Endemic states are not given. {analysis.left_out['endemic']}"
    if not endemic:
        return f"{opening}No endemic state was found."
    stable = sum(bool(one.stable) for one in endemic)
    verdict = f"{stable or 'none'} {'are' if stable > 1 else 'is'} locally stable"
    return f"{opening}{len(endemic)} endemic states were found, of which {verdict}."


def _phase_portrait(study: Study, section: Section) -> None:
    is_steady = study.analysis.structure.period is None
    states = list(named_states(study.analysis).values()) if is_steady else []
    found = study.costly("trajectories", partial(orbits, study.steady, states, solver=study.solver))
    caption = (
        f"Phase portrait in {' and '.join(found.names)}, from the initial state and from others "
        "with the same population sizes."
    )
    if len(study.model.compartments) > 2 or not is_steady or kind_of(study.model) is not Kind.ODE:
        caption += " It is a projection, so paths may cross."
    section.add(Exhibit("phase-portrait", caption, None, [partial(draw_orbits, found)]))


def _global_stability(study: Study, section: Section) -> None:
    caption = (
        "Evidence on global stability, not proof. These conditions are sufficient, so one that "
        "fails does not show instability."
    )
    found = study.costly("stability", partial(global_stability, study.steady, seed=study.seed))
    section.add(Exhibit("global-stability", caption, found.to_frame()))


def equilibria(study: Study, section: Section) -> None:
    analysis, section.basis = study.analysis, f"At {study.steady_values}."
    is_steady = analysis.structure.period is None
    if is_steady:
        section.say(f"The numbers are at {study.steady_values}. {_about_states(analysis)}")
        section.find(_about_states(analysis))
        for name, state in named_states(analysis).items():
            if isinstance(state, FractionalEquilibrium) and 0 < (state.critical_order or 0) <= 1:
                section.find(f"The {name} state is stable only at {stable_orders(state)}.")
        study.add_algebra(section, "jacobian", "characteristic", "endemic")
    else:
        section.say(
            f"The numbers are at {study.steady_values}. A periodic model has cycles in place of "
            "equilibria, and the state given is where the disease-free cycle begins."
        )
    spectrum = ("stability", "spectrum") if is_steady else ()
    for one in study.from_analysis(
        "structure", "equilibria", *spectrum, "invasion", "verification"
    ):
        is_too_long = study.groups and one.name in ("equilibria", "spectrum")
        section.add(replace(one, is_printed=False) if is_too_long else one)
    for number, (name, state) in enumerate(named_states(analysis).items() if study.groups else ()):
        table = tables.state_by_group(state.state, study.groups)
        section.add(Exhibit(f"equilibrium-{number}", f"The state \u201c{name}\u201d.", table))
    if is_steady:
        section.attempt(
            "No evidence on global stability", partial(_global_stability, study, section)
        )
    section.attempt("No phase portrait", partial(_phase_portrait, study, section))


def _sweep(study: Study, section: Section) -> None:
    model = study.steady
    name = likely_parameters(model, study.analysis.sensitivity)[0]
    paths = study.costly("trajectories", partial(sweep, model, name, solver=study.solver))
    shown = infectious(model)[:_MOST_SWEPT]
    panels = [partial(draw_sweep, paths, name, one, has_key=one == shown[0]) for one in shown]
    caption = f"{listing(shown)} against time, for {len(paths)} values of {name}."
    section.basis = f"All else is at {study.steady_values}."
    section.add(Exhibit("sweep", caption, None, panels, HALF, 2))


def _global_indices(study: Study, section: Section, unused: Collection[str]) -> None:
    found = study.costly("prcc", partial(prcc, study.steady, seed=study.seed))
    ranges = {name: one for name, one in found.ranges.items() if name not in unused}
    indices = {kind: {name: own[name] for name in ranges} for kind, own in found.indices.items()}
    section.show("prcc", replace(found, ranges=ranges, indices=indices))


def sensitivity(study: Study, section: Section) -> None:
    if study.analysis.r0 is None:
        raise ComputationError("The model has no R0 to take indices of.")
    section.basis = f"At {study.steady_values}."
    section.say(
        f"The local indices are by automatic differentiation, at {study.steady_values}. The global "
        "ones take each parameter as uniform within 25% of its value (an assumed range), on a "
        "Latin hypercube."
    )
    every = without_unused(study.steady, study.analysis.sensitivity)
    indices = {n: every[n] for n in without_weights(study.model, every) if abs(every[n]) > 1e-9}
    sizes = {name: round(abs(index), 9) for name, index in indices.items()}
    ranked = sorted(sizes, key=lambda name: -sizes[name])
    if largest := [name for name in ranked if sizes[name] >= sizes[ranked[:3][-1]]]:
        each = listing(f"{name} ({indices[name]:.3g})" for name in largest)
        section.find(f"The largest sensitivity indices of R0 are those of {each}.")
    if study.analysis.structure.period is None:
        study.add_algebra(section, "sensitivity")
    section.add(index_exhibit(every))
    section.basis = f"Around {study.steady_values}."
    unused = study.analysis.sensitivity.keys() - every.keys()
    section.attempt("No global indices", partial(_global_indices, study, section, unused))
    if indices:
        section.attempt("No trajectories", partial(_sweep, study, section))


def _bounds_in_view(model: Model, name: str) -> tuple[float, float] | None:
    """Return a range around R0 = 1 if the stated value is far above it, and otherwise None."""
    root = nearest_crossing(model, name)
    if root is None or not 0 < _FAR * root < model.parameters[name]:
        return None
    return max(model.parameter_info[name].range[0], 0.0), 3 * root


def _delay_parameters(model: Model) -> list[str]:
    """List the parameters that set a delay's length."""
    delays, numbers = delays_of(model), constant_parameters(model) if delays_of(model) else {}
    lengths = delays.lengths(traced_model(model))
    others = {
        n: traced_model(with_values(model, {n: 1.1 * one + 0.1})) for n, one in numbers.items()
    }
    return [n for n, one in others.items() if (delays.lengths(one) != lengths).any()][:_MOST_DELAYS]


def _along_delay(study: Study, section: Section, name: str) -> None:
    value = float(study.steady.parameters[name])
    bounds = (value / 20, _DELAY_RANGE * value) if value > 0 else None
    result = study.costly("bifurcation", partial(bifurcation, study.steady, name, bounds))
    stays = "" if result.hopf or result.crossings else " No state changes its stability."
    section.say(f"The delay {name} is varied too. {describe_crossings(result)}{stays}")
    if result.hopf:
        section.find(describe_crossings(result))
    section.show(f"delay-{_delay_parameters(study.steady).index(name) + 1}", result)


def bifurcations(study: Study, section: Section) -> None:
    model, analysis = study.steady, study.analysis
    raising, lowering = main_parameters(model, analysis.sensitivity)
    has_r0 = analysis.r0 is not None
    result = study.costly(
        "bifurcation",
        lambda: bifurcation(model, raising, _bounds_in_view(model, raising) if has_r0 else None),
    )
    section.basis = f"All else is at {study.steady_values}."
    section.say(
        f"Here {raising} varies from its value of {float(model.parameters[raising]):.6g}, and all "
        f"else is at {study.steady_values}. {describe_crossings(result)}"
    )
    if result.crossings or result.folds or result.hopf:
        section.find(describe_crossings(result))
    section.show("bifurcation", result)
    if lowering != raising and has_r0:
        contours = partial(r0_grid, model, {raising: None, lowering: None})
        section.attempt(
            "No contours", lambda: section.show("contours", study.costly("bifurcation", contours))
        )
    for name in (name for name in _delay_parameters(model) if name != raising):
        section.attempt(f"No diagram in {name}", partial(_along_delay, study, section, name))
    study.add_algebra(section, "centre_manifold")
