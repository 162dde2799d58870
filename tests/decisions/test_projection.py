"""Scenarios, economics and targets on a decay y' = -k y, where all have closed forms."""

import json

import numpy as np
import pytest
from scipy import integrate, stats
from support import case, case_path, write_model

import hbvjax
from hbvjax import Economics, InputError
from hbvjax.cli.app import run

DECAY = """
time_unit = "year"
end = 10
infected = ["y"]
compartments = { y = 100 }
parameters = { k = 0.1, u = 0, price = 5, fee = 0 }
flows = [{ from = "y", rate = "(k + u)*y", name = "cures" }]
"""
ECONOMICS = Economics("price*u*y + fee", "y", 0.03, [1, 3])
TIMES = np.arange(2.0, 11)


def burden(k, u):
    """Discounted from time 2 to 10."""
    return 100 * np.exp(-2 * k) * -np.expm1(-8 * (k + u + 0.03)) / (k + u + 0.03)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return hbvjax.load(write_model(tmp_path_factory.mktemp("decay"), DECAY))


@pytest.fixture(scope="module")
def result(model):
    scenarios = {
        "treat": {"u": 0.2},
        "same": {"price": 9},
        "waste": {"fee": 1},
        "save": {"fee": -1},
        "both": {"u": 0.1, "price": -1},
        "harm": {"u": -0.05},
    }
    return hbvjax.project(
        model,
        TIMES,
        scenarios,
        outputs=["y", "incidence(cures)"],
        uncertain={"k": "uniform(0.05, 0.15)", "price": "gamma(25, 5)"},
        economics=ECONOMICS,
        targets={
            "tenth": "y <= 0.1*at(y, 1)",
            "later": "at(y, 12) < at(y, 4)/10",
            "count": "incidence(cures) < 0.2*at(incidence(cures), 2)",
            "range": "8 < y < 10",
        },
        runs=3000,
    )


def test_means_and_their_errors_are_those_of_the_quadrature(result):
    k = np.linspace(0.05, 0.15, 2001)
    averted, treated = burden(k, 0) - burden(k, 0.2), 0.2 * burden(k, 0.2)
    one = result.economics["treat"]
    assert abs(one.averted - averted.mean()) < 4 * one.averted_error
    assert abs(one.cost - 5 * treated.mean()) < 4 * one.cost_error
    assert abs(one.icer - 5 * treated.mean() / averted.mean()) < 4 * one.icer_error
    assert one.averted_error == pytest.approx(averted.std() / np.sqrt(3000), 0.05)
    accepted = stats.gamma(25, scale=0.2).cdf(np.outer([1, 3], averted / treated)).mean(1)
    assert (abs(one.acceptability - accepted) < 4 * one.acceptability_error).all()
    assert (result.start, result.draws, result.periods["incidence(cures)"]) == (2, 3000, 1)


def test_a_scenario_without_a_meaningful_ratio_has_a_verdict_instead(result):
    assert {name: (one.verdict, one.icer is None) for name, one in result.economics.items()} == {
        "treat": ("averts burden, at a cost", False),
        "same": ("changes nothing", True),
        "waste": ("averts nothing, and costs more", True),
        "save": ("averts nothing, and costs less", True),
        "both": ("averts burden, and costs no more", True),
        "harm": ("adds burden, and costs less", True),
    }
    assert result.economics["waste"].cost == pytest.approx(-np.expm1(-0.24) / 0.03)
    assert result.decision.frontier == ["harm", "both", "treat"]
    assert result.decision.baseline_status == "dominated"


def test_the_tornado_has_each_parameter_at_the_ends_of_its_interval(result):
    central, bars = result.decision.tornado["treat"]

    def benefit(k, price):
        return np.array([1, 3]) * (burden(k, 0) - burden(k, 0.2)) - price * 0.2 * burden(k, 0.2)

    cheap, usual, dear = stats.gamma(25, scale=0.2).ppf([0.025, 0.5, 0.975])
    np.testing.assert_allclose(central, benefit(0.1, usual), 1e-6)
    np.testing.assert_allclose(
        bars["k"][1:], [benefit(0.0525, usual), benefit(0.1475, usual)], 1e-6
    )
    np.testing.assert_allclose(bars["price"][1:], [benefit(0.1, cheap), benefit(0.1, dear)], 1e-6)


def test_targets_have_their_probabilities_and_times(result):
    def share(holds):
        return holds(np.linspace(0.05, 0.15, 20001)).mean()

    expected = {
        "tenth": share(lambda k: 9 * k + 1.6 >= np.log(10)),
        "later": share(lambda k: 8 * (k + 0.2) > np.log(10)),
        "count": share(
            lambda k: np.exp(-10 * k - 1.6) * np.expm1(k + 0.2) < 0.2 * np.exp(-2 * k) * np.expm1(k)
        ),
        "range": share(lambda k: abs(100 * np.exp(-10 * k - 1.6) - 9) < 1),
    }
    for name, one in result.attainment["treat"].items():
        assert abs(one.probability - expected[name]) <= 4 * one.error
        assert result.targets["treat"][name] == one.probability
    tenth = result.attainment["treat"]["tenth"]
    assert tenth.time == pytest.approx(2 + (np.log(10) - 0.1) / 0.3, abs=0.15)
    assert tenth.upper == np.inf == result.attainment["baseline"]["tenth"].lower
    assert np.isnan(result.attainment["treat"]["later"].time)


def test_the_least_lever_is_that_of_the_tenth_worst_draw(model):
    result = hbvjax.project(
        model,
        [2, 10],
        uncertain={"k": "uniform(0.05, 0.15)"},
        targets={"tenth": "y <= 0.1*at(y, 1)", "range": "8 < y < 10"},
        lever={"u": (0, 1)},
        runs=1000,
    )
    found = result.levers["u"]["baseline"]["tenth"]
    assert abs(found.value - (np.log(10) - 9 * 0.06) / 8) < 4 * found.error
    assert found.error == pytest.approx(9 / 8 * 0.1 * np.sqrt(0.09 / 1000), 0.5)
    assert result.levers["u"]["baseline"]["range"].verdict == "not met in this range"


@pytest.mark.long
def test_it_is_saved_with_its_figures(result, tmp_path):
    hbvjax.save(result, tmp_path)
    saved = json.loads((tmp_path / "projection.json").read_text())
    assert saved["economics"]["save"]["icer"] is None and saved["start"] == 2
    for name in ("plane", "acceptability", "tornado", "targets-by-time"):
        assert (tmp_path / f"projection-{name}.png").exists()


def test_a_scale_up_runs_in_a_straight_line_from_each_draws_own_value(model):
    scenarios = {"over": {"k": "3*k over 4"}, "by": {"k": "3*k by 6"}}
    found = hbvjax.project(model, TIMES, scenarios, uncertain={"k": "uniform(0.05, 0.15)"}, runs=39)
    k = -np.log(np.array(found.bands["baseline"]["y"])[:, -1:] / 100) / 10
    added = [integrate.quad(lambda t: 2 * min((t - 2) / 4, 1), 2, t, points=[6])[0] for t in TIMES]
    for name in scenarios:
        np.testing.assert_allclose(found.bands[name]["y"], 100 * np.exp(-k * (TIMES + added)), 1e-6)


@pytest.mark.long
def test_integrals_and_peaks_go_back_to_the_models_start(model):
    outputs = ["integral(y)", "peak(y)", "peak_time(y)"]
    found = hbvjax.project(model, [2, 3, 10], {"grow": {"k": -0.1}}, outputs=outputs).bands["grow"]
    assert found["integral(y)"].median[0] == pytest.approx(-1000 * np.expm1(-0.2))
    np.testing.assert_allclose(found["peak(y)"].median, [100, 100, 100 * np.exp(0.6)], 1e-7)
    assert found["peak_time(y)"].median.tolist() == [0, 0, 10]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "memory", ["fractional = { order = 1 }", "definitions = { z = 'y(t - 1)' }"]
)
def test_a_model_with_memory_has_the_same_economics(typed, memory):
    model = typed(DECAY.replace("(k + u)*y", "(k + u)*y" + " + 1e-30*z" * ("z" in memory)) + memory)
    scenarios = {"treat": {"u": "y/100*0.2*exp(0.2)"}, "slow": {"u": "0.2 over 1e-6"}}
    found = hbvjax.project(
        model, TIMES, scenarios, economics=ECONOMICS, targets={"half": "y < at(y, 0)/5"}
    )
    for name, one in found.economics.items():
        assert one.averted == pytest.approx(burden(0.1, 0) - burden(0.1, 0.2), 1e-5)
        assert (one.cost, one.cost_error) == (pytest.approx(burden(0.1, 0.2), 1e-5), 0)
        assert found.targets[name] == {"half": 1}


@pytest.mark.exhaustive
def test_a_class_states_them_as_attributes_and_may_use_functions():
    class Decay(hbvjax.Model):
        compartments, initial = ("y",), {"y": 100}
        uncertain = {"y": "normal(100, 1e-9)", "rates[0]": "normal(0.1, 1e-12)"}
        economics = Economics(lambda t, x: x.rates[1] * x.y, lambda t, x: x.y, 0.03)
        targets = {"few": "y < 20"}
        rates: np.ndarray

        def flows(self, t, x):
            return [hbvjax.Flow("y", None, self.rates.sum() * x.y)]

        def scenarios(self):
            return {"now": {"rates[1]": 0.2}, "soon": {"rates[1]": "0.2 over 1e-7"}}

    found = hbvjax.project(Decay(np.array([0.5, 0.0])), TIMES, runs=8)
    assert [one.cost for one in found.economics.values()] == pytest.approx(
        [0.2 * burden(0.1, 0.2)] * 2
    )
    assert found.targets == {"baseline": {"few": 0}, "now": {"few": 1}, "soon": {"few": 1}}


@pytest.mark.long
@pytest.mark.warns("no_r0")
def test_a_fits_draws_are_joined_by_the_uncertain_ones_and_regions_add_up(model):
    t, labels = np.tile([0.5, 1, 1.5, 2], 2), ["north"] * 4 + ["south"] * 4
    data = {"t": t, "y": np.repeat([100, 50], 4) * np.exp(-0.1 * t), "region": labels}
    problem = hbvjax.FitProblem(
        model,
        data,
        observe={"y": "y"},
        by="region",
        free={"k": (0.01, 1), "y": hbvjax.Free(1, 200, each=True)},
        loss="lognormal",
        noise=1e-4,
    )
    draws = hbvjax.bootstrap(hbvjax.fit(problem, "lm"), 64)
    options = {"economics": ECONOMICS, "targets": {"few": "y < 5"}}
    found = hbvjax.project(
        draws, TIMES, {"treat": {"u": 0.2}}, uncertain={"price": "gamma(25, 5)"}, **options
    )
    one = found.economics["treat"]
    assert one.averted == pytest.approx(1.5 * (burden(0.1, 0) - burden(0.1, 0.2)), 1e-3)
    assert one.cost_error == pytest.approx(0.3 * burden(0.1, 0.2) / 8, 0.3)
    assert found.targets["treat"] == {"few[north]": 0, "few[south]": 1}
    assert list(found.decision.tornado["treat"].bars) == ["price", "fitted parameters"]
    with pytest.raises(InputError, match="The fit sets 'k'"):
        hbvjax.project(draws, TIMES, uncertain={"k": "uniform(0, 1)"})
    with pytest.warns(hbvjax.ModelWarning, match="The fit held u at one value"):
        hbvjax.project(
            draws, TIMES, {"treat": {"u": 0.2}}, uncertain={"u": "uniform(0, 1)"}, **options
        )


@pytest.mark.exhaustive
def test_a_compartment_that_was_negative_before_the_start_is_reported(typed):
    model = typed("compartments = { y = 1 }\nparameters = { k = 2 }\nequations = { y = 't - k' }")
    with pytest.warns(hbvjax.ModelWarning, match="Before the scenarios start, a compartment"):
        hbvjax.project(model, [5, 6])


def test_a_distribution_is_cut_at_its_parameters_range_with_a_warning(typed):
    from hbvjax.decisions.uncertain import Uncertain

    model = typed(DECAY.replace("u = 0", "u = { value = 0, range = [0, 1] }"))
    alone, both = (
        Uncertain(model, {"u": "normal(1, 0.2)"} | more) for more in ({}, {"k": "beta(2, 2)"})
    )
    drawn = alone.draws(4000, 3)["u"]
    assert "50.0% of normal(1, 0.2) is cut off" in alone.warnings[0]
    assert stats.kstest(drawn, stats.truncnorm(-5, 0, 1, 0.2).cdf).pvalue > 1e-3
    assert (both.draws(4000, 3)["u"] == drawn).all()
    assert abs(np.corrcoef(drawn, both.draws(4000, 3)["k"])[0, 1]) < 0.06


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"uncertain": {"kk": "gamma(1, 1)"}}, "Unknown parameter"),
        ({"uncertain": {"y": "normal(-50, 1)"}}, "outside the range"),
        ({"uncertain": {"k": 0.3}}, "a distribution"),
        ({"targets": {"a": "y"}}, "A target is a comparison"),
        ({"targets": {"a": "y < at(y, k)"}}, "must be a number"),
        ({"targets": {"a": "y < at(y, -1)"}}, "not before the model starts"),
        ({"targets": {"a": "y < at(incidence(cures), 2.5)"}}, "begins before the scenarios"),
        ({"economics": Economics("integral(y)", "y")}, "This is a rate"),
        ({"lever": {"u": (0, 1)}}, "there are none"),
        ({"lever": {"u": (1, 1)}, "targets": {"a": "y < 1"}}, "two different numbers"),
        ({"scenarios": {"a": {"u": "1 over 2x"}}}, "A scale-up needs a number"),
        ({"times": [2], "economics": ECONOMICS}, "need two times"),
        ({"period": 0}, "positive length"),
    ],
)
def test_slips_are_named(model, options, message):
    with pytest.raises(InputError, match=message):
        hbvjax.project(model, **{"times": TIMES} | options)


def test_a_files_mistakes_are_listed_together(typed):
    with pytest.raises(InputError, match="4 mistakes") as raised:
        typed(
            DECAY + "uncertain = { k = 'gama(1, 2)' }\ntargets = { a = 'z < 1' }\n"
            "economics = { cost = 'y', burden = 'y', discount = -1 }\nprojection = { form = 2 }"
        )
    for key in ("uncertain.k", "targets.a", "economics", "projection"):
        assert f". {key}: " in str(raised.value)


# By quadrature with SciPy: cost, averted, each with the sd of a draw; acceptability; the targets.
REFERENCE = {
    2015: {
        "infants": (1.04689e7, 6.55e6, 22158, 6702, [0.124, 0.569, 0.971, 1]),
        "infants and adults": (1.68059e7, 1.10e7, 36770, 6795, [0.141, 0.611, 1, 1]),
    },
    2025: {
        "infants": (9.27307e6, 5.29e6, 11196, 3840, [0.036, 0.277, 0.260, 1]),
        "infants and adults": (1.56415e7, 9.38e6, 19514, 4141, [0.043, 0.313, 1, 1]),
    },
}


@pytest.mark.long
@pytest.mark.parametrize("start", [pytest.param(2015, marks=pytest.mark.exhaustive), 2025])
def test_the_command_gives_the_vaccination_case(start, capsys):
    command = ["project", str(case_path("vaccination")), "--from", str(start), "--draws", "4000"]
    assert run([*command, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["start"], found["t"][-1]) == (start, 2050)
    for name, (cost, cost_sd, averted, averted_sd, shares) in REFERENCE[start].items():
        one = found["economics"][name]
        assert abs(one["cost"] - cost) < 4 * cost_sd / 63
        assert abs(one["averted"] - averted) < 4 * averted_sd / 63
        own, shares = [*one["acceptability"], *found["targets"][name].values()], np.array(shares)
        assert (abs(own - shares) <= 4 * np.sqrt(shares * (1 - shares) / 4000) + 1e-3).all()
    assert run(command) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert f"The scenarios start at {start}." in text and "Monte Carlo standard error" in text


@pytest.mark.long
def test_the_options_state_a_decision_and_the_step_sets_the_period(tmp_path, capsys):
    options = "--from 2 --until 9 --step 2 --output incidence(cures) --cost u*y --burden y --json"
    command = ["project", str(write_model(tmp_path, DECAY)), *options.split()]
    assert run([*command, "--scenario", "a: u=0.2", "--target", "few: y < 20"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["t"], found["periods"]) == ([2, 4, 6, 8, 9], {"incidence(cures)": 2})
    last = found["bands"]["baseline"]["incidence(cures)"]["median"][-1]
    assert last == pytest.approx(100 * (np.exp(-0.7) - np.exp(-0.9)))
    assert found["targets"] == {"baseline": {"few": 0}, "a": {"few": 1}}


@pytest.mark.exhaustive
def test_the_peak_case():
    outputs = ["peak(I)", "peak_time(I)", "integral(I)"]
    bands = hbvjax.project(case("peak"), [0, 15, 120], outputs=outputs, runs=20).bands["baseline"]
    expected = [[721.2963, 2338.839], [15, 24.36187], [2656.598, 44639.54]]
    np.testing.assert_allclose([one.median[1:] for one in bands.values()], expected, 5e-7)
