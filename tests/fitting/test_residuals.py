"""Each check must raise the alarm where its assumption fails, and seldom where it holds."""

import numpy as np
import pytest
from scipy import signal, stats
from support import Line

import hbvjax
from hbvjax.fitting.assessment.residuals import residual_checks, residual_warnings
from hbvjax.fitting.problem import objective_of

T = np.arange(1.0, 61)
MEAN = 20 + 2 * T


def line(y, **options):
    settings = {"observe": {"y": "y"}, "free": {"a": (0, 90), "b": (0, 9)}} | options
    return hbvjax.FitProblem(Line(), {"t": T, "y": y}, **settings)


def correlated(random):
    return MEAN + signal.lfilter([1], [1, -0.7], random.normal(0, 3, 60))


@pytest.mark.parametrize(
    ("loss", "mean", "draw", "code", "least", "most"),
    [
        ("poisson", MEAN, lambda r: r.poisson(MEAN), "overdispersed", 0, 0.03),
        ("poisson", MEAN / 100, lambda r: r.poisson(MEAN / 100), "overdispersed", 0, 0.03),
        (
            "poisson",
            MEAN,
            lambda r: r.negative_binomial(20, 20 / (20 + MEAN)),
            "overdispersed",
            0.97,
            1,
        ),
        ("gaussian", MEAN, lambda r: r.normal(MEAN, 3), "autocorrelated", 0, 0.03),
        ("gaussian", MEAN, correlated, "autocorrelated", 0.97, 1),
    ],
)
def test_how_often_the_alarm_is_raised(loss, mean, draw, code, least, most):
    random, alarms = np.random.default_rng(0), []
    objective = objective_of(line(np.round(mean), loss=loss))
    means = np.ones(objective.is_data.shape)
    means[objective.is_data] = mean
    for _ in range(300):
        objective.observed.values[objective.is_data] = draw(random)
        checks = residual_checks(objective, means, 1.0, np.array([[3.0]]), 0)
        alarms.append(code in [note.code for note in residual_warnings(objective, checks)])
    assert least <= np.mean(alarms) <= most


@pytest.mark.warns("overdispersed")
def test_a_fit_reports_pearsons_statistic_and_draws_it():
    counts = np.random.default_rng(1).negative_binomial(10, 10 / (10 + MEAN))
    fit = hbvjax.fit(line(counts, loss="poisson"), "lm")
    check, fitted = fit.residual_checks["y"], fit.fitted["y"]
    pearson = stats.chisquare(counts, fitted, sum_check=False).statistic
    assert check.dispersion == pytest.approx(pearson / 58)
    assert "Use the negative_binomial loss" in hbvjax.profile(fit, "a").warnings[0]
    drawn = hbvjax.plot.residuals(fit).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, (counts - fitted) / np.sqrt(fitted))
    first_bar = hbvjax.plot.autocorrelation(fit).containers[0][0]
    assert first_bar.get_height() == pytest.approx(check.autocorrelation)


def test_weights_under_a_likelihood_are_pointed_out():
    assert line(MEAN, loss="poisson", weights={"y": 4}).warnings[0].code == "weighted_likelihood"
    assert not line(MEAN, weights={"y": 4}).warnings
