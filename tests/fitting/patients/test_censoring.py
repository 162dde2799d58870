"""Values beyond a limit of detection, against SciPy's distributions."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import case

import hbvjax
from hbvjax import InputError
from hbvjax.fitting.settings.censoring import log_tail
from hbvjax.fitting.settings.losses import LOSSES, Observed
from hbvjax.uncertainty.resampling import replicated

DECAY = "compartments = { V = 100 }\nparameters = { k = 0.5 }\nequations = { V = '-k*V' }"
T = np.arange(10.0)
COUNTS = [">90", 71, 30, 27, 9, 11, "<5", 6, "<=5", "<5"]


def distribution(loss, mean, noise, trials=200):
    return {
        "gaussian": lambda: stats.norm(mean, noise),
        "lognormal": lambda: stats.lognorm(noise, scale=mean),
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(noise, noise / (noise + mean)),
        "binomial": lambda: stats.binom(trials, mean / trials),
    }[loss]()


def by_scipy(loss, k, noise):
    """The log-likelihood of COUNTS."""
    total, is_discrete = 0.0, loss not in ("gaussian", "lognormal")
    for t, cell in zip(T, COUNTS, strict=True):
        own = distribution(loss, 100 * np.exp(-k * t), noise)
        tails = {">90": own.logsf(90), "<=5": own.logcdf(5), "<5": own.logcdf(5 - is_discrete)}
        total += tails[cell] if cell in tails else (own.logpmf if is_discrete else own.logpdf)(cell)
    return total


def decay_problem(typed, loss, cells=COUNTS, **options):
    is_binomial = loss == "binomial"
    return hbvjax.FitProblem(
        typed(DECAY),
        {"t": T, "y": np.array(cells, object), "n": np.full(10, 200), "limit": 5.0 + T},
        observe={"y": "V/200" if is_binomial else "V"},
        free={"k": (0.05, 2)},
        loss=loss,
        trials={"y": "n"} if is_binomial else None,
        **{"rtol": 1e-10, **options},
    )


@pytest.fixture(scope="module")
def fitted():
    return hbvjax.fit(case("censored_cells"), "lm")


def test_a_limit_in_the_cells_or_in_the_file_gives_the_reference(fitted):
    expected = {"A": 291275, "B": 3695.9, "fast": 0.70288, "slow": 0.094688}
    for fit in (fitted, hbvjax.fit(case("censored_below"), "lm")):
        assert fit.log_likelihood == pytest.approx(-109.8787, abs=1e-3)
        assert fit.parameters == pytest.approx(expected, rel=1e-3)
        assert fit.noise["load"] == pytest.approx(0.38929, rel=1e-3)
        assert (fit.censored["load"] == -1).sum() == 6


@pytest.mark.parametrize(
    "loss",
    [
        "poisson",
        *(
            pytest.param(name, marks=pytest.mark.exhaustive)
            for name in ("gaussian", "lognormal", "negative_binomial", "binomial")
        ),
    ],
)
def test_the_loss_and_its_derivatives_are_scipys_at_the_best_noise(typed, loss):
    def expected(k):
        best = optimize.minimize_scalar(
            lambda x: -by_scipy(loss, k, np.exp(x)), bounds=(-4, 9), options={"xatol": 1e-9}
        )
        return best.fun

    problem, k, h = decay_problem(typed, loss), 0.3, 1e-3
    less, own, more = (expected(k + step) for step in (-h, 0, h))
    value, slope = jax.value_and_grad(problem.loss)(np.array([k]))
    assert value == pytest.approx(own, abs=1e-6)
    assert slope[0] == pytest.approx((more - less) / (2 * h), rel=1e-3)
    if loss == "gaussian":
        curvature = jax.hessian(problem.loss)(np.array([k]))[0, 0]
        assert curvature == pytest.approx((more - 2 * own + less) / h**2, rel=1e-2)


@pytest.mark.parametrize("loss", [name for name, one in LOSSES.items() if one.is_likelihood])
def test_tails_are_scipys_and_stay_finite_far_out(loss):
    random, model = np.random.default_rng(0), LOSSES[loss]
    mean = np.append(10 ** random.uniform(-1, 2.2, 58), [1e-120, 199.99])[None]
    limit, side = random.integers(1, 150, mean.shape) * 1.0, random.choice([-1, 1], mean.shape)
    noise, ones = np.array([[3.0]]), np.ones(mean.shape)
    data, own = Observed(limit, ones, 200 * ones, ones), distribution(loss, mean, noise)
    expected = np.where(side < 0, own.logcdf(limit), own.logsf(limit - model.is_of_counts))
    tail = jax.jit(lambda mean, noise: log_tail(model, mean, data, noise, side))
    is_clear = (expected > -400) & (mean > 1e-100)
    np.testing.assert_allclose(tail(mean, noise)[is_clear], expected[is_clear], 1e-7, 1e-10)
    slopes = jax.jit(jax.grad(lambda *given: tail(*given).sum(), (0, 1)))(mean, noise)
    assert np.isfinite([*tail(mean, noise)[0], *slopes[0][0], *slopes[1][0]]).all()
    in_noise = (tail(mean, noise + 1e-5) - tail(mean, noise - 1e-5)).sum() / 2e-5
    assert slopes[1][0, 0] == pytest.approx(float(in_noise), rel=1e-4, abs=1e-6)


def test_a_word_takes_its_limit_from_a_column_and_so_does_a_low_value(typed):
    words = [90, 71, 30, 27, 10, 2, "ND", "BLQ", "<LLOQ", "not detected"]
    written = [90, 71, 30, 27, 10, *(f"<={limit}" for limit in range(10, 15))]
    by_column = decay_problem(typed, "poisson", words, below={"y": "limit"})
    assert by_column.loss() == decay_problem(typed, "poisson", written).loss()


@pytest.mark.parametrize(
    ("loss", "cells", "options", "message"),
    [
        ("gaussian", [9] * 9 + ["ND"], {}, "ND or BLQ at time 9, but no limit"),
        ("gaussian", [9] * 9 + ["ALQ"], {"below": 1}, "ALQ at time 9, but no limit"),
        ("squares", COUNTS, {}, "needs a likelihood"),
        ("integral", [9] * 10, {"below": 10}, "needs a likelihood"),
        ("poisson", COUNTS, {"cumulative": "y"}, "censored running total"),
        ("gaussian", [9] * 10, {"below": 10}, "Every value of 'y' is censored"),
        ("gaussian", COUNTS, {"below": 10, "above": 5}, "not less than the limit above"),
        ("gaussian", COUNTS, {"below": np.nan}, "must be a number or a column"),
        ("lognormal", [9] * 9 + ["<0"], {}, "values above zero"),
    ],
)
def test_refusals(typed, loss, cells, options, message):
    with pytest.raises(InputError, match=message):
        decay_problem(typed, loss, cells, **options)


def test_a_table_keeps_each_cells_censoring_and_says_so(tmp_path):
    path = tmp_path / "loads.csv"
    path.write_text("day;load\n3;ND\n0;> 1,5e8\n1;12,5\n2;\u226420\n4;< 1 000\n", "utf-8")
    table = hbvjax.read_table(path)
    np.testing.assert_array_equal(table.values["load"], [1.5e8, 12.5, 20, np.nan, 1000])
    assert table.censoring["load"].tolist() == [2, 0, -1, -1, -2]
    assert "censored" in [note.code for note in table.warnings]
    assert hbvjax.read_table(path, nd="blank").censoring["load"][3] == 0
    with pytest.raises(InputError, match="have no sum"):
        hbvjax.read_table(pd.DataFrame({"t": [1, 1, 2], "y": [7, "<5", 9]}), repeats="sum")


def test_a_series_of_a_parameter_cannot_be_censored(typed, tmp_path):
    (tmp_path / "k.csv").write_text("t,k\n0,1\n1,<0.5\n2,3\n")
    with pytest.raises(InputError, match="'k' is censored at 1"):
        typed(DECAY.replace("0.5", "{ data = 'k.csv' }"))


def test_a_censored_residual_is_the_mean_of_its_tail(fitted):
    rows = fitted.censored["load"] != 0
    limit = np.log(20 / fitted.fitted["load"][rows]) / fitted.noise["load"]
    expected = [stats.truncnorm(-np.inf, one).mean() for one in limit]
    np.testing.assert_allclose(fitted.residual_checks["load"].standardised[rows], expected, 1e-6)
    table = fitted.residuals()
    assert (table["model_minus_data"][table["censored"] == "below"] >= 0).all()
    for draw in (hbvjax.plot.fit, hbvjax.plot.residuals):
        (marked,) = (line for line in draw(fitted).lines if line.get_marker() == "v")
        np.testing.assert_array_equal(marked.get_xdata(), fitted.t[rows])


def test_the_bootstrap_censors_its_data_anew(fitted):
    data = replicated(fitted, np.random.default_rng(0), np.empty((2000, 0)))[:, : len(fitted.t)]
    chance = stats.lognorm(fitted.noise["load"], scale=fitted.fitted["load"]).cdf(20)
    assert data.min() == 20
    np.testing.assert_allclose((data == 20).mean(0), chance, atol=0.06)
    low, high = hbvjax.bootstrap(fitted, 64).interval("slow")
    assert 0.05 < low < fitted.parameters["slow"] < high < 0.16


@pytest.mark.exhaustive
def test_a_saved_fit_keeps_its_censoring(fitted, tmp_path):
    hbvjax.save(fitted, tmp_path / "out")
    again = hbvjax.load_fit(tmp_path / "out")
    assert again.log_likelihood == pytest.approx(fitted.log_likelihood, abs=1e-6)
    assert again.problem.data.censoring["load"].tolist() == [0] * 13 + [-2] * 6


@pytest.mark.exhaustive
def test_nuts_and_holdout_know_of_the_limit(fitted):
    draws = hbvjax.nuts(fitted, draws=600, warmup=300, chains=2)
    assert np.median(draws.values["slow"]) == pytest.approx(0.0947, abs=0.006)
    held = hbvjax.holdout(fitted.problem, 2, "lm", replicates=32)
    assert (held.rmse, held.coverage) == (0, 1)
