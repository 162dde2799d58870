import json
import math
import os
import subprocess
import sys

import pytest
from support import EXAMPLES, ROOT, case_path, write_model

import hbvjax
from hbvjax.cli.app import run

SCHOOL = EXAMPLES / "boarding_school.toml"
SAVED = ROOT / "tests" / "release" / "fit-1.json"


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


@pytest.fixture
def cli(capsys):
    def cli(*arguments, status=0):
        code, output = run([*map(str, arguments), "--json"]), capsys.readouterr()
        assert code == status, output.err
        content = json.loads(output.out, parse_constant=refuse)
        assert isinstance(content["warnings"], list)
        assert len(content["warning_codes"]) == len(content["warnings"])
        return content

    return cli


def test_models_and_simulate(cli):
    assert len(cli("models")["models"]) == 6
    found = cli("simulate", SCHOOL, "--until", 2.5, "--step", 1, "--set", "I=3", "--set", "beta=0")
    assert found["t"] == [0, 1, 2, 2.5] and found["values"]["N"] == pytest.approx([765] * 4)


@pytest.mark.exhaustive
def test_what_a_model_lacks_is_null_and_the_rest_is_given(cli, tmp_path):
    found = cli("analyse", case_path("imported_cases"), "--out", tmp_path)
    assert found["r0"] is None and found["disease_free"] is None and found["endemic"][0]["stable"]
    found = cli("analyse", case_path("fourteen_stages"))
    assert found["endemic"][0]["routh_hurwitz"]["satisfied"]


@pytest.mark.exhaustive
def test_greek_names_can_be_spelled_out_in_options(cli, tmp_path):
    model = EXAMPLES / "hbv_within_host.toml"
    found = cli("simulate", model, "--set", "beta=2e-10", "--until", 0, "--rt", "--out", tmp_path)
    assert found["rt"] == pytest.approx([2e-10 * 1.36e7 * 200 / 0.051 / 0.67])
    assert cli("bifurcation", model, "--vary", "delta=0.01:1")["parameter"] == "δ"


@pytest.mark.exhaustive
def test_limits_and_budgets_from_the_options(cli, tmp_path):
    """Where u averages b over a unit of time, the least integral of (u - 2)^2 is (2 - b)^2."""
    model = write_model(
        tmp_path,
        """
        compartments = { y = 0 }
        parameters = { u = 0 }
        equations = { y = "u" }
        control = { horizon = 1, cost = "(u - 2)^2", bounds = { u = [0, 3] } }
        """,
    )
    found = cli("control", model, "--terminal-constraint", "y <= 0.5")
    assert [found["objective"], found["constraints"][0]["multiplier"]] == pytest.approx(
        [2.25, 3], 1e-4
    )
    found = cli("control", model, "--terminal-constraint", "y >= 4", status=1)
    assert "infeasible" in found["warning_codes"]
    found = cli("control", model, "--budgets", "0.5:1.5:3", "--spending", "u")
    assert found["objectives"] == pytest.approx([2.25, 1, 0.25], 1e-4)


@pytest.mark.exhaustive
def test_a_running_total_and_its_period_from_the_options(cli, tmp_path, capsys):
    model = write_model(
        tmp_path,
        """
        time_unit = "day"
        compartments = { y = 0 }
        parameters = { k = 1 }
        flows = [{ name = "cases", to = "y", rate = "k" }]
        """,
    )
    data = tmp_path / "weeks.csv"
    data.write_text("year,week,total\n2020,52,60\n2020,53,140\n2021,1,210\n")
    options = ["--data", data, "--observe", "total=y", "--free", "k=1:50", "--cumulative", "total"]
    assert (
        run(list(map(str, ["fit", model, *options, "--method", "lm", "--out", tmp_path / "fit"])))
        == 0
    )
    assert "'total': 7 days, from its row's time" in capsys.readouterr().out
    found = cli("project", tmp_path / "fit", "--output", "incidence(cases)", "--until", 30)
    assert found["t"] == [21, 28, 35]
    assert found["bands"]["baseline"]["incidence(cases)"]["median"][1:] == pytest.approx(
        [70] * 2, abs=2
    )


def test_the_analysis_commands(cli, tmp_path, capsys):
    found = cli("analyse", SCHOOL, "--set", "gamma=0.85", "--out", tmp_path)
    assert found["r0"] == pytest.approx(2) and found["endemic"] == []
    assert found["disease_free"]["stable"] is False and found["sensitivity"][
        "gamma"
    ] == pytest.approx(-1)
    assert json.loads((tmp_path / "analysis.json").read_text())["format_version"] == 1
    assert (tmp_path / "analysis-sensitivity.png").stat().st_size > 1000
    assert cli("bifurcation", SCHOOL, "--vary", "beta=0.1:2")["crossings"][0][
        "value"
    ] == pytest.approx(0.45)
    assert cli("sensitivity", SCHOOL, "--method", "prcc")["indices"]["prcc"]["beta"][0] > 0.9
    assert cli("stability", SCHOOL, "--lyapunov", "I")["evidence"][0]["holds"] is False
    assert run(["analyse", str(SCHOOL)]) == 0
    assert "No endemic state" in capsys.readouterr().out


@pytest.mark.exhaustive
def test_the_boarding_school_by_every_method(cli, tmp_path):
    found = cli("fit", SCHOOL, "--method", "gwo,optax,hybrid,lm,de", "--out", tmp_path)
    assert found["parameters"] == pytest.approx({"beta": 1.6692, "gamma": 0.44345}, rel=3e-5)
    for method in found["methods"].values():
        assert method["rmse"] == pytest.approx(17.159, abs=2e-3)
        assert method.keys() >= {
            "parameters",
            "loss",
            "r0",
            "evaluations",
            "seconds",
            "compile_seconds",
        }
    assert "equal leader weights" in found["methods"]["gwo"]["description"]
    assert cli("analyse", tmp_path / "fit.json")["r0"] == pytest.approx(found["r0"])
    refused = cli("fit", tmp_path / "fit.json", "--method", "lm", "--out", tmp_path, status=2)
    assert "would replace" in refused["error"] and not list(tmp_path.glob(".writing*"))


@pytest.mark.long
def test_another_file_replaces_the_models_own_data(cli, tmp_path):
    days = range(1, 15)
    ill = hbvjax.simulate(hbvjax.load(SCHOOL).replace(beta=1.2), days).values["I"]
    rows = [
        f"{place};{day};{factor * y:.6f}"
        for place, factor in (("A", 1), ("B", 2))
        for day, y in zip(days, ill, strict=True)
    ]
    (tmp_path / "other.csv").write_text("\n".join(["school;day;ill", *rows]).replace(".", ","))
    found = cli(
        "fit", SCHOOL, "--method", "lm", "--data", tmp_path / "other.csv", "--where", "school=A"
    )
    assert found["parameters"] == pytest.approx({"beta": 1.2, "gamma": 0.45}, rel=1e-4)


@pytest.mark.exhaustive
def test_intervals_and_projections_from_a_saved_fit(cli, tmp_path):
    profile = cli("intervals", SAVED, "--of", "r0", "--out", tmp_path)["profiles"]["r0"]
    assert 3.4 < profile["lower"] < 3.7642 < profile["upper"] < 4.1
    found = cli(
        "project",
        SAVED,
        "--until",
        18,
        "--scenario",
        "care: gamma=2*gamma",
        "--draws",
        32,
        "--out",
        tmp_path,
    )
    assert found["changes"]["care"]["in_bed"]["upper"][-1] < 0
    assert (tmp_path / "projection-bands.pdf").exists() and (
        tmp_path / "profile-intervals.png"
    ).exists()


@pytest.mark.exhaustive
def test_a_holdout_names_the_options_that_it_ignores_and_fails_with_its_fit(cli, monkeypatch):
    arguments = ("project", SAVED, "--holdout", 2, "--draws", 8)
    assert "option_ignored" not in cli(*arguments)["warning_codes"]
    monkeypatch.setattr("hbvjax.fitting.search.record.has_converged", lambda *_: False)
    found = cli(*arguments, "--method", "nuts", "--until", 30, status=1)
    assert {"option_ignored", "not_converged"} <= set(found["warning_codes"])
    assert any("Not used: --method nuts, --until." in text for text in found["warnings"])


@pytest.mark.long
def test_an_interrupted_run_keeps_what_it_finished(cli, tmp_path, monkeypatch):
    from hbvjax.uncertainty import resampling

    calls, descend = [], resampling.descend

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return descend(*arguments)

    monkeypatch.setattr(resampling, "descend", interrupted)
    cli("intervals", SAVED, "--method", "bootstrap", "--out", tmp_path, status=130)
    assert len(json.loads((tmp_path / "draws.json").read_text())["values"]["beta"][0]) == 64


@pytest.mark.exhaustive
def test_control_saves_even_when_it_has_not_converged(cli, tmp_path):
    model = EXAMPLES / "vaccination_control.toml"
    stopped = cli("control", model, "--iterations", 2, "--out", tmp_path, status=1)
    assert not stopped["converged"] and (tmp_path / "control-controls.csv").exists()
    found, idle = cli("control", model, "--use", "v,w"), cli("control", model, "--use", "none")
    assert found["converged"] and found["objective"] < min(stopped["objective"], idle["objective"])
    assert len(found["controls"]["v"]) == len(found["t"]) == len(found["costates"]["S"])


@pytest.mark.long
def test_derive_saves_its_formulae_and_checks_a_file(cli, tmp_path):
    found = cli("derive", SCHOOL, "--out", tmp_path)
    assert found["r0"] == "beta/gamma" and found["costates"] is None
    assert r"\mathbf{F}" in (tmp_path / "derivation.tex").read_text("utf-8")
    (tmp_path / "mine.toml").write_text('r0 = "beta/k"\n[abbreviations]\nk = "gamma + 0.01"')
    found = cli("derive", SCHOOL, "--check", tmp_path / "mine.toml", status=1)
    assert found["wrong"] == ["r0"] and set(found["claims"][0]["point"]) == {"beta", "gamma"}


def test_data_says_the_range_of_times_over_all_regions(tmp_path, capsys):
    (tmp_path / "d.csv").write_text("region,day,y\neast,2,4\neast,5,6\nwest,1,3\nwest,3,9\n")
    assert run(["data", str(tmp_path / "d.csv"), "--by", "region"]) == 0
    assert "from 1 to 5." in capsys.readouterr().out


def test_data_and_new(cli, tmp_path):
    (tmp_path / "d.csv").write_text("year,y\n2001,\n2000,3\n")
    assert cli("data", tmp_path / "d.csv") == {
        "t": [2000, 2001],
        "ends": [2001, 2002],
        "values": {"y": [3, None]},
        "warnings": [],
        "warning_codes": [],
    }
    starter = cli("new", tmp_path / "m.toml")["file"]
    assert cli("simulate", starter)["values"]["N"][-1] == pytest.approx(1000)
    assert "exists" in cli("new", tmp_path / "d.csv", status=2)["error"]
    assert (tmp_path / "d.csv").read_text().startswith("year")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("analyse peter2002", "Did you mean 'peter2020'"),
        ("analyse missing.toml", "no such file"),
        ("simulate peter2020 --set beta", "NAME=VALUE"),
        ("simulate peter2020 --set beta=nan", "finite number"),
        ("simulate kiemtore2024 --until 23", "own clock"),
        ("simulate peter2020 --step 0", "positive"),
        ("simulate peter2020 --step 1e-12", "fewer than"),
        ("simulate peter2020 --until soon", "--until"),
        ("simulate peter2020 --bogus", "--bogus"),
        ("fit peter2020", "no data"),
        ("fit kiemtore2024 --method wolf", "Unknown method"),
        ("fit kiemtore2024 --wolves 2", "at least 3"),
        ("control peter2020 --use g4", "Unknown control"),
        ("control peter2020 --bounds g1=1:0", "reversed"),
        ("control nwaokolo2020", "no control problem"),
        (f"simulate peter2020 --out {SCHOOL}", "not a writable folder"),
    ],
)
def test_bad_input_exits_with_2(cli, arguments, message):
    assert message in cli(*arguments.split(), status=2)["error"]


def test_a_stiff_model_needs_no_flag(cli):
    found = cli("simulate", SCHOOL, "--set", "beta=1e9", "--until", 2)
    assert found["solver"] == "implicit"
    assert found["values"]["I"][-1] == pytest.approx(763 * math.exp(-0.9), rel=1e-6)


def test_each_warning_has_its_code(cli, tmp_path):
    (tmp_path / "d.csv").write_text("t,y\n1,5%\n2,-\ntotal,5%\n")
    found = cli("data", tmp_path / "d.csv")
    assert found["warning_codes"] == ["rows_left_out", "dash_is_blank", "per_cent_kept"]
    assert "12% is read as 12" in found["warnings"][2]


def test_a_failed_computation_exits_with_1(cli):
    assert (
        "implicit"
        in cli("simulate", SCHOOL, "--set", "beta=1e9", "--solver", "explicit", status=1)["error"]
    )


@pytest.mark.exhaustive
def test_a_damaged_unwritable_or_shared_cache_is_harmless(tmp_path):
    def simulate(*caches):
        command = [sys.executable, "-m", "hbvjax", "simulate", str(SCHOOL), "--json"]
        runs = [
            subprocess.Popen(
                command,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=os.environ | {"HBVJAX_CACHE": str(cache)},
            )
            for cache in caches
        ]
        return {(*one.communicate(), one.returncode) for one in runs}

    ((output, errors, status),) = expected = simulate(tmp_path, tmp_path)
    entries = list(tmp_path.glob("programs-*/*"))
    assert entries and status == 0 and errors == b"" and json.loads(output)["t"]
    for entry in entries:
        entry.write_bytes(b"damaged")
    assert simulate(tmp_path, SCHOOL / "not a folder") == expected
    assert all(entry.read_bytes() != b"damaged" for entry in entries)


@pytest.mark.long
@pytest.mark.parametrize("flags", [(), ("--all-warnings",)])
def test_many_warnings_of_a_fit_are_gathered_into_a_verdict(capsys, flags):
    assert run(["fit", "kiemtore2024", "--method", "lm", "--iterations", "48", *flags]) in (0, 1)
    said = capsys.readouterr().err
    if flags:
        assert said.count("Warning: ") > 3 and "Verdict" not in said
    else:
        assert "Warning: " not in said and len(said) < 800
        assert "reconstructed" in said and "undetermined" in said and "--prior" in said
