"""Random effects, against the linear mixed model's closed form and against quadrature."""

import json

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import EXAMPLES, as_on_a_gpu, write_model

import hbvjax
from hbvjax import Free, InputError
from hbvjax.cli.app import run
from hbvjax.fitting.population import newton
from hbvjax.fitting.population.hierarchy import inverse_root
from hbvjax.uncertainty.population.predictive import predictive_check
from hbvjax.uncertainty.posterior import _target

LINE = "compartments = { y = 50 }\nparameters = { b = 1 }\nequations = { y = 'b' }\n"
DECAY = """
    compartments = { V = 500 }
    parameters = { k = 0.3, share = 0.5, a = 0.5 }
    equations = { V = "-k*V" }
"""
T, PATIENTS = np.array([0.0, 1, 3, 6, 10]), 16
DESIGN = np.column_stack([np.ones(5), T])
_random = np.random.default_rng(1)
LINES = _random.multivariate_normal([60, 2], [[25, 2.4], [2.4, 0.64]], PATIENTS) @ DESIGN.T
LINES += 1.5 * _random.normal(size=LINES.shape)


def long(values):
    names = np.repeat([f"P{i}" for i in range(len(values))], len(T))
    return {"patient": names, "t": np.tile(T, len(values)), "seen": np.ravel(values)}


def covariance(sd_y, sd_b, rho):
    return np.array([[sd_y**2, rho * sd_y * sd_b], [rho * sd_y * sd_b, sd_b**2]])


def exact(y, b, sd_y, sd_b, rho, sigma):
    whole = DESIGN @ covariance(sd_y, sd_b, rho) @ DESIGN.T + sigma**2 * np.eye(5)
    return stats.multivariate_normal(DESIGN @ [y, b], whole).logpdf(LINES).sum()


def maximum(function, start):
    options = {"xatol": 1e-6, "fatol": 1e-8, "maxiter": 9000, "maxfev": 9000}
    return optimize.minimize(lambda x: -function(*x), start, method="Nelder-Mead", options=options)


def standard_errors(function, x):
    steps = np.diag(1e-3 * np.abs(x))
    corners = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    hessian = [
        [sum(i * j * function(*(x + i * u + j * v)) for i, j in corners) for u in steps]
        for v in steps
    ]
    return np.sqrt(np.linalg.inv(-np.array(hessian) / 4).diagonal()) * steps.diagonal()


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    model = hbvjax.load(write_model(tmp_path_factory.mktemp("line"), LINE))
    free = {"y": Free(20, 100, varies="normal"), "b": Free(-5, 5, varies="normal")}
    options = {"by": "patient", "loss": "gaussian", "correlated": True}
    return hbvjax.FitProblem(model, long(LINES), observe={"seen": "y"}, free=free, **options)


@pytest.fixture(scope="module")
def fitted(problem):
    return hbvjax.fit(problem)


def test_a_linear_mixed_model_has_its_exact_estimates_and_standard_errors(fitted):
    best = maximum(exact, [60, 2, 5, 0.8, 0.5, 1.5])
    errors = standard_errors(exact, best.x)
    y, b, (rho,) = *fitted.population.values(), fitted.correlations
    found = [y.typical, b.typical, y.sd, b.sd, rho.value, fitted.noise["seen"]]
    own = [y.typical_error, b.typical_error, y.sd_error, b.sd_error, rho.standard_error]
    assert fitted.converged and fitted.method == "saem"
    assert np.abs((found - best.x) / errors).max() < 0.2
    np.testing.assert_allclose([*own, fitted.noise_errors["seen"]], errors, rtol=0.08)
    assert abs(fitted.log_likelihood - exact(*found)) < 4 * fitted.log_likelihood_error < 0.2
    assert fitted.aic == pytest.approx(2 * best.fun + 12, abs=0.2)
    by_t_test = stats.ttest_1samp(np.linalg.lstsq(DESIGN, LINES.T)[0][1], 0).confidence_interval()
    np.testing.assert_allclose(b.interval, by_t_test, atol=0.05)
    assert fitted.bic - fitted.aic == pytest.approx(6 * (np.log(PATIENTS) - 2))


def test_each_patients_estimate_is_the_best_linear_prediction(fitted):
    y, b = fitted.population.values()
    between, typical = covariance(y.sd, b.sd, fitted.correlations[0].value), [y.typical, b.typical]
    whole = DESIGN @ between @ DESIGN.T + fitted.noise["seen"] ** 2 * np.eye(5)
    effects = np.linalg.solve(whole, (LINES - DESIGN @ typical).T).T @ DESIGN @ between
    own = [[one.parameters["y"], one.parameters["b"]] for one in fitted.conditions.values()]
    np.testing.assert_allclose(own, typical + effects, atol=1e-4)
    np.testing.assert_allclose(fitted.fitted["seen"], (own @ DESIGN.T).ravel(), rtol=1e-6)
    assert b.shrinkage == pytest.approx(1 - effects[:, 1].std() / b.sd, abs=1e-4)


def test_a_seed_gives_the_same_fit_and_too_few_steps_are_reported(problem, fitted, monkeypatch):
    assert hbvjax.fit(problem, "saem").parameters == fitted.parameters
    monkeypatch.setattr(newton, "_ROUNDS", 1)
    with pytest.warns(hbvjax.ModelWarning, match="saem did not converge"):
        assert not hbvjax.fit(problem, hbvjax.SAEM(iterations=4, starts=1)).converged


def test_a_saved_fit_opens_whole_and_gives_any_patients_model(fitted, tmp_path):
    hbvjax.save(fitted, tmp_path / "out")
    again = hbvjax.load_fit(tmp_path / "out")
    assert (again.log_likelihood, again.correlations) == (
        fitted.log_likelihood,
        fitted.correlations,
    )
    assert again.population["b"].sd_error == pytest.approx(fitted.population["b"].sd_error)
    own = hbvjax.load(tmp_path / "out", condition="P3").parameters["b"]
    assert own == pytest.approx(fitted.conditions["P3"].parameters["b"])
    saved = json.loads((path := tmp_path / "out" / "fit.json").read_text())
    assert saved["population"]["b"]["sd"] == fitted.population["b"].sd
    assert (tmp_path / "out" / "fit-predictive-check.png").exists()
    path.write_text(json.dumps(saved | {"saem": saved["saem"] | {"modes": [1]}}))
    with pytest.raises(InputError, match="damaged"):
        hbvjax.load_fit(path)


def test_the_predictive_check_has_the_populations_spread(fitted):
    check = predictive_check(fitted, "seen", 2000)
    y, b = fitted.population.values()
    between = covariance(y.sd, b.sd, fitted.correlations[0].value)
    sds = np.sqrt((DESIGN @ between * DESIGN).sum(1) + fitted.noise["seen"] ** 2)
    of_sample = np.percentile(np.random.default_rng(0).normal(size=(9000, PATIENTS)), 90, axis=1)
    expected = DESIGN @ [y.typical, b.typical] + np.median(of_sample) * sds
    np.testing.assert_array_equal(check.t, T)
    np.testing.assert_allclose(check.simulated.median[2], expected, atol=0.5)
    np.testing.assert_allclose(check.observed[1], np.median(LINES, axis=0))
    own, typical = hbvjax.plot.individual(fitted, condition="P2").lines[-2:]
    assert own.get_ydata()[0] == pytest.approx(fitted.conditions["P2"].parameters["y"])
    assert typical.get_ydata()[-1] == pytest.approx(y.typical + 10 * b.typical)


@pytest.mark.exhaustive
def test_the_sampled_density_is_the_marginal_one_times_a_standard_normal(fitted):
    posterior, (centre,) = _target(fitted, {})
    positions = centre + 0.3 * np.random.default_rng(0).normal(size=(1, 3, len(centre)))
    positions[..., 2] = centre[2]  # the linearisation is exact at the fit's own sigma
    values = {name: row[0] for name, row in posterior.values(fitted, positions).items()}
    names = ("y", "b", "sd[y]", "sd[b]", "correlation[y,b]", "sigma[seen]")
    gaps = []
    for position, *own in zip(positions[0], *map(values.get, names), strict=True):
        prior = stats.logistic.logpdf(position[:2]).sum() - 0.5 * (position[6:] ** 2).sum()
        prior -= 0.5 * ((own[2:4] / posterior.widths[[0, 2]]) ** 2).sum()
        gaps.append(float(posterior(position)) - exact(*own) - prior)
    assert np.ptp(gaps) < 1e-4


@pytest.mark.exhaustive
def test_nuts_samples_the_hierarchy_and_projects_each_patient(fitted):
    draws = hbvjax.nuts(fitted, draws=800, warmup=400, chains=2)
    b, own = fitted.population["b"], fitted.conditions["P3"].parameters
    assert draws.values["b"].mean() == pytest.approx(b.typical, abs=0.3 * b.typical_error)
    assert 1 < draws.values["b"].std() / b.typical_error < 1.3
    band = hbvjax.project(draws, [10.0, 20.0]).bands["baseline"]["seen[P3]"]
    assert band.median[-1] == pytest.approx(own["y"] + 20 * own["b"], abs=0.5)


def by_quadrature(log_likelihood, link, typical, sd):
    """Sum the patients' marginal log-likelihoods. The function takes a column of values."""
    eta = np.linspace(-7, 7, 561)
    values = link[1](link[0](typical) + abs(sd) * eta)[:, None, None]
    terms = log_likelihood(values).sum(-1) + stats.norm.logpdf(eta)[:, None]
    return (special.logsumexp(terms, axis=0) + np.log(eta[1] - eta[0])).sum()


LOG, LOGIT = (np.log, np.exp), (special.logit, special.expit)


def test_censored_values_a_shared_parameter_and_patients_with_next_to_no_data(typed):
    random = np.random.default_rng(0)
    loads = 800 * np.exp(-0.5 * random.lognormal(0, 0.5, (PATIENTS, 1)) * T)
    loads *= random.lognormal(0, 0.3, loads.shape)
    loads[0, 1:], loads[1] = np.nan, [np.nan, np.nan, np.nan, 5, 5]

    def expected(k, sd, start, sigma):
        def each(rate):
            own = stats.lognorm(sigma, scale=start * np.exp(-np.minimum(rate * T, 200)))
            return np.nan_to_num(np.where(loads <= 30, own.logcdf(30), own.logpdf(loads)))

        return by_quadrature(each, LOG, k, sd)

    free = {"k": Free(0, 3, varies="lognormal"), "V": (1, 1e6)}
    options = {"by": "patient", "loss": "lognormal", "below": 30}
    problem = hbvjax.FitProblem(
        typed(DECAY), long(loads), observe={"seen": "V"}, free=free, **options
    )
    with pytest.warns(hbvjax.ModelWarning) as caught:
        fit = hbvjax.fit(problem)
    said = " ".join(str(one.message) for one in caught)
    assert "only one value: P0" in said and "only censored values: P1" in said
    best = maximum(expected, [0.5, 0.5, 800, 0.3])
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.06)
    assert fit.parameters == pytest.approx({"k": best.x[0], "V": best.x[2]}, rel=0.02)
    found = list(fit.identifiability.standard_errors.values())
    np.testing.assert_allclose(found, standard_errors(expected, best.x)[[0, 2]], rtol=0.08)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["poisson", "negative_binomial", "binomial", "formula", "prior"])
def test_other_likelihoods_and_priors_agree_with_quadrature(typed, kind):
    random, decay = np.random.default_rng(3), np.exp(-0.3 * T)
    shares = special.expit(random.normal(0, 0.8, (PATIENTS, 1)))

    def distribution(share, extra):
        mean = 500 * share * decay
        return {
            "negative_binomial": lambda: stats.nbinom(extra, extra / (extra + mean)),
            "binomial": lambda: stats.binom(40, share * decay),
            "formula": lambda: stats.norm(mean, extra * np.sqrt(mean)),
        }.get(kind, lambda: stats.poisson(mean))()

    seen = distribution(shares, 8 if kind == "negative_binomial" else 1).rvs(random_state=random)

    def expected(typical, sd, extra):
        def each(share):
            own = distribution(share, extra)
            exact = own.logpdf(seen) if kind == "formula" else own.logpmf(seen)
            return np.where(seen <= 3, own.logcdf(3), exact)

        prior = stats.beta(20, 60).logpdf(typical) if kind == "prior" else 0
        return by_quadrature(each, LOGIT, typical, sd) + prior

    free = {
        "share": Free(0, 1, varies="logitnormal", prior="beta(20, 60)" * (kind == "prior") or None)
    }
    options = {
        "binomial": {"trials": {"seen": "n"}, "observe": {"seen": "share*V/500"}},
        "formula": {
            "loss": "gaussian",
            "noise_formula": {"seen": "a*sqrt(share*V)"},
            "free": free | {"a": (0.01, 10)},
        },
        "prior": {"loss": "poisson"},
    }.get(kind, {})
    usual = {
        "observe": {"seen": "share*V"},
        "free": free,
        "loss": kind,
        "by": "patient",
        "below": 3,
    }
    data = long(seen) | {"n": np.full(seen.size, 40)}
    fit = hbvjax.fit(hbvjax.FitProblem(typed(DECAY), data, **usual | options))
    best = maximum(expected, [0.5, 0.8, 8 if kind == "negative_binomial" else 1])
    assert (fit.negative_log_posterior or fit.loss) == pytest.approx(best.fun, abs=0.06)
    assert fit.parameters["share"] == pytest.approx(best.x[0], abs=0.01)


@pytest.mark.warns("spread_undetermined")
def test_a_spread_that_the_data_do_not_show_is_said_to_be_so(problem):
    parallel = 60 + 5 * np.linspace(-2, 2, PATIENTS)[:, None] + 2 * T + [1, -1, 0, -1, 1]
    fit = hbvjax.fit(problem.replace(data=long(parallel), by="patient", correlated=False))
    assert fit.converged and fit.population["b"].sd < 0.02 and fit.population["b"].sd_error is None
    assert fit.population["y"].sd_error is not None


@pytest.mark.exhaustive
def test_the_branches_of_a_gpu_give_the_same_fit(problem, fitted):
    with as_on_a_gpu():
        found = hbvjax.fit(problem)
    assert found.converged and found.loss == pytest.approx(fitted.loss, abs=0.1)


def test_a_patient_who_can_never_be_solved_is_named(problem):
    with pytest.raises(hbvjax.ComputationError, match="could be solved for: P5"):
        hbvjax.fit(problem.replace(conditions={"P5": {"y": "-1 - b^2"}}))


def test_the_root_of_an_inverse():
    factors = np.random.default_rng(0).normal(size=(20, 5, 5)) * np.logspace(-2, 2, 5)
    precision = np.eye(5) + factors @ factors.mT
    root = inverse_root(precision)
    np.testing.assert_allclose(root @ root.mT, np.linalg.inv(precision), atol=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"free": {"b": Free(-1, 1, varies="lognormal")}}, "bounds of 0 or more"),
        ({"free": {"b": Free(0, 2, varies="logitnormal")}}, "from 0 to 1"),
        ({"free": {"b": Free(varies="normal")}}, "needs bounds"),
        ({"free": {"b": Free(0, 2, varies="gamma")}}, "Unknown distribution"),
        ({"free": {"b": Free(0, 2, each=True, varies="normal")}}, "both `each` and `varies`"),
        ({"data": long(LINES[:1]), "by": "patient"}, "need two or more"),
        ({"correlated": ["b"]}, "groups of two or more"),
        ({"correlated": ["b", "c"]}, "Unknown random effect"),
        ({"loss": "integral"}, "integral loss does not take random effects"),
    ],
)
def test_problems_that_are_refused(problem, changes, message):
    with pytest.raises(InputError, match=message):
        problem.replace(**{"correlated": False, **changes})


def test_what_does_not_apply_refuses_in_a_line(problem, fitted):
    for call in (
        problem.loss,
        lambda: problem.log_density([0.0, 0.0]),
        lambda: hbvjax.bootstrap(fitted),
        lambda: hbvjax.profile(fitted),
        lambda: hbvjax.holdout(problem, 1),
        lambda: hbvjax.compare(problem, ["lm"]),
    ):
        with pytest.raises(InputError, match="does not take random effects"):
            call()
    with pytest.raises(InputError, match="SAEM is for random effects"):
        hbvjax.fit(problem.replace(free={"b": (0, 5)}, correlated=False), "saem")


@pytest.mark.exhaustive
def test_the_command_line_and_the_report(fitted, tmp_path, capsys):
    rows = zip(*long(LINES).values(), strict=True)
    (tmp_path / "d.csv").write_text(
        "\n".join(["who,t,seen", *(",".join(map(str, r)) for r in rows)])
    )
    model = write_model(tmp_path, LINE)
    options = "--by who --observe seen=y --loss gaussian --correlated y,b --method lm --json"
    options += " --free y=20:100:normal --free b=-5:5:normal"
    data = ["--data", str(tmp_path / "d.csv"), "--out", str(tmp_path / "out")]
    assert run(["fit", str(model), *data, *options.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["log_likelihood"] == pytest.approx(fitted.log_likelihood, abs=0.1)
    assert set(found["population"]["b"]) >= {"typical", "sd"}
    assert "method_changed" in found["warning_codes"]
    assert run(["report", str(tmp_path / "out"), "--out", str(tmp_path / "report")]) == 0
    page = (tmp_path / "report" / "report.html").read_text("utf-8")
    assert "Visual predictive check" in page and "locally identifiable" in page


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.warns("autocorrelated", "undetermined")
def test_the_six_patients_give_what_the_tutorial_says():
    fit = hbvjax.fit(hbvjax.load(EXAMPLES / "acute_hbv.toml"))
    assert fit.converged and fit.log_likelihood == pytest.approx(-1991.2, abs=0.3)
    delta = fit.population["delta"]
    assert [delta.typical, delta.sd] == pytest.approx([0.24, 0.79], rel=0.08)
