"""From a file to an interval. The expected values are SciPy's, each count in its own period."""

from pathlib import Path

import numpy as np
import pytest

import hbvjax

pytestmark = pytest.mark.warns("other_optima")  # from a fixture that the tests share

CASES = Path(__file__).parent / "cases"


def problem(name):
    return hbvjax.load(CASES / f"{name}.toml").fit_problem()


@pytest.mark.exhaustive
def test_weekly_deaths_beside_daily_cases():
    found = hbvjax.profile(hbvjax.fit(problem("two_schedules"), "lm"), "ifr")["ifr"]
    assert (found.estimate, found.lower, found.upper) == pytest.approx(
        (0.099, 0.092, 0.106), abs=6e-4
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "expected", "within"),
    [
        ("absent_rows", {"beta": 0.502, "gamma": 0.250}, 6e-4),
        ("staggered_weeks", {"gamma": 0.25139}, 1e-5),
    ],
)
@pytest.mark.warns("period_assumed")
def test_absent_rows_and_staggered_weeks(name, expected, within):
    found = hbvjax.fit(problem(name), "lm").parameters
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=within)


@pytest.mark.exhaustive
def test_the_increases_of_a_total_give_the_fit_of_the_daily_counts():
    total = problem("cumulative")
    assert [note.code for note in total.warnings] == ["running_total"]
    daily = total.replace(
        data=hbvjax.read_table(CASES / "cumulative.csv"),
        observe={"new": "incidence(cases)"},
        loss="poisson",
    )
    differenced = hbvjax.fit(total.replace(cumulative=["cum"], loss="poisson"), "lm")
    assert differenced.parameters == pytest.approx(hbvjax.fit(daily, "lm").parameters, rel=1e-5)
    assert not differenced.warnings


@pytest.mark.long
@pytest.mark.warns("model_is_zero", "running_total", "undetermined")
def test_a_logarithm_of_zero_names_its_row():
    fit = hbvjax.fit(problem("model_is_zero"), "lm")
    assert "model_is_zero" in [note.code for note in fit.warnings]
    with pytest.raises(hbvjax.InputError, match="0 for 'R' in the row at time 0"):
        hbvjax.profile(fit)


@pytest.fixture(scope="module")
def twins():
    """Swapping the two rates, with c to match, leaves every fitted value as it is."""
    return hbvjax.fit(problem("two_optima"), "lm")


def test_a_profile_shows_both_optima(twins):
    found = hbvjax.profile(twins, ["gamma", "sigma"])
    np.testing.assert_allclose(found["gamma"].pieces, found["sigma"].pieces, rtol=5e-3)
    (low, below), (above, high) = found["gamma"].pieces
    assert low < 0.142 < below < above < 0.5 < high == found["gamma"].upper
    assert "separate intervals" in found.warnings[0]


@pytest.mark.exhaustive
def test_chains_start_from_both_optima_unless_a_prior_chooses(twins):
    draws = hbvjax.nuts(twins, draws=1000, warmup=300)
    low, high = draws.interval("gamma")
    assert low < 0.142 and high > 0.55 and draws.r_hat["gamma"] > 1.5
    assert [note.code for note in draws.warnings if note.code != "divergences"] == ["other_optima"]
    priors = {"gamma": lambda gamma: -0.5 * ((gamma - 0.15) / 0.03) ** 2}
    chosen = hbvjax.nuts(twins, priors=priors, draws=1000, warmup=300, chains=2)
    assert chosen.interval("gamma")[1] < 0.2 and chosen.optimum is None


@pytest.mark.exhaustive
def test_a_scenario_follows_a_series_and_the_time(typed):
    model = typed("""
        compartments = { y = 0 }
        parameters = { k = 1, c = { times = [0, 12, 16], values = [1, 3, 2] } }
        equations = { y = "k*c" }
    """)
    t = np.arange(1.0, 11)
    data = {"t": t, "y": 2 * t + 0.1 * np.sin(3 * t)}
    fit = hbvjax.fit(hbvjax.FitProblem(model, data, observe={"y": "y"}, free={"k": (0, 9)}), "lm")
    draws = hbvjax.bootstrap(fit, 32)
    scenarios = {"same": {"c": "1*c"}, "both": {"c": "c/2", "k": "k*(t < 14)"}, "fixed": {"c": 1}}
    changes = hbvjax.project(draws, [10, 20], scenarios).changes
    found = [changes[name]["y"].median[1] / np.median(draws.values["k"]) for name in scenarios]
    assert found == pytest.approx([0, 4 - 22, 10 - 22], abs=1e-5)
