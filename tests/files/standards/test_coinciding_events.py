"""SBML's events where they coincide, against the specification and libroadrunner."""

from pathlib import Path

import libsbml
import numpy as np
import pytest

import hbvjax

CASES = Path(__file__).parent / "cases"


@pytest.mark.parametrize(
    ("name", "variable", "expected"),
    [
        ("time_equals", "I", 100 * np.exp(-1.5) + 50 * np.exp(-0.5)),
        ("rate_of_function", "R", 100 * (1 - np.exp(-1.5))),
        ("trigger_time_values", "y", 1),
        pytest.param("persistent", "y", 5, marks=pytest.mark.long),
        pytest.param("twice_at_start", "y", 1, marks=pytest.mark.long),
    ],
)
def test_the_specifications_answers(name, variable, expected):
    path = hbvjax.simulate(hbvjax.load(CASES / f"{name}.xml"), [3.0])
    assert path.values[variable][0] == pytest.approx(expected)


def with_priorities(priorities):
    def change(model):
        for event, formula in zip(model.getListOfEvents(), priorities, strict=True):
            event.createPriority().setMath(libsbml.parseL3Formula(str(formula)))

    return change


def by_the_specification(events, priorities, state):
    """SBML's queue at one instant, for events of (level of z, target, source, constant, flags)."""
    holds = lambda event: state["z"] < event[0]  # noqa: E731
    value = lambda event: 2 * state[event[2]] + event[3]  # noqa: E731
    was, waiting = [False] * len(events), {}
    while True:
        for place, event in enumerate(events):
            if holds(event) and not was[place]:
                waiting[place] = value(event)
            if not holds(event) and "Persistent" in event[4]:
                waiting.pop(place, None)
            was[place] = holds(event)
        if not waiting:
            return state
        place = max(waiting, key=lambda one: priorities[one])
        saved, event = waiting.pop(place), events[place]
        state[event[1]] = value(event) if "values" in event[4] else saved


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(0, marks=pytest.mark.long),
        *(pytest.param(s, marks=pytest.mark.exhaustive) for s in range(1, 8)),
    ],
)
def test_random_flags_and_priorities(sbml, seed):
    random = np.random.default_rng(seed)
    events = [
        (
            int(random.choice([2, 6, 1000])),
            target,
            "z" if target == "z" else str(random.choice(list("xyz"))),
            place,
            [flag for flag in ("Persistent", "values") if random.random() < 0.5],
        )
        for place, target in enumerate("xyzxy", start=1)
    ]
    priorities = random.permutation(5).tolist()
    stated = [(f"time >= 1 && z < {e[0]}", {e[1]: f"2*{e[2]} + {e[3]}"}, *e[4]) for e in events]
    start = {"x": 1.0, "y": 1.0, "z": 1.0}
    path = sbml({}, start, events=stated, change=with_priorities(priorities))
    found = hbvjax.simulate(hbvjax.load(path), [2.0], outputs=list(start)).values
    expected = by_the_specification(events, priorities, start)
    assert {name: float(row[0]) for name, row in found.items()} == pytest.approx(expected)


@pytest.mark.long
@pytest.mark.warns("not_converted")
def test_a_priority_is_worked_out_anew_after_each_event(sbml, roadrunner):
    events = [
        ("time >= 1", {"x": "10*x + 1", "p": "9"}, "values"),
        ("time >= 1", {"x": "10*x + 2"}, "values"),
        ("time >= 1", {"x": "10*x + 3"}, "values"),
    ]
    path = sbml({}, {"x": 0, "p": 1}, events=events, change=with_priorities([5, 3, "p"]))
    found = hbvjax.simulate(hbvjax.load(path), [2.0], outputs="x").values["x"][0]
    assert found == 132 == roadrunner(path, [0, 2], ["x"])[-1][0]


@pytest.mark.long
@pytest.mark.parametrize(
    ("trigger", "flags", "expected"),
    [
        ("time == 1 || T == time", [], 2),
        pytest.param("time == 1 && x > 1.5", [], 0, marks=pytest.mark.exhaustive),
        pytest.param("time == T - 2", ["InitialValue"], 1, marks=pytest.mark.exhaustive),
        pytest.param("time == T + n", [], 3, marks=pytest.mark.exhaustive),
    ],
)
def test_a_trigger_that_holds_for_an_instant(sbml, trigger, flags, expected):
    values = {"x": 0, "n": 0, "T": 2}
    path = sbml({}, values, rates={"x": "1"}, events=[(trigger, {"n": "n + 1"}, *flags)])
    assert hbvjax.simulate(hbvjax.load(path), [4.5], outputs="n").values["n"][0] == expected


@pytest.mark.long
def test_an_event_from_the_start_goes_out_to_sbml_and_back(typed, tmp_path):
    model = typed("""
        compartments = { X = 3 }
        equations = { X = "-X" }
        events = [{ when = "X > 2", from_start = true, set = { X = 1 } }]
    """)
    hbvjax.convert(model, tmp_path / "out.xml")
    for one in (model, hbvjax.load(tmp_path / "out.xml")):
        assert hbvjax.simulate(one, [0, 1]).values["X"] == pytest.approx([1, np.exp(-1)])


def test_a_constant_that_a_rule_gives_can_be_set_and_fitted(sbml, tmp_path):
    rules = {"gamma": "1/4", "k": "2*gamma"}
    path = sbml({}, {"X": 1, "gamma": None, "k": None}, rules=rules, rates={"X": "-k*X"})
    model = hbvjax.load(path)
    assert model.parameters["gamma"] == 0.25 and "k" not in model.parameters
    for changed in (model.replace(gamma=0.5), model.replace(k=1.0)):
        assert hbvjax.derivative(changed, 0.0, [1.0]) == pytest.approx([-1])
    data = {"t": [1.0, 2, 3], "y": np.exp([-0.71, -1.39, -2.1])}
    fit = hbvjax.fit(hbvjax.FitProblem(model, data, observe={"y": "X"}, free={"k": (0, 2)}), "lm")
    hbvjax.save(fit, tmp_path / "fit")
    assert hbvjax.load(tmp_path / "fit").parameters["k"] == pytest.approx(0.7, abs=0.01)
