import numpy as np
import pytest
from support import REFERENCE, ROOT, numbers

import hbvjax

each_model = pytest.mark.parametrize("name", list(REFERENCE))


def draw(model, random, count):
    """Each parameter from a third to three times its value, and transmission far more widely."""
    sets = {}
    for name, value in model.parameters.items():
        spread = 3 if name.startswith(("beta", "alpha", "lam1")) else 0.5
        values = value * 10 ** random.uniform(-spread, spread, count)
        sets[name] = np.minimum(values, model.parameter_info[name].range[1])
    return sets


@each_model
@pytest.mark.warns("check_failed", "in_proportions", "negative_compartment")
def test_matches_the_reference(name):
    model, expected = hbvjax.load(name), REFERENCE[name]
    assert model.parameters == expected["parameters"]
    assert model.initial_state == pytest.approx(expected["initial_state"])
    assert all(info.meaning and info.source for info in model.parameter_info.values())
    final = hbvjax.simulate(model, expected["span"], outputs=model.compartments).values
    assert numbers(final) == pytest.approx(expected["final_state"], rel=1e-6)

    found = hbvjax.analyse(model)
    assert found.r0 == pytest.approx(expected["r0"], rel=1e-6)
    assert found.sensitivity == pytest.approx(expected["sensitivity"], abs=1e-6)
    assert found.disease_free.state == pytest.approx(expected["disease_free"], rel=1e-6)
    assert found.disease_free.proportions == (name == "kiemtore2024")
    endemic = [expected["endemic"]] if isinstance(expected.get("endemic"), dict) else []
    assert [one.state for one in found.endemic] == [pytest.approx(e, rel=1e-6) for e in endemic]
    for state in (found.disease_free, *found.endemic):
        assert state.routh_hurwitz.satisfied == state.stable


@each_model
def test_typed_as_a_file_it_is_the_same_model(name):
    built, typed = (
        hbvjax.load(name),
        hbvjax.load(ROOT / "tests" / "models" / "typed" / f"{name}.toml"),
    )
    random = np.random.default_rng(0)
    values = {key: random.uniform(0.1, 0.9) for key in built.parameters}
    y = random.uniform(1, 2, len(built.compartments))
    rates = [hbvjax.derivative(model.replace(**values), 0, y) for model in (typed, built)]
    np.testing.assert_allclose(*rates, rtol=1e-11)
    assert hbvjax.r0(typed) == pytest.approx(REFERENCE[name]["r0"], rel=1e-6)


@pytest.mark.parametrize("name", [name for name in REFERENCE if "normalised" not in name])
@pytest.mark.exhaustive
@pytest.mark.warns("check_failed", "in_proportions")
def test_the_disease_free_state_is_stable_exactly_when_r0_is_below_one(name):
    model, sides = hbvjax.load(name), []
    sets = draw(model, np.random.default_rng(1), 40)
    for i in range(40):
        found = hbvjax.analyse(model.replace(**{key: values[i] for key, values in sets.items()}))
        assert found.disease_free.stable == (found.r0 < 1)
        sides.append(found.r0 < 1)
    assert any(sides) and not all(sides)


def test_otoo_has_an_endemic_state_at_high_transmission():
    found = hbvjax.analyse(hbvjax.load("otoo2021").replace(beta1=10))
    expected = REFERENCE["otoo2021"]["with_beta1_10"]
    assert found.r0 == pytest.approx(expected["r0"], rel=1e-6)
    assert found.endemic[0].state == pytest.approx(expected["endemic"], rel=1e-6)


def test_peters_table_1():
    printed = {"pi": 1, "beta": 0.8873, "alpha": 0.1127, "p": 0.0902, "theta": -0.0827}
    printed |= {"gamma": -0.1972, "delta": -0.5127, "mu": -1.2074}
    indices = hbvjax.sensitivity(hbvjax.load("peter2020"))
    assert {name: round(float(indices[name]), 4) for name in printed} == printed


def test_the_papers_estimate_drives_s1_negative():
    with pytest.warns(hbvjax.ModelWarning, match="S1 turns negative at t = 2013.5"):
        hbvjax.simulate(hbvjax.load("kiemtore2024"), [1997, 2020])


def test_the_reconstructed_series_and_its_problem():
    problem = hbvjax.load("kiemtore2024").fit_problem()
    series = problem.data.values["infected"]
    assert list(series[[0, 9, 17, 23]]) == [1_361_156, 1_683_167, 1_977_417, 2_345_767]
    bounds = {name: [box.lower, box.upper] for name, box in problem.free.items()}
    assert bounds == REFERENCE["kiemtore2024"]["bounds"]
    assert np.sqrt(problem.loss() / 24) == pytest.approx(158_506, abs=1)


@pytest.mark.parametrize(
    ("name", "failed"),
    [
        ("kiemtore2024", {"positivity"}),
        ("kiemtore2024-normalised", {"positivity", "uncounted infection"}),
        ("peter2020", set()),
    ],
)
@pytest.mark.warns("check_failed", "in_proportions")
def test_model_checks_find_the_papers_faults(name, failed):
    checks = hbvjax.analyse(hbvjax.load(name)).checks
    assert {one.check for one in checks.findings if not one.passed} == failed
    assert checks.bound == (pytest.approx(100 / 0.018) if name == "peter2020" else None)
