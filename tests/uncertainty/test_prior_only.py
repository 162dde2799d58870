"""A parameter that only its prior determines has the prior's interval. The data are synthetic."""

import numpy as np
import pytest
from scipy import stats
from support import case

import hbvjax
from hbvjax import Free

pytestmark = pytest.mark.warns("from_prior", "undetermined", "on_bound", "autocorrelated")


def cut_off(distribution, lower, upper):
    low, high = distribution.cdf([lower, upper])
    return distribution.ppf(low + (high - low) * np.array([0.5, 0.025, 0.975]))


@pytest.mark.parametrize(
    "cost, distribution, loss",
    [
        (Free(1, 5000, prior="gamma(3, 0.015)"), stats.gamma(3, scale=1 / 0.015), "poisson"),
        pytest.param(
            Free(10, 1e9, prior="gamma(1, 0.01)"), stats.expon(scale=100), "gaussian",
            marks=pytest.mark.long,
        ),
        pytest.param(
            Free(0, 500, prior="normal(-50, 100)"), stats.norm(-50, 100), "poisson",
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            Free(1, 1e4, log=True, prior="lognormal(80, 1.2)"), stats.lognorm(1.2, scale=80),
            "lognormal", marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            Free(1, 100, log=True, prior="uniform(1, 100)"), stats.uniform(1, 99), "poisson",
            marks=pytest.mark.exhaustive,
        ),
    ],
)  # fmt: skip
def test_the_bootstrap_and_a_projection_give_the_interval_of_the_prior(cost, distribution, loss):
    problem = case("prior_only").fit_problem()
    problem = problem.replace(free={"gamma": (0.01, 2), "cost": cost}, loss=loss)
    draws = hbvjax.bootstrap(hbvjax.fit(problem, "lm"))
    expected = cut_off(distribution, cost.lower, cost.upper)
    assert draws.interval("cost") == pytest.approx(expected[1:], rel=0.01)
    band = hbvjax.project(draws, [8, 10], outputs=["cost"]).bands["baseline"]["cost"]
    assert np.array(band)[:, -1] == pytest.approx(expected, rel=0.01)
    assert "undetermined" not in [note.code for note in draws.warnings]


@pytest.mark.long
@pytest.mark.warns("band_widened")
def test_it_keeps_that_interval_beside_a_parameter_that_nothing_determines():
    problem = case("prior_only").fit_problem()
    model = problem.model
    free = problem.free | {"I": (50, 200), "gamma": (0.1, 0.15)}  # gamma ends on its bound
    draws = hbvjax.bootstrap(hbvjax.fit(problem.replace(model=model, free=free), "lm"))
    band = hbvjax.project(draws, [8, 10], outputs=["cost"]).bands["baseline"]["cost"]
    expected = cut_off(stats.gamma(3, scale=1 / 0.015), 1, 5000)
    assert np.array(band)[:, -1] == pytest.approx(expected, rel=0.01)
    assert draws.interval("gamma") == (0.1, 0.15)


def test_a_uniform_prior_needs_its_ends_in_order_and_bounds_within_them():
    problem = case("prior_only").fit_problem()
    with pytest.raises(hbvjax.InputError, match="lower end comes first"):
        problem.replace(free={"cost": Free(1, 5, prior="uniform(5, 1)")})
    with pytest.raises(hbvjax.InputError, match="allows only 2 to 5"):
        problem.replace(free={"cost": Free(1, 5, prior="uniform(2, 5)")})
