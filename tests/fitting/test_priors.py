import json

import numpy as np
import pytest
import scipy.stats
from support import Line, write_model

import hbvjax
from hbvjax import Free, InputError
from hbvjax.cli.app import run
from hbvjax.fitting.settings.priors import prior_conflicts, prior_of

T = np.arange(1.0, 11)
SIGMAS = np.linspace(0.5, 3, 10)
Y = 5 + 2 * T + SIGMAS * np.random.default_rng(0).normal(size=10)
DESIGN = np.column_stack([np.ones(10), T])
COUNTS = [3, 5, 2, 4, 6, 1]
POISSON = f"""
    compartments = {{ y = 0 }}
    parameters = {{ k = 1, unseen = 1 }}
    flows = [{{ to = "y", rate = "k", name = "cases" }}]
    [fit]
    data = {{ t = [1, 2, 3, 4, 5, 6], values = {{ n = {COUNTS} }} }}
    observe = {{ n = "incidence(cases)" }}
    loss = "poisson"
    [fit.free]
    k = {{ bounds = [0.01, 20], scale = "log", prior = "gamma(4, 3)" }}
    unseen = {{ bounds = [0, 1], prior = "beta(30, 20)" }}
"""


def line(**changes):
    arguments = {
        "observe": {"y": "y"},
        "free": {"a": Free(0, 50, prior="normal(8, 0.7)"), "b": (0, 9)},
        "loss": "gaussian",
        "noise": "sd",
    }
    data = {"t": T, "y": Y, "sd": changes.pop("sd", SIGMAS), "z": 3 * Y[::-1]}
    return hbvjax.FitProblem(Line(), data, **arguments | changes)


@pytest.mark.parametrize(
    ("text", "known"),
    [
        ("normal(-1, 2)", scipy.stats.norm(-1, 2)),
        ("lognormal:0.2:0.3", scipy.stats.lognorm(0.3, scale=0.2)),
        ("Gamma( 4, 3 )", scipy.stats.gamma(4, scale=1 / 3)),
        ("beta(2, 5)", scipy.stats.beta(2, 5)),
    ],
)
def test_densities_are_scipys(text, known):
    assert float(prior_of(text).log_density(0.4)) == pytest.approx(known.logpdf(0.4))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"free": {"b": Free(0, 9, prior="cauchy(0, 1)")}}, "Unknown prior"),
        ({"free": {"b": Free(0, 9, prior="normal(1)")}}, r"normal\(mean, sd\)"),
        ({"free": {"b": Free(0, 9, prior="normal(1, 0)")}}, "must be positive"),
        ({"free": {"b": Free(0, 9, prior="beta(2, 2)")}}, "allows only 0 to 1"),
        ({"loss": "integral", "noise": None}, "no likelihood"),
        ({"loss": "poisson"}, "gaussian or the lognormal"),
        ({"sd": np.where(T == 4, np.nan, 1)}, "no positive sigma at time 4"),
        ({"noise": "sdd"}, "Did you mean 'sd'"),
    ],
)
def test_what_cannot_be_meant_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        line(**changes)


@pytest.mark.exhaustive
def test_a_normal_prior_and_a_sigma_for_each_row_give_the_known_posterior():
    weighted = DESIGN / SIGMAS[:, None]
    covariance = np.linalg.inv(weighted.T @ weighted + np.diag([0.7**-2, 0]))
    mean = covariance @ (weighted.T @ (Y / SIGMAS) + [8 / 0.7**2, 0])
    errors = np.sqrt(np.diag(covariance))
    fit = hbvjax.fit(line(), "lm")
    assert [*fit.parameters.values()] == pytest.approx(mean, rel=1e-4)
    assert [*fit.identifiability.standard_errors.values()] == pytest.approx(errors, rel=1e-4)
    assert fit.loss == pytest.approx(-scipy.stats.norm(DESIGN @ mean, SIGMAS).logpdf(Y).sum(), 1e-4)
    assert fit.identifiability.sources == {"a": "both", "b": "data"}
    found = hbvjax.profile(fit, "a")["a"]
    assert [found.lower, found.upper] == pytest.approx(
        mean[0] + errors[0] * np.array([-1.96, 1.96]), rel=2e-3
    )
    draws = hbvjax.bootstrap(fit, 512).values["a"]
    assert draws.mean() == pytest.approx(mean[0], abs=0.15 * errors[0])
    assert draws.std() == pytest.approx(errors[0], rel=0.1)


@pytest.mark.exhaustive
def test_a_conjugate_prior_in_a_file_is_used_alike_by_the_fit_and_by_nuts(tmp_path, capsys):
    path, out = write_model(tmp_path, POISSON), tmp_path / "out"
    options = ["--method", "lm", "--free", "k=0.02:15", "--free", "unseen=0:1", "--json"]
    assert run(["fit", str(path), *options, "--prior", "unseen=beta:20:30", "--out", str(out)]) == 0
    saved = json.loads(capsys.readouterr().out)
    shape, rate = 4 + sum(COUNTS), 3 + len(COUNTS)
    assert saved["parameters"] == pytest.approx({"k": (shape - 1) / rate, "unseen": 19 / 48}, 1e-3)
    assert saved["identifiability"]["sources"]["unseen"] == "prior"
    assert "from_prior" in saved["warning_codes"]
    draws = hbvjax.nuts(hbvjax.load_fit(out), draws=600, warmup=200, chains=2).values
    shares = [0.1, 0.5, 0.9]
    for name, known in {
        "k": scipy.stats.gamma(shape, scale=1 / rate),
        "unseen": scipy.stats.beta(20, 30),
    }.items():
        assert np.quantile(draws[name], shares) == pytest.approx(
            known.ppf(shares), abs=0.25 * known.std()
        )


def test_shared_noise_is_one_level_for_all_the_series():
    problem = line(observe={"y": "y", "z": "y"}, noise="shared", free={"b": (0, 9)})
    residuals = np.append(Y, 3 * Y[::-1]) - np.tile(5 + T, 2)
    expected = -scipy.stats.norm(0, np.sqrt(np.mean(residuals**2))).logpdf(residuals).sum()
    assert float(problem.loss()) == pytest.approx(expected, rel=1e-6)
    assert problem.replace(rtol=1e-7).settings["noise"] == "shared"


def test_an_estimate_far_out_in_its_prior_is_a_conflict():
    priors = {"a": prior_of("normal(8, 0.5)"), "b": prior_of("lognormal(2, 0.1)")}
    assert prior_conflicts(priors, {"a": 9.4, "b": 2.5}) == []
    assert "for: a, b." in prior_conflicts(priors, {"a": 6.4, "b": 2.8})[0]
