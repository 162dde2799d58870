"""A straight line with Gaussian noise, where regression gives every answer in closed form."""

import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from support import Line

import hbvjax
from hbvjax.uncertainty.posterior import diagnosed

T = np.arange(1.0, 13)
Y = 20 + 2 * T + np.random.default_rng(0).normal(0, 1.5, 12)
DESIGN = np.column_stack([np.ones(12), T])
ESTIMATE, (SQUARES,), *_ = np.linalg.lstsq(DESIGN, Y)
COVARIANCE = SQUARES / 10 * np.linalg.inv(DESIGN.T @ DESIGN)
PROBLEM = hbvjax.FitProblem(
    Line(),
    {"t": T, "y": Y},
    observe={"y": "y"},
    free={"a": (0, 50), "b": hbvjax.Free(0.1, 9, log=True)},
)


def t_interval(contrast, level=0.95):
    contrast = np.array(contrast)
    return stats.t.interval(
        level, 10, contrast @ ESTIMATE, np.sqrt(contrast @ COVARIANCE @ contrast)
    )


@pytest.fixture(scope="module")
def fit():
    return hbvjax.fit(PROBLEM, "lm")


@pytest.fixture(scope="module")
def draws(fit):
    return hbvjax.bootstrap(fit, 600)


def test_standard_errors_and_criteria(fit):
    assert list(fit.parameters.values()) == pytest.approx(ESTIMATE, rel=1e-6)
    errors = list(fit.identifiability.standard_errors.values())
    assert errors == pytest.approx(np.sqrt(np.diag(COVARIANCE)), rel=1e-5)
    deviance = -2 * stats.norm.logpdf(Y, DESIGN @ ESTIMATE, np.sqrt(SQUARES / 12)).sum()
    assert (fit.aic, fit.bic) == pytest.approx((deviance + 6, deviance + 3 * np.log(12)))


def test_seeds_run_together_as_they_do_alone(fit):
    together = hbvjax.fit_seeds(PROBLEM, "lm", [0, 1, 2])
    assert [one.seed for one in together] == [0, 1, 2]
    assert together[0].evaluations == fit.evaluations
    assert together[2].parameters == pytest.approx(fit.parameters, rel=1e-6)


def test_profile_intervals_are_students(fit):
    found = hbvjax.profile(fit, ["a", "b", "a + 20*b"])
    for profile, contrast in zip(found.profiles.values(), ([1, 0], [0, 1], [1, 20]), strict=True):
        assert (profile.lower, profile.upper) == pytest.approx(t_interval(contrast), rel=1e-3)
        assert profile.limits == ("data", "data")
    assert "estimated from the residuals" in found.assumption


def test_a_slope_near_zero_costs_a_degree_of_freedom_like_any_other():
    level = Y - (ESTIMATE[1] - 1e-9) * T
    problem = PROBLEM.replace(data={"t": T, "y": level}, free={"a": (0, 50), "b": (-1, 1)})
    fit = hbvjax.fit(problem, "lm")
    found = hbvjax.profile(fit, "b")["b"]
    assert (found.lower, found.upper) == pytest.approx(t_interval([0, 1]) - ESTIMATE[1], rel=2e-3)
    assert fit.identifiability.standard_errors["b"] == pytest.approx(COVARIANCE[1, 1] ** 0.5, 1e-4)


@pytest.mark.warns("autocorrelated", "interval_set_by_bounds", "on_bound")
def test_a_bound_never_gives_a_tight_interval():
    fit = hbvjax.fit(PROBLEM.replace(free={"a": (0, 19), "b": (0, 9)}), "lm")
    assert fit.on_bounds == {"a": "upper"} and fit.identifiability.standard_errors["a"] is None
    assert hbvjax.profile(fit, "a")["a"].limits == ("data", "bounds")


@pytest.mark.exhaustive
@pytest.mark.optimised
# Rounding decides where on the ridge of equal optima the fit stops, which may be at a bound.
@pytest.mark.warns("band_widened", "interval_set_by_bounds", "on_bound", "undetermined")
def test_only_a_product_matters(typed):
    model = typed("""
        compartments = { y = 20 }
        parameters = { p = 1, q = 1 }
        equations = { y = "p*q" }
    """)
    free = {"p": (0.5, 4), "q": (0.1, 10), "y": (0, 50)}
    fit = hbvjax.fit(PROBLEM.replace(model=model, free=free), "lm")
    verdict = fit.identifiability
    assert verdict.undetermined == ("p", "q") and verdict.determined_directions == 2
    assert {"p": 1, "q": 1} in verdict.combinations and "p * q" in verdict.summary
    assert [sorted(direction.values()) for direction in verdict.free_directions] == [[-1, 1]]
    found = hbvjax.profile(fit, ["p", "q"])
    assert found["p"].flat and found["q"].flat and found["p"].rise.max() < 1e-3
    assert (found["p"].lower, found["p"].upper) == pytest.approx((0.5, 4))

    # The slope p*q has Student's interval, and q is that over any p within its bounds.
    result = hbvjax.project(hbvjax.bootstrap(fit, 64), [12, 20], outputs=["q"])
    band = result.bands["baseline"]["q"]
    expected = np.divide(t_interval([0, 1]), (4, 0.5))
    assert (band.lower[1], band.upper[1]) == pytest.approx(expected, rel=0.02)
    assert [note.code for note in result.warnings] == ["band_widened"]

    # The sets that were found for one level must not serve another.
    narrower = hbvjax.project(hbvjax.bootstrap(fit, 64), [12, 20], outputs=["q"], level=0.5)
    upper = narrower.bands["baseline"]["q"].upper[1]
    assert upper == pytest.approx(t_interval([0, 1], 0.5)[1] / 0.5, rel=0.02)


def test_the_bootstrap_has_the_covariance_of_regression(draws):
    np.testing.assert_allclose(np.cov(list(draws.parameters.values())), COVARIANCE, rtol=0.2)


def test_projections_pair_each_draw_with_its_baseline(draws):
    result = hbvjax.project(draws, [12, 20], {"steeper": {"b": "b + 1"}, "flat": {"b": 0}})
    np.testing.assert_allclose(result.changes["steeper"]["y"], [[0, 8]] * 3, atol=1e-8)
    flat, band = result.bands["flat"]["y"], result.bands["baseline"]["y"]
    assert flat.median[1] == pytest.approx(flat.median[0])
    assert (band.lower[1], band.upper[1]) == pytest.approx(t_interval([1, 20]), abs=1)


@pytest.mark.parametrize("level", [-0.5, 95, np.nan])
def test_a_level_that_is_no_share_is_refused(draws, level):
    for ask in (
        lambda: draws.interval("a", level),
        lambda: hbvjax.project(draws, [12, 20], level=level),
        lambda: hbvjax.holdout(PROBLEM, 3, level=level),
    ):
        with pytest.raises(hbvjax.InputError, match="a share from 0 to 1"):
            ask()


@pytest.mark.long
def test_holdout_predicts_from_the_earlier_rows_alone():
    result = hbvjax.holdout(PROBLEM, 3, "lm")
    predicted = DESIGN[9:] @ np.linalg.lstsq(DESIGN[:9], Y[:9])[0]
    np.testing.assert_allclose(result.bands["y"].median, predicted, atol=0.4)
    assert result.rmse == pytest.approx(np.sqrt(np.mean((predicted - Y[9:]) ** 2)), abs=0.4)


@pytest.mark.long
def test_nuts_recovers_a_conjugate_posterior():
    fit = hbvjax.fit(PROBLEM.replace(loss="gaussian", noise=1.5), "lm")
    priors = {"a": lambda a: norm.logpdf(a, 18, 1), "b": lambda b: norm.logpdf(b, 2, 0.5)}
    result = hbvjax.nuts(fit, priors=priors, warmup=300)
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / 1.5**2 + np.diag([1, 4]))
    mean, samples = covariance @ (DESIGN.T @ Y / 1.5**2 + [18, 8]), list(result.parameters.values())
    assert (np.abs(np.mean(samples, 1) - mean) < 0.1 * np.sqrt(np.diag(covariance))).all()
    np.testing.assert_allclose(np.cov(samples), covariance, rtol=0.15)
    assert max(result.r_hat.values()) < 1.01 and min(result.effective_size.values()) > 500
    assert min(result.tail_effective_size.values()) > 500
    assert not result.divergent.any()
    assert result.to_arviz().posterior["a"].shape == (4, 1000)


def test_chains_are_judged_by_r_hat_under_1_01_and_both_effective_sizes(fit):
    import arviz

    def judged(chains):
        result = diagnosed(
            fit, {"a": chains, "r0": np.ones((4, 500))}, np.zeros((4, 500), bool), ""
        )
        return result, [note.code for note in result.warnings]

    random = np.random.default_rng(0)
    chains = random.normal(size=(4, 500))
    assert judged(chains)[1] == []
    shifted, codes = judged(chains + np.c_[[0, 0, 0, 0.4]])
    assert 1.01 < shifted.r_hat["a"] < 1.05 and codes == ["not_converged"]
    for chain in chains:  # each visits its lowest values in two long stays
        order = np.argsort(chain)
        rest = random.permutation(chain[order[26:]])
        low = chain[order[:26]]
        chain[:] = np.concatenate([rest[:100], low[::2], rest[100:350], low[1::2], rest[350:]])
    sticky, codes = judged(chains)
    assert sticky.r_hat["a"] < 1.01 and sticky.effective_size["a"] > 400
    expected = float(arviz.ess(sticky.to_arviz(), method="tail", prob=(0.05, 0.95))["a"])
    assert sticky.tail_effective_size["a"] == pytest.approx(expected, rel=0.05)
    assert expected < 400 and codes == ["not_converged"]


@pytest.mark.parametrize(("spreads", "mixed"), [([1, 1, 1, 1], True), ([1, 1, 8, 8], False)])
def test_chains_that_differ_only_in_spread_have_not_converged(fit, spreads, mixed):
    import arviz

    chains = np.random.default_rng(0).normal(size=(4, 500)) * np.c_[spreads]
    result = diagnosed(fit, {"a": chains}, np.zeros((4, 500), bool), "")
    assert result.r_hat["a"] == pytest.approx(float(arviz.rhat(result.to_arviz())["a"]), rel=1e-6)
    assert [note.code for note in result.warnings] == ([] if mixed else ["not_converged"])
