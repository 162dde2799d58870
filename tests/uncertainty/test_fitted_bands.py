import numpy as np
import pytest
import scipy.stats
from support import Line

import hbvjax
from hbvjax.fitting.search.single_solves import ONLY
from hbvjax.fitting.settings.losses import LOSSES, Observed
from hbvjax.uncertainty.fitted_bands import curve_bands, noise_band


@pytest.mark.parametrize(
    "name", ["squares", "lognormal", "poisson", "negative_binomial", "binomial"]
)
def test_quantiles_are_those_of_the_noise_that_is_drawn(name):
    mean, noise = np.full(40_000, 400.0), np.array([0.3 if name == "lognormal" else 20.0])
    data = Observed(
        mean, np.full(mean.shape, 4.0), np.full(mean.shape, 900.0), np.full(mean.shape, 0.5)
    )
    drawn = LOSSES[name].draw(np.random.default_rng(0), mean, data, noise)
    found = LOSSES[name].quantile(np.array([[0.025], [0.975]]), mean, data, noise)[:, 0]
    assert found == pytest.approx(np.quantile(drawn, [0.025, 0.975]), abs=0.1 * drawn.std())


@pytest.mark.exhaustive
def test_the_bands_of_a_straight_line_are_those_of_regression():
    t = np.arange(1.0, 21)
    y = 5 + 2 * t + np.random.default_rng(0).normal(size=20)
    free = {"a": (0, 50), "b": (0, 9)}
    fit = hbvjax.fit(
        hbvjax.FitProblem(Line(), {"t": t, "y": y}, observe={"y": "y"}, free=free), "lm"
    )
    design = np.column_stack([np.ones(20), t])
    sigma = np.sqrt(np.linalg.lstsq(design, y)[1][0] / 18)
    leverage = np.diag(design @ np.linalg.pinv(design))
    band = curve_bands(hbvjax.bootstrap(fit, 1024))["y"]
    expected = 2 * scipy.stats.t.ppf(0.975, 18) * sigma * np.sqrt(leverage)
    np.testing.assert_allclose(band.upper - band.lower, expected, 0.12)
    low, high = noise_band(fit, "y", ONLY, t, fit.fitted["y"])
    np.testing.assert_allclose(high - low, 2 * 1.96 * sigma, 1e-3)
