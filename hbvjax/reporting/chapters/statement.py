"""The chapters that state the model: its diagram, equations, values and checks."""

import contextlib
from collections.abc import Iterator
from functools import partial

from hbvjax.analysis.checks import Check, check_model, findings_table
from hbvjax.analysis.period import period_of
from hbvjax.analysis.threshold.reproduction import r0
from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.common.notices import warn
from hbvjax.common.results import frame
from hbvjax.expressions.printing.latex import Display, piece
from hbvjax.expressions.printing.prose import Math
from hbvjax.model.dynamics import has_noise, noise_formulae
from hbvjax.model.events import Events
from hbvjax.model.groups import as_shown, grouped_parameters
from hbvjax.model.memory.fractional import Derivative, derivative_of
from hbvjax.model.parameters.series import Series
from hbvjax.plot.diagram.arrows import ArrowKind
from hbvjax.plot.diagram.composition import omits_delays, scene_of
from hbvjax.plot.diagram.drawing import draw_scene, size_of
from hbvjax.plot.diagram.tikz import tikz_of
from hbvjax.plot.dynamics import draw_series
from hbvjax.reporting import tables
from hbvjax.reporting.exhibit import HALF, Exhibit
from hbvjax.reporting.exhibits import orders_exhibit, trajectory_exhibit
from hbvjax.reporting.section import Equations, Passage, Section, Verbatim
from hbvjax.reporting.study import Study
from hbvjax.solve.fractional.cautions import fractional_notices
from hbvjax.solve.simulate import simulate
from hbvjax.structure.as_symbols import in_symbols
from hbvjax.structure.delays import history_formulae
from hbvjax.structure.kind import delays_of

_MOST_TYPESET = 150
_MOST_COLUMNS = 16


def diagram(study: Study, section: Section) -> None:
    scene = scene_of(study.model)
    kinds = {line.kind for line in scene.lines}
    sentences = {
        "The flows of the model. An arrow that leaves a class has its rate per head.": True,
        "One that enters from outside has its whole rate.": any(
            not one.source for one in scene.lines
        ),
        "Infected classes and new infections are orange.": ArrowKind.INFECTION in kinds,
        "A dashed arrow is an event, and has the share that it moves.": ArrowKind.EVENT in kinds,
        "Nothing passes between the dotted frames.": bool(scene.frames),
    }
    if omits_delays(study.model):
        sentences["The rates are shown as at an equilibrium, without their delays."] = True
    elif delays_of(study.model):
        sentences["An arrow whose rate is all delayed has its whole rate."] = True
    sentences["The diagram is that of one group, with ageing among its outer arrows."] = bool(
        study.groups
    )
    caption = " ".join(sentence for sentence, applies in sentences.items() if applies)
    draw = partial(draw_scene, scene)
    section.add(Exhibit("diagram", caption, None, [draw], size_of(scene), tikz=tikz_of(scene)))


def _in_group(study: Study, name: str) -> str:
    return study.formula(name) if name in study.groups.stems else study.names[name]


def _events(study: Study, section: Section) -> None:
    events = Events(study.model)
    table = events.timetable()
    for index, event in enumerate(events.all):
        if event.when is None:
            when = [tables.times_in_words(events, table, index)]
        else:
            when = ["each time that ", study.formula(event.when)]
            when += [", also at the start"] * event.from_start
        name = f"The event \u201c{event.name}\u201d" if event.name else f"Event {index + 1}"
        section.say(Verbatim(name), " happens ", *when, ". The values just after it are")
        changes = [
            Display(
                piece(f"{{{_in_group(study, name)}}}^{{+}}"),
                [piece(study.formula(event.set[study.groups.members(name)[0]]))],
            )
            for name in study.groups.collapsed(event.set)
        ]
        section.blocks.append(Equations(changes))


def _history(study: Study, section: Section) -> None:
    if not delays_of(study.model):
        return
    if not (stated := history_formulae(study.model)):
        section.say("Before the start, every compartment has its initial value.")
        return
    section.say("Before the start, each compartment has its initial value, except that")
    displays = [
        Display(piece(f"{_in_group(study, name)}(t)"), [piece(study.formula(given))])
        for name, given in stated.items()
    ]
    section.blocks.append(Equations(displays))


def _orders(study: Study, section: Section) -> None:
    if (kind := derivative_of(study.model)) is None:
        return
    normalised = "" if kind is Derivative.CAPUTO else ", normalised by 1"
    section.say(f"These are {kind.title()} derivatives{normalised}, from the start of the model.")
    warn(fractional_notices(study.model))


def _noise(study: Study, section: Section) -> None:
    if not has_noise(study.model):
        return
    elsewhere = "Only the sections on chance and on a stochastic fit take the noise into account."
    if not (motions := noise_formulae(study.model)):
        section.say(f"It also has noise, in Ito's sense, which is written in Python. {elsewhere}")
        return
    section.say("It also has noise, in Ito's sense. With independent Brownian motions, it adds")
    terms: dict[str, list[str]] = {}
    for number, motion in enumerate(motions, start=1):
        for name, given in motion.items():
            term = rf"\left({study.formula(given)}\right)\,\mathrm{{d}}W_{{{number}}}"
            terms.setdefault(name, []).append(term)
    displays = [
        Display(
            piece(rf"\mathrm{{d}}{_in_group(study, name)}"), [piece(" + ".join([r"\cdots", *own]))]
        )
        for name, own in terms.items()
    ]
    section.blocks.append(Equations(displays))
    section.say(elsewhere)


def equations(study: Study, section: Section) -> None:
    model, labels = as_shown(study.model), study.groups.labels
    if len(model.compartments) > _MOST_TYPESET:
        raise InputError(f"Equations are typeset for up to {_MOST_TYPESET} compartments.")
    displays = in_symbols(model).displays()
    unit = f"Time is in {model.time_unit.removesuffix('s')}s. " if model.time_unit else ""
    infected = listing(model.infected, len(model.infected))
    which = "classes are" if len(model.infected) > 1 else "class is"
    section.say(
        Verbatim(unit), f"The infected {which} {infected}. " if infected else "", "The model is"
    )
    section.blocks.append(Passage("equations", "", [Equations(displays)]))
    if labels:
        section.say(
            "for each group ",
            Math("i"),
            Verbatim(f" among {listing(labels, 40)}."),
            " Sums are over the groups, and an equality in brackets is 1 where it holds. ",
            "Any ageing ends in the last group, and none leads into the first.",
        )
    _events(study, section)
    _history(study, section)
    _orders(study, section)
    _noise(study, section)
    if (period := period_of(study.model)) is not None:
        section.say(f"The model repeats with a period of {float(period):.6g}.")


def _values_by_group(study: Study) -> Iterator[Exhibit]:
    arrays = {name: one.values for name, one in grouped_parameters(study.model).items()}
    labels = study.groups.labels
    if vectors := {name: values for name, values in arrays.items() if values.ndim == 1}:
        yield Exhibit("by-group", "The parameters by group.", tables.by_group(vectors, labels))
    matrices = [name for name in arrays if name not in vectors]
    for number, name in enumerate(matrices, start=1):
        table = tables.by_group(dict(zip(labels, arrays[name].T, strict=True)), labels)
        is_small = len(labels) <= _MOST_COLUMNS
        yield Exhibit(f"matrix-{number}", f"The matrix {name}.", table, is_printed=is_small)


def parameters(study: Study, section: Section) -> None:
    model = study.model
    estimated = study.fit().parameters if study.is_at_estimates else {}
    section.say(f"These are {study.values}. Each caption below says which values it uses.")
    initial = [(name, float(value)) for name, value in model.initial_state.items()]
    states = frame(initial, columns=["compartment", "initial value"])
    if study.groups:
        states = tables.state_by_group(dict(initial), study.groups)
    caption = f"The parameters, at {study.values}."
    section.add(
        Exhibit("parameters", caption, tables.parameter_table(model, estimated)),
        Exhibit("initial", f"The initial state, at time {model.span[0]:g}.", states),
    )
    section.add(*_values_by_group(study))
    if len(events := tables.event_table(model)):
        section.add(Exhibit("events", "Events, and what each sets.", events, is_printed=False))
    if varying := [name for name, one in model.parameters.items() if isinstance(one, Series)]:
        panels = [partial(draw_series, model, name) for name in varying]
        section.add(Exhibit("series", "The parameters that vary in time.", None, panels, HALF, 2))
    section.basis = f"At {study.values}."

    def solution() -> None:
        path = simulate(model, solver=study.solver)
        section.show("simulation", [trajectory_exhibit(path, model.compartments)])

    section.attempt("No simulation", solution)
    if derivative_of(model):
        at_orders = partial(orders_exhibit, model, None, study.solver)
        section.attempt("No figure of the orders", lambda: section.add(at_orders()))


def checks(study: Study, section: Section) -> None:
    section.basis = f"At {study.steady_values}."
    found = study.costly("checks", partial(check_model, study.steady)).findings
    # Which flows count as new infections is the modeller's choice, and so no failure.
    uncounted = [one for one in found if one.check is Check.UNCOUNTED_INFECTION and not one.passed]
    tested = [one for one in found if one not in uncounted]
    section.add(Exhibit("checks", "Checks of the model.", findings_table(tested)))
    if failed := [str(one.check) for one in tested if one.passed is False]:
        section.find(f"The model fails {len(failed)} of its checks: {listing(failed)}.")
    with contextlib.suppress(InputError, ComputationError):
        for one in uncounted:
            r0(study.steady)  # where there is none, it leaves nothing out
            section.say(one.message)
            section.find(one.message)
