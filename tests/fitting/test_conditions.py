"""One fit to several regions or experiments."""

import json

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, minimize
from scipy.stats import lognorm, norm, poisson
from scipy.stats import t as student
from support import SIR, Line, sir_by_scipy, write_model

import hbvjax
from hbvjax import Free
from hbvjax.cli.app import run
from hbvjax.files.model_file.file_model import changed_fit_problem
from hbvjax.files.results.saved_fit import fits_record
from hbvjax.fitting.objective.base import jacobians
from hbvjax.fitting.problem import objective_of
from hbvjax.reporting.exhibits import fit_exhibits
from hbvjax.reporting.export import write_record

pytestmark = pytest.mark.warns("repeats_kept")  # from a fixture that the tests share

REGIONS = {  # beta, S at the start, and times
    "north": (0.5, 5000.0, np.arange(2.0, 50, 4)),
    "south <b>": (0.8, 990.0, np.repeat(np.arange(1.5, 25, 3), 2)),
    "east": (0.4, 2000.0, np.arange(5.0, 70, 7)),
}
MODEL = """
    infected = ["I"]
    compartments = { S = 990, I = 10, R = 0 }
    parameters = { beta = 0.3, gamma = 0.1 }
    flows = [
      { from = "S", to = "I", rate = "beta*S*I/total", infection = true },
      { from = "I", to = "R", rate = "gamma*I" },
    ]
    [fit]
    data = "regions.csv"
    by = "region"
    observe = { sick = "I" }
    solver = "explicit"
    [fit.free]
    beta = { bounds = [0.1, 2], each = true }
    gamma = [0.05, 1]
    [fit.conditions]
    north = { S = 5000 }
    east = { S = 2000 }
"""
FAST = hbvjax.LevenbergMarquardt(starts=4)


def sick(betas, gamma):
    parts = []
    for beta, (_, start, times) in zip(betas, REGIONS.values(), strict=True):
        once, places = np.unique(times, return_inverse=True)
        parts.append(sir_by_scipy(once, beta, gamma, (start, 10, 0))[1][places])
    return np.concatenate(parts)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("regions")
    seen = sick([one[0] for one in REGIONS.values()], 0.2)
    seen += np.random.default_rng(1).normal(0, 8, len(seen))
    keys = [(name, t) for name, (_, _, times) in REGIONS.items() for t in times]
    rows = [f"{name},{t},{value}" for (name, t), value in zip(keys, seen, strict=True)]
    (folder / "regions.csv").write_text("\n".join(["region,day,sick", *rows]))
    path = write_model(folder, MODEL)
    theirs = least_squares(lambda p: sick(p[:3], p[3]) - seen, [0.5, 0.8, 0.4, 0.2])
    return path, hbvjax.fit(hbvjax.load(path), FAST), theirs


def test_three_regions_match_scipy(study):
    _, fit, theirs = study
    assert list(fit.parameters) == ["beta[north]", "beta[south <b>]", "beta[east]", "gamma"]
    assert list(fit.parameters.values()) == pytest.approx(theirs.x, rel=1e-5)
    assert fit.loss == pytest.approx(2 * theirs.cost, rel=1e-4)
    variance = 2 * theirs.cost / (len(theirs.fun) - 4)
    errors = np.sqrt(np.diag(np.linalg.inv(theirs.jac.T @ theirs.jac)) * variance)
    assert list(fit.identifiability.standard_errors.values()) == pytest.approx(errors, rel=1e-2)
    assert fit.r0 is None
    assert fit.conditions["east"].r0 == pytest.approx(theirs.x[2] / theirs.x[3], rel=1e-4)
    assert fit.conditions["north"].model.initial_state["S"] == 5000
    assert "repeats_kept" in [note.code for note in fit.warnings]
    assert fit.residuals()["condition"].value_counts()["south <b>"] == 16


def test_a_saved_fit_opens_with_its_conditions(study, tmp_path):
    _, fit, _ = study
    write_record("fit", fits_record([fit]), tmp_path)
    again = hbvjax.load_fit(tmp_path)
    assert again.parameters == pytest.approx(fit.parameters)
    assert again.loss == pytest.approx(fit.loss)
    north = hbvjax.load(tmp_path, condition="north")
    assert (north.beta, north.initial_state["S"]) == (fit.parameters["beta[north]"], 5000)
    with pytest.warns(hbvjax.ModelWarning, match="only the estimates that they share"):
        hbvjax.load(tmp_path)
    with pytest.raises(hbvjax.InputError, match="Did you mean 'north'"):
        hbvjax.load(tmp_path, condition="nort")


@pytest.mark.exhaustive
def test_intervals_and_projections_are_given_for_each_region(study):
    _, fit, theirs = study
    found = hbvjax.profile(fit, ["beta", "r0[east]"])
    assert list(found.profiles) == [*list(fit.parameters)[:3], "r0[east]"]
    spare = len(theirs.fun) - 4
    covariance = np.linalg.inv(theirs.jac.T @ theirs.jac) * 2 * theirs.cost / spare
    slopes = np.array([0, 0, 1 / theirs.x[3], -theirs.x[2] / theirs.x[3] ** 2])
    half = student.ppf(0.975, spare) * np.sqrt(slopes @ covariance @ slopes)
    assert found["r0[east]"].upper - found["r0[east]"].lower == pytest.approx(2 * half, rel=0.03)

    draws = hbvjax.bootstrap(fit, 32)
    assert draws.values["r0[east]"] == pytest.approx(
        draws.values["beta[east]"] / draws.values["gamma"]
    )
    ahead = hbvjax.project(draws, [30.0, 40.0], {"none": {"beta": 0}})
    for place, (name, (_, start, _)) in enumerate(REGIONS.items()):
        path = sir_by_scipy(np.array([30.0, 40.0]), theirs.x[place], theirs.x[3], (start, 10, 0))[1]
        assert ahead.bands["baseline"][f"sick[{name}]"].median == pytest.approx(path, rel=0.03)
        decayed = path[0] * np.exp(-10 * theirs.x[3])
        assert ahead.bands["none"][f"sick[{name}]"].median[1] == pytest.approx(decayed, rel=0.03)


@pytest.mark.long
def test_each_region_has_its_panel_and_its_row(study):
    data, *others = fit_exhibits([study[1]])
    panels = data.figure().axes[::2]
    assert [ax.texts[0].get_text() for ax in panels] == list(REGIONS)
    assert [len(ax.lines[0].get_xdata()) for ax in panels] == [len(r[2]) for r in REGIONS.values()]
    assert list(others[-1].table["S"]) == [5000, 990, 2000]


def test_the_command_line_keeps_the_regions_apart(study, capsys):
    assert run(["fit", str(study[0]), "--condition", "north"]) == 2
    capsys.readouterr()
    assert run(["data", str(study[0].parent / "regions.csv"), "--by", "region", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["labels"][-1] == "east"


def test_a_filter_on_the_regions_leaves_out_what_is_said_of_the_others(study):
    problem = changed_fit_problem(hbvjax.load(study[0]), {"where": {"region": "east"}})
    assert list(problem.free) == ["beta[east]", "gamma"]
    assert problem.settings["conditions"] == {"east": {"S": 2000}}


def test_counts_have_the_periods_of_their_own_region():
    weekly, daily = np.arange(7.0, 50, 7), np.arange(1.0, 6)
    data = {"where": ["a"] * 7 + ["b"] * 5, "t": [*weekly, *daily], "n": np.arange(12.0) + 3}
    problem = hbvjax.FitProblem(
        SIR(),
        data,
        observe={"n": "incidence(cases)"},
        free={"beta": Free(0.1, 1, each=True)},
        loss="poisson",
        by="where",
        conditions={"b": {"gamma": "2*gamma"}},
    )
    means = [
        -np.diff(sir_by_scipy(times, beta, gamma)[0], prepend=990)
        for times, beta, gamma in ((weekly, 0.4, 0.25), (daily, 0.9, 0.5))
    ]
    expected = -poisson.logpmf(data["n"], np.concatenate(means)).sum()
    assert problem.loss({"beta[a]": 0.4, "beta[b]": 0.9}) == pytest.approx(expected, rel=1e-5)
    assert {name: one.usual for name, one in problem.periods.items()} == {"n[a]": 7, "n[b]": 1}


def lines(count, **options):
    data = {
        "r": np.repeat(np.arange(count), 3),
        "t": np.arange(3.0 * count),
        "y": np.ones(3 * count),
    }
    free = {"a": Free(0, 9, each=True), "b": Free(0.1, 9, log=True, prior="normal(1, 1)")}
    return hbvjax.FitProblem(
        Line(),
        data,
        **{"observe": {"y": "y"}, "free": free, "by": "r", "solver": "explicit"} | options,
    )


def test_derivatives_of_separate_parameters_are_found_together():
    objective = objective_of(lines(4, conditions={"2": {"b": "3*b"}, "3": {"y": 7}}))
    assert len(objective.sparsity.directions) == 2
    point = np.array([[1.0, 2.0, 3.0, 4.0, np.log(2)]])
    slopes = np.asarray(jacobians(objective, point).fitted_jacobian[0])
    of_a = np.kron(np.diag([1, 1, 1, 0]), np.ones((3, 1)))
    of_b = 2 * np.arange(12) * np.repeat([1, 1, 3, 1], 3)
    rows = [np.column_stack([of_a, of_b]), np.zeros((4, 5)), [0, 0, 0, 0, 2]]  # padding; the prior
    assert slopes == pytest.approx(np.vstack(rows))


def test_the_program_does_not_grow_with_the_regions():
    def length(count):
        objective = objective_of(lines(count))
        return str(jax.make_jaxpr(jacobians)(objective, np.ones((2, count + 1)))).count(" = ")

    assert length(400) <= 1.02 * length(40)


@pytest.mark.exhaustive
def test_events_meet_each_regions_own_times_in_both_modes_of_derivative(typed):
    model = typed("""
        compartments = { x = 1 }
        parameters = { k = 0.3, dose = 2 }
        equations = { x = "-k*x" }
        events = [{ at = 2.5, set = { x = "x + dose" } }]
    """)
    data = {"r": list("aaabb"), "t": np.array([1, 3, 6, 2, 4.0]), "x": np.zeros(5)}
    free = {"k": Free(0.1, 1, each=True)}
    problem = hbvjax.FitProblem(
        model, data, observe={"x": "x"}, free=free, by="r", solver="explicit", rtol=1e-9
    )

    def exact(values):
        k, t = jax.numpy.array([values[f"k[{r}]"] for r in data["r"]]), data["t"]
        return ((jax.numpy.exp(-k * t) + 2 * (t > 2.5) * jax.numpy.exp(-k * (t - 2.5))) ** 2).sum()

    at = {"k[a]": 0.2, "k[b]": 0.6}
    for derivative in (jax.grad, jax.jacfwd):
        ours, theirs = (jax.tree.leaves(derivative(f)(at)) for f in (problem.loss, exact))
        assert np.array(ours) == pytest.approx(np.array(theirs), rel=1e-6)


BINDING = """
    compartments = { A = "a0", B = 0 }
    parameters = { a0 = 3, on = 0.8, off = 0.6, s = 0.5, u = 0.1 }
    flows = [{ from = "A", to = "B", rate = "on*A" }, { from = "B", to = "A", rate = "off*B" }]
"""


def test_a_condition_starts_from_the_steady_state_of_another(typed):
    problem = hbvjax.FitProblem(
        typed(BINDING),
        {"c": ["washed", "fresh"], "t": [1.0, 2.0], "A": [0.0, 0.0]},
        observe={"A": "A"},
        free={"off": (0.1, 2)},
        by="c",
        conditions={"slow": {"on": 0.2}, "washed": {"B": 0}},
        steady_state={"washed": "slow"},
        solver="implicit",
    )

    def after(t, start):
        rates = lambda t, y: [0.6 * y[1] - 0.8 * y[0], 0.8 * y[0] - 0.6 * y[1]]  # noqa: E731
        return solve_ivp(rates, (0, t), start, rtol=1e-10, atol=1e-12).y[0, -1]

    expected = after(1, [3 * 0.6 / 0.8, 0]) ** 2 + after(2, [3, 0]) ** 2
    assert problem.loss() == pytest.approx(expected, rel=1e-5)


@pytest.mark.long
def test_a_state_that_never_rests_has_no_loss():
    assert lines(2, steady_state={"0": "1"}, solver="implicit").loss() == np.inf


@pytest.mark.long
def test_noise_formulae_and_mixed_losses_match_scipy(typed):
    t = np.linspace(0.2, 4, 20)
    random = np.random.default_rng(0)

    def model(on):
        bound = 3 * on / (on + 0.6) * (1 - np.exp(-(on + 0.6) * t))
        return 3 - bound, bound

    free, bound = model(0.8)
    free = free * (1 + 0.05 * random.normal(size=20))
    bound = bound * np.exp(0.2 * random.normal(size=20))
    problem = hbvjax.FitProblem(
        typed(BINDING),
        {"t": t, "A": free, "B": bound},
        observe={"A": "A", "B": "B"},
        free={"on": (0.1, 3), "u": Free(1e-3, 1, log=True), "s": Free(1e-4, 1e4, log=True)},
        loss="gaussian",
        lognormal=["B"],
        noise_formula={"A": "u*A", "B": "s"},
        solver="explicit",
    )
    assert (objective_of(problem).levels.owners[:, 0] == [3, 2]).all()  # only s is worked out
    assert len(objective_of(problem).sparsity.directions) == 2

    def theirs(values):
        (a, b), (u, s) = model(values[0]), np.exp(values[1:])
        return -norm.logpdf(free, a, u * a).sum() - lognorm.logpdf(bound, s, scale=b).sum()

    best, fit = minimize(theirs, [0.8, -3, -2]), hbvjax.fit(problem, FAST)
    assert fit.converged
    assert fit.loss == pytest.approx(best.fun, abs=1e-4)
    assert list(fit.parameters.values()) == pytest.approx([best.x[0], *np.exp(best.x[1:])], 1e-3)
    assert fit.noise["B"] == pytest.approx(fit.parameters["s"])
    error = fit.identifiability.standard_errors["s"]
    assert error == pytest.approx(fit.parameters["s"] / np.sqrt(40), rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conditions": {"7": {"a": 1}}}, "condition, which has no data: '7'"),
        ({"conditions": {"0": {"c": 1}}}, "In '0': Unknown parameter or compartment 'c'"),
        ({"conditions": {"0": {"y": -1}}}, "outside its valid range"),
        ({"conditions": {"0": {"a": "2*y"}}}, "parameters only"),
        ({"conditions": {"0": {"a": "2*b", "b": "3*a"}}}, "has a formula there too"),
        ({"conditions": {"0": {"b": 1}, "1": {"b": 2}}}, "Every condition sets b"),
        ({"by": None, "time": "t"}, "name their column in `by`"),
        ({"free": {"a[2]": (0, 1)}}, r"Unknown estimate 'a\[2\]'"),
        ({"steady_state": {"0": "rest"}}, "Unknown condition 'rest'"),
        ({"noise_formula": {"y": "a"}}, "needs the gaussian or the lognormal loss"),
    ],
)
def test_mistakes_are_refused_by_name(options, message):
    with pytest.raises(hbvjax.InputError, match=message):
        lines(2, **options)
