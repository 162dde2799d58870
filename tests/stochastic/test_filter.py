"""Particle filters and iterated filtering, against the forward algorithm and Kalman's filter."""

import json

import jax
import numpy as np
import pytest
from master_equation import MasterEquation, sir
from scipy import optimize, stats
from support import EXAMPLES, as_on_a_gpu, case

import hbvjax
from hbvjax import InputError, particle_filter

pytestmark = pytest.mark.optimised

SEEN = [1, 2, 2, 5, 9, 11, 8, 6, 3, 2]


def forward(master, p, rows):
    """Each row is a time and the likelihood of its data in every state."""
    total, before = 0.0, 0.0
    for t, likelihood in rows:
        p = master.advanced(p, before, t).clip(0) * likelihood
        total, before, p = total + np.log(p.sum()), t, p / p.sum()
    return total, p


def of_the_case(beta):
    master = sir(40, lambda t: beta, 0.5)
    rows = [(t, stats.poisson.pmf(k, 0.8 * master.states[:, 1])) for t, k in enumerate(SEEN, 1)]
    return master, *forward(master, master.at(38, 2), rows)


def agrees(found, exact):
    assert abs(found.log_likelihood - exact) < 4 * found.error < 0.25


def test_the_likelihood_by_every_route():
    problem = case("likelihood").fit_problem()
    assert of_the_case(1.4)[1] == pytest.approx(-21.73461, abs=1e-5)
    assert (loss := float(problem.loss())) == pytest.approx(21.73461, abs=0.08)
    assert problem.replace(process=None).loss() == pytest.approx(27.17889, abs=1e-4)
    found = particle_filter(problem, {"beta": 2})
    master, exact, last = of_the_case(2)
    agrees(found, exact)
    assert found.conditional.sum() == pytest.approx(exact, abs=0.1)
    assert (found.effective_size > 1000).all() and (found.effective_size < 20_000).all()
    assert found.quantiles["seen"][0.5][-1] == pytest.approx(
        0.8 * master.states[:, 1] @ last, abs=0.8
    )
    both = jax.jit(jax.vmap(problem.loss))(np.array([[1.4], [2.0]]))
    assert both[0] == pytest.approx(loss, rel=1e-12) and both[1] == pytest.approx(-exact, abs=0.1)
    with pytest.raises(InputError, match="no gradient"):
        jax.grad(problem.loss)(np.array([1.4]))


def test_the_boarding_schools_likelihood_in_a_smaller_school():
    problem = hbvjax.load(EXAMPLES / "boarding_school_jumps.toml").fit_problem()
    in_bed, size = [0, 1, 3, 7, 6, 4, 2, 1], 16
    model = problem.model.replace(S=size - 1, N=size)
    small = problem.replace(model=model, data={"t": range(1, 9), "in_bed": in_bed}, noise=20)
    states = [
        (s, i, b) for s in range(size) for i in range(size + 1 - s) for b in range(size + 1 - s - i)
    ]
    master = MasterEquation(
        states,
        [
            ((-1, 1, 0), lambda t, s, i, b: 3 * s * i / size),
            ((0, -1, 1), lambda t, s, i, b: 1.0 * i),
            ((0, 0, -1), lambda t, s, i, b: 0.5 * b),
        ],
    )
    chance = 20 / (20 + master.states[:, 2])
    rows = [(t, stats.nbinom.pmf(k, 20, chance)) for t, k in enumerate(in_bed, 1)]
    agrees(particle_filter(small, filters=32), forward(master, master.at(size - 1, 1, 0), rows)[0])


ARRIVALS = """
    compartments = { X = 0 }
    parameters = { a = 3 }
    flows = [{ to = "X", rate = "a", name = "new" }]
"""


def mixed(count, mean):
    """The log-probability of a Poisson count whose mean is itself a Poisson count."""
    true = np.arange(200)
    return np.log(stats.poisson.pmf(count, true) @ stats.poisson.pmf(true, mean))


@pytest.mark.parametrize("process", ["exact", "tau"])
@pytest.mark.long
def test_counts_with_gaps_running_totals_and_regions(typed, process):
    data = {
        "t": [1, 2, 3, 4, 2, 4],
        "region": [*"aaaa", *"bb"],
        "cases": [2, np.nan, 5, 1, 20, 15],
        "total": np.nan * np.zeros(6),
    }
    model, common = typed(ARRIVALS), {"loss": "poisson", "process": process, "particles": 4000}
    problem = hbvjax.FitProblem(
        model,
        data,
        observe={"cases": "incidence(new)"},
        free={"a": hbvjax.Free(0.1, 20, each=True)},
        by="region",
        **common,
    )
    exact = sum(mixed(k, 3) for k in (2, 5, 1)) + mixed(20, 16) + mixed(15, 16)
    agrees(particle_filter(problem, {"a[b]": 8}, filters=16), exact)
    totals = {"t": [1, 2, 4], "total": [2, 7, 10]}
    problem = hbvjax.FitProblem(
        model, totals, observe={"total": "X"}, free={"a": (0.1, 20)}, cumulative="total", **common
    )
    agrees(particle_filter(problem, filters=16), mixed(2, 3) + mixed(5, 3) + mixed(3, 6))


@pytest.mark.long
def test_periods_that_overlap(typed):
    data = {"t": [1, 2], "daily": [2, 6], "both": [np.nan, 9]}
    problem = hbvjax.FitProblem(
        typed(ARRIVALS),
        data,
        observe={"daily": "incidence(new)", "both": "incidence(new)"},
        interval={"daily": 1, "both": 2},
        free={"a": (0.1, 20)},
        loss="poisson",
        process="exact",
        particles=4000,
    )
    first, second, pmf = np.arange(60)[:, None], np.arange(60), stats.poisson.pmf
    terms = pmf(first, 3) * pmf(second, 3) * pmf(2, first) * pmf(6, second) * pmf(9, first + second)
    agrees(particle_filter(problem, filters=16), np.log(terms.sum()))


@pytest.mark.long
@pytest.mark.warns("negative_compartment")
def test_noise_with_doses_against_kalmans_filter(typed):
    model = typed("""
        compartments = { X = 2 }
        parameters = { k = 0.5 }
        equations = { X = "-k*X" }
        noise = [{ X = 0.4 }]""")
    data = {"t": [1, 2, 2.5, 4], "x": [1.5, 3.2, np.nan, 1.0], "dose": [0, 2, 1, 0]}
    problem = hbvjax.FitProblem(
        model,
        data,
        observe={"x": "X"},
        doses={"dose": "X"},
        free={"k": (0.1, 2)},
        loss="gaussian",
        process="noise",
    )
    mean, variance, total = 2.0, 0.0, 0.0
    for gap, seen, dose in zip(np.diff(data["t"], prepend=0), data["x"], data["dose"], strict=True):
        kept = np.exp(-0.5 * gap)
        mean, variance = kept * mean + dose, kept**2 * variance + 0.16 * (1 - kept**2)
        if not np.isnan(seen):
            total += stats.norm.logpdf(seen, mean, np.sqrt(variance + 0.09))
            gain = variance / (variance + 0.09)
            mean, variance = mean + gain * (seen - mean), (1 - gain) * variance
    agrees(particle_filter(problem, noise={"x": 0.3}, filters=16), total)
    with pytest.raises(InputError, match="needs the `noise` of x"):
        problem.loss()


@pytest.mark.warns("filter_collapsed", "sampling_error")
def test_a_filter_that_collapses_names_the_row():
    problem = case("likelihood").fit_problem()
    outlier = problem.replace(data={"t": range(1, 11), "seen": [1, 2, 400, *SEEN[3:]]})
    assert "row at time 3 (seen = 400)" in particle_filter(outlier, filters=2).warnings[0]
    found = particle_filter(problem, problem.model.replace(g=60), filters=2)
    assert found.log_likelihood == -np.inf
    assert "time 1 (seen = 1), where no particle could give the data" in found.warnings[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": "squares"}, "weighs by a likelihood"),
        ({"process": "exakt"}, "Did you mean 'exact'"),
        ({"particles": 1}, "at least 2"),
        ({"process": None, "particles": 10}, "Give a `process`"),
        ({"model": case("likelihood").replace(S=0.95, I=0.05)}, "proportions"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        case("likelihood").fit_problem().replace(**changes)


def test_the_filter_exports_for_cuda_without_host_callbacks():
    with as_on_a_gpu():
        function = jax.jit(case("likelihood").fit_problem().loss)
        text = jax.export.export(function, platforms=["cuda"])(np.ones(1)).mlir_module()
    assert "callback" not in text and "while" in text


@pytest.fixture(scope="module")
def fitted():
    problem = case("likelihood").fit_problem()
    return hbvjax.fit(problem.replace(particles=2000, model=problem.model.replace(beta=4)))


@pytest.fixture(scope="module")
def exact():
    """The log-likelihood on a grid of beta, with the filtered distribution at each."""
    betas = np.geomspace(0.4, 3.5, 30)
    masters, heights, lasts = zip(*map(of_the_case, betas), strict=True)
    return betas, np.array(heights), masters, lasts


@pytest.mark.long
def test_iterated_filtering_finds_the_maximum(fitted, exact):
    betas, heights, *_ = exact
    curve = np.polynomial.Chebyshev.fit(betas, heights, 12)
    best = optimize.minimize_scalar(-curve, bounds=(0.5, 3)).x
    error = (-curve.deriv(2)(best)) ** -0.5
    assert fitted.converged and fitted.method == "if2" and not fitted.warnings
    assert fitted.parameters["beta"] == pytest.approx(best, abs=0.15 * error)
    assert fitted.identifiability.standard_errors["beta"] == pytest.approx(error, rel=0.2)
    assert fitted.log_likelihood == pytest.approx(curve(best), abs=0.1)
    assert fitted.r0 == pytest.approx(2 * fitted.parameters["beta"])

    profiles = hbvjax.profile(fitted)
    ends = [optimize.brentq(curve - curve(best) + 1.9207, best, far) for far in betas[[0, -1]]]
    for name, scale in (("beta", 1), ("r0", 2)):
        one = profiles[name]
        assert [one.lower / scale, one.upper / scale] == pytest.approx(ends, abs=0.15 * error)
        assert one.limits == ("data", "data")


@pytest.mark.long
def test_projections_go_on_from_the_filtered_state(fitted, exact):
    _, heights, masters, lasts = exact
    weights = np.exp(heights) / np.exp(heights).sum()  # flat in the logarithm
    p = sum(
        w * m.advanced(last, 10, 12) for w, m, last in zip(weights, masters, lasts, strict=True)
    )
    outputs = {"S": "S", "I": "I", "new": "incidence(infections)"}
    scenarios = {"stop": {"beta": 0}, "same": {"g": "g*(1 + 0*t)"}}
    found = hbvjax.project(fitted, [10, 12], scenarios, outputs=outputs, level=0.8, runs=4000)
    for column, name in enumerate("SI"):
        for level, value in zip((0.5, 0.1, 0.9), found.bands["baseline"][name], strict=True):
            states = masters[0].states[:, column]
            assert p[states < value[1]].sum() - 0.03 < level < p[states <= value[1]].sum() + 0.03
    assert found.bands["baseline"]["new"].upper[1] > 0 == found.bands["stop"]["new"].upper[1]
    assert found.changes["stop"]["I"].upper[0] == 0 and "hold chance" in found.assumption
    with pytest.raises(InputError, match="Start it at 10"):
        hbvjax.project(fitted, [5, 12])
    with pytest.raises(InputError, match="Leave `solver` out"):
        hbvjax.project(fitted, [10, 12], solver="implicit")


@pytest.mark.exhaustive
def test_a_stochastic_projection_has_economics_and_targets(fitted):
    """With no infections, each of the infected stays so for an exponential time."""
    options = {"economics": hbvjax.Economics("g*I", "I"), "targets": {"gone": "I < at(I, 10)/99"}}
    found = hbvjax.project(fitted, [10, 500], {"stop": {"beta": 0}}, outputs="R", **options)
    stop, before = found.economics["stop"], found.decision.baseline_cost
    assert stop.verdict == "averts burden, and costs no more" and before + stop.cost > 0
    assert 0 < found.targets["stop"]["gone"] == found.targets["baseline"]["gone"]
    for refused in ({"outputs": "peak(I)"}, {"targets": {"a": "I < at(I, 3)"}}):
        with pytest.raises(InputError, match="A stochastic projection begins at"):
            hbvjax.project(fitted, [10, 12], **refused)


@pytest.mark.long
def test_a_saved_fit_opens_whole(fitted, tmp_path):
    hbvjax.save(fitted, tmp_path)
    opened = hbvjax.load_fit(tmp_path)
    assert opened.parameters == fitted.parameters and opened.loss == fitted.loss
    assert opened.problem.settings["particles"] == 2000
    saved = json.loads((tmp_path / "fit.json").read_text())
    assert len(saved["filter"]["effective_size"]) == 10 and saved["log_likelihood_error"] > 0
    with pytest.raises(InputError, match="another problem"):
        hbvjax.load_fit(tmp_path, fitted.problem.replace(process=None))


@pytest.mark.long
def test_what_needs_the_ode_says_so(fitted):
    for call in (
        lambda: hbvjax.bootstrap(fitted),
        lambda: hbvjax.nuts(fitted),
        lambda: hbvjax.holdout(fitted.problem, 2),
        lambda: hbvjax.compare(fitted.problem),
        lambda: fitted.problem.log_density([0.0]),
    ):
        with pytest.raises(InputError, match="does not take a stochastic `process`"):
            call()
    with pytest.raises(InputError, match="needs a stochastic `process`"):
        hbvjax.fit(fitted.problem.replace(process=None), "if2")


@pytest.mark.long
def test_two_parameters_and_a_profile_across_them(typed):
    """Arrivals seen in two ways, whose likelihood is a sum over each day's true count."""
    random = np.random.default_rng(3)
    true = random.poisson(6, 12)
    data = {"t": range(1, 13), "all": random.poisson(true), "some": random.poisson(0.5 * true)}
    problem = hbvjax.FitProblem(
        typed(ARRIVALS.replace("a = 3", "a = 3, p = 0.9")),
        data,
        observe={"all": "incidence(new)", "some": "p*incidence(new)"},
        free={"a": (0.5, 30), "p": hbvjax.Free(0, 2, prior="gamma(4, 8)")},
        loss="poisson",
        process="exact",
    )

    def misfit(a, p):
        n, pmf = np.arange(80)[:, None], stats.poisson.pmf
        days = (pmf(n, a) * pmf(data["all"], n) * pmf(data["some"], p * n)).sum(0)
        return -np.log(days).sum() - stats.gamma.logpdf(p, 4, scale=1 / 8)

    best = optimize.minimize(lambda v: misfit(*v), [5, 0.5], bounds=[(1, 20), (0.1, 2)])
    found = hbvjax.fit(problem)
    assert misfit(*found.parameters.values()) < best.fun + 0.05
    assert found.negative_log_posterior == pytest.approx(best.fun, abs=0.2)
    one = hbvjax.profile(found, "a*p")["a*p"]
    for end in (one.lower, one.upper):
        least = optimize.minimize_scalar(lambda a, end=end: misfit(a, end / a), bounds=(2, 15)).fun
        assert least - best.fun == pytest.approx(1.92, abs=0.4)


@pytest.mark.long
def test_censoring_sigmas_by_formula_and_samples(typed):
    data = {"t": [1], "low": [2], "level": [4.5], "positive": [3], "tested": [10]}
    problem = hbvjax.FitProblem(
        typed(ARRIVALS),
        data,
        observe={"low": "X", "level": "X", "positive": "X/(X + 5)"},
        loss={"low": "poisson", "level": "gaussian", "positive": "binomial"},
        below={"low": 2},
        noise_formula={"level": "1 + 0.2*X"},
        trials={"positive": "tested"},
        free={"a": (0.1, 20)},
        process="exact",
    )
    x = np.arange(60)
    terms = stats.poisson.pmf(x, 3) * stats.poisson.cdf(2, x) * stats.norm.pdf(4.5, x, 1 + 0.2 * x)
    agrees(
        particle_filter(problem, filters=16), np.log(terms @ stats.binom.pmf(3, 10, x / (x + 5)))
    )
