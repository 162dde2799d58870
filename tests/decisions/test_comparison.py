"""The measures of a comparison, on draws that are made here."""

import itertools

import numpy as np
import pytest
from scipy import optimize, signal, stats

from hbvjax import Economics
from hbvjax.decisions.comparison import Increments, compared
from hbvjax.decisions.frontier import cost_effectiveness
from hbvjax.decisions.lever import least_value
from hbvjax.decisions.monte_carlo import MonteCarlo


def comparison(cost, averted, willingness=(2,)):
    zero = np.zeros_like(cost)
    drawn = Increments(["baseline", "a"], np.array([zero, cost]), np.array([zero, averted]))
    return compared(Economics("1", "1", 0, willingness), drawn, np.ones((2, 1)), MonteCarlo(), {})


def test_the_value_of_information_is_the_normal_loss_integral():
    random = np.random.default_rng(0)
    choice = comparison(random.normal(9, 3, 40000), random.normal(5, 2, 40000))[1].choice
    assert choice.best == ["a"]  # its net benefit has a mean of 1 and a deviation of 5
    expected = 5 * stats.norm.pdf(0.2) - stats.norm.sf(0.2)
    assert abs(choice.evpi[0] - expected) < 4 * choice.evpi_error[0] < 0.06
    assert choice.probability_best["a"][0] == pytest.approx(stats.norm.cdf(0.2), abs=0.01)


def test_the_error_of_the_icer_is_its_spread_over_repeats():
    random = np.random.default_rng(1)
    repeats = [
        comparison(3 * one + random.normal(9, 3, 200), one)[0]["a"]
        for one in random.gamma(4, size=(60, 200))
    ]
    assert np.std([one.icer for one in repeats]) == pytest.approx(repeats[0].icer_error, 0.3)
    assert repeats[0].frontier_icer_error == repeats[0].icer_error


def test_an_effect_within_its_error_has_no_ratio():
    outcomes, decision = comparison(np.ones(100), np.tile([1, -0.99], 50))
    assert outcomes["a"].icer is None is outcomes["a"].frontier_icer
    assert "no effect" in outcomes["a"].verdict and decision.frontier == ["baseline"]


@pytest.mark.parametrize("seed", range(5))
def test_the_frontier_is_what_no_mixture_of_the_others_beats(seed):
    costs, effects = np.random.default_rng(seed).normal(size=(2, 8))
    status, icers = cost_effectiveness(costs, effects)
    for i, own in enumerate(status):
        best = optimize.linprog(costs, [-effects], [-effects[i]], [np.ones(8)], [1]).fun
        assert (own == "frontier") == (best > costs[i] - 1e-9)
        assert (own == "dominated") == ((costs < costs[i]) & (effects > effects[i])).any()
    assert all(0 < a < b for a, b in itertools.pairwise(icers.values()))


def test_a_chains_error_allows_for_its_autocorrelation():
    chain = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=40000))
    assert MonteCarlo(True).of_mean(chain) == pytest.approx(5 / 200, 0.2)


def test_a_lever_is_searched_from_its_first_end_and_need_not_be_monotonic():
    def is_met(value):
        return np.array([0.3 <= value <= 0.7])

    found = [least_value(is_met, ends, 0.9, MonteCarlo()) for ends in ((0, 1), (1, 0), (0.5, 1))]
    assert [one.value for one in found] == pytest.approx([0.3, 0.7, 0.5], abs=1e-5)
    assert found[2].verdict == "met from the first value"
