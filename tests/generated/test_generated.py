"""Models that nobody chose. `sweep.py` runs as many as one likes."""

import numpy as np
import pytest

import hbvjax
from generated import formulae, models
from generated.sweep import outcome


@pytest.mark.parametrize(
    "seed",
    [
        23,
        *(pytest.param(s, marks=pytest.mark.long) for s in (4, 49, 267, 1017, 1021, 1036)),
        *(pytest.param(s, marks=pytest.mark.exhaustive) for s in range(24, 44)),
    ],
)
@pytest.mark.warns("in_proportions")
def test_the_analysis_agrees_with_scipy(seed, tmp_path):
    verdict, detail = outcome(seed, tmp_path)
    assert verdict == "right", detail


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [24, 27, 36])
def test_no_formula_disagrees_with_the_numbers(seed, tmp_path):
    derived, wrong = formulae.outcome(seed, tmp_path)
    assert derived.F and wrong == []


def answers(model, names, units={}):
    found = hbvjax.analyse(model)
    states = [found.disease_free, *found.endemic]
    values = [[one.state[name] / units.get(name, 1) for name in names] for one in states]
    return found.r0, np.array(values), [one.stable for one in states]


@pytest.mark.exhaustive
def test_the_way_of_writing_a_model_changes_nothing(typed):
    plan, random = models.blueprint(36), np.random.default_rng(0)
    names, others = list(plan.initial), plan.populations[1]
    r0, states, stable = answers(typed(models.as_file(plan)), names)
    assert r0 > 1 and len(states) > 1

    def same(model, units={}):
        found = answers(model, names, units)
        np.testing.assert_allclose(found[1], states, rtol=1e-7)
        return found[0] == pytest.approx(r0, rel=1e-9) and found[2] == stable

    for_units = models.as_file(models.in_other_units(plan, others, 1e7))
    assert same(typed(for_units), dict.fromkeys(others, 1e7))
    assert same(typed(models.as_file(models.on_another_clock(plan, 1 / 86400))))
    assert same(typed(models.as_file(models.with_a_counter(plan, random))))
    assert same(typed(models.as_file(models.shuffled(plan, random))))
    assert same(typed(models.as_file(plan, equations=True)))
    assert same(models.as_class(plan))
