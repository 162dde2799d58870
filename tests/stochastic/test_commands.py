"""Chance on the command line and in the report."""

import json
import subprocess
import sys

import pytest
from support import EXAMPLES, case, case_path

import hbvjax
from hbvjax.cli.app import run

pytestmark = pytest.mark.optimised


def test_simulate_prints_and_saves_the_runs(capsys, tmp_path):
    words = ["simulate", str(case_path("small_sir")), "--stochastic", "exact", "--runs", "20000"]
    words += ["--seed", "1", "--until", "6", "--step", "1"]
    assert run([*words, "--json", "--out", str(tmp_path)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["mean"]["I"][-1] == pytest.approx(4.55397, abs=0.091)
    assert found["sd"]["S"][-1] == pytest.approx(8.60461, abs=0.2)
    assert found["extinct"][-1] == pytest.approx(0.162701, abs=0.01)
    assert found["quantiles"]["S"]["0.975"][-1] == 28 and found["final_size"]["mean_error"] > 0
    assert {"stochastic-fan-chart.png", "stochastic-final-size.csv"} < {
        one.name for one in tmp_path.iterdir()
    }
    assert run(words) == 0
    assert f"no infected is {found['extinct'][-1]:.4f} ± 0.0026" in capsys.readouterr().out
    assert run([*words, "--rt"]) == 2 and "take none of: --rt" in capsys.readouterr().err


def test_noise_needs_only_runs(capsys):
    words = ["simulate", str(case_path("geometric")), "--until", "5", "--step", "1", "--json"]
    assert run([*words, "--runs", "20000", "--seed", "1"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["mean"]["I"][-1] == pytest.approx(16.4872, abs=0.22) and found["extinct"] is None
    assert run(words) == 0
    assert json.loads(capsys.readouterr().out)["warning_codes"] == ["noise_left_out"]


def test_the_fan_chart_has_the_runs_and_the_ode():
    from matplotlib.figure import Figure

    result = hbvjax.simulate_stochastic(case("small_sir"), range(7), runs=200)
    median, *paths, ode = hbvjax.plot.fan_chart(result, "I", Figure().add_subplot()).lines
    assert (median.get_ydata() == result.quantiles["I"][0.5]).all()
    assert (paths[4].get_ydata() == result.paths["I"][4]).all()
    assert ode.get_ydata() == pytest.approx(
        hbvjax.simulate(case("small_sir"), range(7)).values["I"]
    )
    bars = hbvjax.plot.final_size(result, Figure().add_subplot()).patches[0].get_data()
    centres = (bars.edges[1:] + bars.edges[:-1]) / 2
    assert bars.values @ centres == pytest.approx(result.final_size.mean)


def test_sbml_is_not_written_without_the_noise(tmp_path):
    with pytest.raises(hbvjax.InputError, match="no noise"):
        hbvjax.convert(case_path("geometric"), tmp_path / "model.xml")


def test_a_reaction_that_moves_several_is_not_run_one_by_one(tmp_path):
    (tmp_path / "one.toml").write_text('compartments = { X = 1 }\nflows = [{ to = "X", rate = 3 }]')
    hbvjax.convert(tmp_path / "one.toml", path := tmp_path / "model.xml")
    assert hbvjax.simulate_stochastic(hbvjax.load(path), [0], runs=2).mean["X"] == 1
    path.write_text(path.read_text().replace('stoichiometry="1"', 'stoichiometry="5"'))
    assert hbvjax.simulate(hbvjax.load(path), [1]).values["X"] == pytest.approx(16)
    with pytest.raises(hbvjax.InputError, match="the stoichiometry 5"):
        hbvjax.simulate_stochastic(hbvjax.load(path))


@pytest.mark.long
def test_the_same_seed_on_any_number_of_devices():
    def on(cores):
        words = ["simulate", case_path("small_sir"), "--stochastic", "tau", "--runs", "20000"]
        command = [sys.executable, "-m", "hbvjax", *words, "--json", "--cores", str(cores)]
        return json.loads(subprocess.check_output([*command, "--step", "10"]))

    assert on(1) == on(3)


@pytest.mark.long
def test_the_boarding_schools_report(tmp_path):
    model = hbvjax.load(EXAMPLES / "boarding_school_jumps.toml")
    fitted = hbvjax.fit(model.fit_problem().replace(particles=500))
    assert fitted.converged and fitted.log_likelihood == pytest.approx(-61.5, abs=0.6)
    assert fitted.parameters == pytest.approx({"beta": 2.9, "kappa": 1, "gamma": 0.48}, rel=0.15)
    page = hbvjax.report(model, tmp_path, fit=fitted, only=["chance"]).read_text()
    for words in ("with probability 0.333333", "1,000 runs of exact", "effective sample size"):
        assert words in page
    assert (tmp_path / "chance-fan-chart.pdf").exists()
