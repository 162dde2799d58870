"""Covariates, doses, several sources and NONMEM's layout, against sums of exponentials."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from support import case, case_path

import hbvjax
from hbvjax import InputError

BODY = """
    end = 48
    compartments = { body = 0 }
    parameters = { k = 0.1, volume = 20, inflow = 0, start = 0 }
    equations = { body = "inflow - k*body" }
"""
# Patient, time, amount, and the rate if it is an infusion.
DOSES = [("a", 0, 100, 0), ("a", 12, 50, 0), ("a", 24, 50, 0), ("b", 3, 80, 20), ("b", 5, 30, 0)]


class Body(hbvjax.Model):
    compartments = ("body",)
    initial = {"body": 0.0}
    k: float = 0.1
    volume: float = 20.0
    inflow: float = 0.0

    def flows(self, t, x):
        return [
            hbvjax.Flow(None, "body", self.inflow),
            hbvjax.Flow("body", None, self.k * x.body),
        ]


def level(patient, t, k=0.1, before=False):
    total = 0.0
    for _, at, amount, rate in (one for one in DOSES if one[0] == patient):
        if at < t or (at == t and not before):
            lasted = min(t - at, amount / rate) if rate else 0
            entered = rate * (1 - np.exp(-k * lasted)) / k if rate else amount
            total += entered * np.exp(-k * (t - at - lasted))
    return total / {"a": 20, "b": 25}[patient]


RECORDS = f"""\
C,ID,TIME,DV,AMT,RATE,ADDL,II,EVID,MDV,CENS,VOL
.,a,0,0,.,.,.,.,0,0,0,20
.,a,0,.,100,0,0,0,1,1,0,20
.,a,0,{level("a", 0)},.,.,.,.,0,0,0,20
.,a,12,{level("a", 12, before=True)},.,.,.,.,0,0,0,20
.,a,12,.,50,0,1,12,1,1,0,20
C,a,13,999,.,.,.,.,0,0,0,20
.,a,14,999,.,.,.,.,0,1,0,20
.,a,24,{level("a", 24, before=True)},.,.,.,.,0,0,0,20
.,a,30,{level("a", 30)},.,.,.,.,0,0,0,20
.,b,3,0,80,20,0,0,1,1,0,25
.,b,4,{level("b", 4)},.,.,.,.,0,0,0,.
.,b,5,0,30,0,0,0,1,1,0,.
.,b,6,999,.,.,.,.,2,0,0,.
.,b,9,{level("b", 9)},.,.,.,.,0,0,0,.
.,b,40,0.5,.,.,.,.,0,0,1,.
.,c,0,.,10,0,0,0,1,1,0,30
"""
STUDY = """
    [fit]
    data = "records.csv"
    observe = { DV = "body/volume" }
    loss = "gaussian"
    noise = 0.01
    covariates = { VOL = "volume" }
    doses = { AMT = "body", RATE = "inflow" }
    free = { k = [0.01, 1] }
"""


@pytest.fixture
def study(typed, tmp_path):
    def study(records=RECORDS, fit=STUDY):
        (tmp_path / "records.csv").write_text(records)
        return typed(BODY + fit).fit_problem()

    return study


@pytest.mark.warns("rows_left_out")
def test_a_nonmem_file_is_fitted_saved_and_projected_with_each_patients_doses(study, tmp_path):
    fit = hbvjax.fit(study(), "lm")
    assert fit.parameters["k"] == pytest.approx(0.1, rel=1e-5) and fit.rmse < 1e-5
    assert fit.t.tolist() == [0, 0, 12, 24, 30, 4, 9, 40] and fit.censored["DV"][-1] == -1
    assert "left out: c" in fit.warnings[0]
    own = hbvjax.simulate(fit.conditions["b"].model, [8.0]).values["body"]
    assert own[0] / 25 == pytest.approx(level("b", 8), rel=1e-4)

    hbvjax.save(fit, tmp_path / "out")
    assert hbvjax.load_fit(tmp_path / "out").loss == pytest.approx(fit.loss, abs=1e-6)
    ahead = hbvjax.project(hbvjax.bootstrap(fit, 8), [4.0, 24.0, 41.0]).bands["baseline"]
    for patient in "ab":
        expected = [level(patient, t) for t in (4, 24, 41)]
        np.testing.assert_allclose(ahead[f"DV[{patient}]"].median, expected, rtol=0.02)


@pytest.mark.exhaustive
def test_a_class_and_a_dataframe_give_the_gradient_of_the_closed_form():
    frame = pd.read_csv(io.StringIO(RECORDS)).query("C != 'C' and ID != 'c' and TIME != 40")
    problem = hbvjax.FitProblem(
        Body(),
        frame,
        observe={"DV": "body/volume"},
        free={"k": (0.01, 1)},
        covariates={"VOL": "volume"},
        doses={"AMT": "body", "RATE": "inflow"},
        rtol=1e-9,
    )
    samples = [("a", 12, True), ("a", 24, True), ("a", 30, False), ("b", 4, 0), ("b", 9, 0)]

    def squares(k):
        return sum((level(p, t, k, b) - level(p, t, 0.1, b)) ** 2 for p, t, b in samples)

    value, slope = jax.jit(jax.value_and_grad(lambda k: problem.loss(Body(k=k))))(0.2)
    assert float(value) == pytest.approx(squares(0.2), rel=1e-6)
    assert float(slope) == pytest.approx((squares(0.2001) - squares(0.1999)) / 2e-4, rel=1e-5)


def test_samples_before_a_models_own_doses():
    problem = case("predose").fit_problem()
    right = {"k": 0.1, "volume": 20}
    assert problem.replace(predose=True).loss(right) < 1e-9
    assert float(problem.loss(right)) == pytest.approx(4 * 5**2, rel=1e-5)
    frame = problem.data.to_frame().assign(trough=lambda rows: 1 * (rows.t == 12))
    one = problem.replace(data=frame, predose="trough")
    assert float(one.loss(right)) == pytest.approx(3 * 5**2, rel=1e-5)


def test_a_covariate_starts_each_patients_treatment(typed):
    model = typed(BODY + '[[events]]\nat = "start"\nset = { inflow = 2 }')
    starts, t = np.repeat([1.0, 6.5], 3), np.tile([2.0, 7, 20], 2)
    data = {"who": list("aaabbb"), "t": t, "start": starts}
    data["y"] = 20 * (1 - np.exp(-0.1 * np.maximum(t - starts, 0)))
    options = {"observe": {"y": "body"}, "free": {"k": (0, 1)}, "by": "who", "covariates": "start"}
    assert hbvjax.FitProblem(model, data, **options).loss() < 1e-9


def test_outputs_and_routes_get_columns_of_their_own():
    frame = pd.DataFrame(
        {
            "id": 1,
            "time": [0, 0, 1, 1, 2],
            "amount": [5, 7, None, None, None],
            "adm": [1, 2, None, None, None],
            "y": [None, None, 3, 4, 9],
            "ytype": [None, None, 1, 2, 2],
            "cens": [0, 0, 0, 0, -1],
        }
    )
    table = hbvjax.read_table(frame)
    assert {name: np.nansum(row) for name, row in table.values.items()} == {
        "y[1]": 3,
        "y[2]": 13,
        "amount[1]": 5,
        "amount[2]": 7,
    }
    assert table.censoring["y[2]"].tolist() == [0, 0, 0, 0, 2]
    with pytest.raises(InputError, match=r"Choose from: y\[1\], y\[2\]"):
        hbvjax.read_table(frame, values="y")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("30,0,0,0,1,1", "30,0,0,0,4,1", "of 'b' at time 5 resets the patient"),
        ("80,20,", "80,-2,", "leaves its RATE to the model"),
        ("50,0,1,12", "50,0,1,0", "no II above 0"),
        ("50,0,1,12", "50,0,1e9,1", "the limit is 1,000,000"),
        ("ADDL", "SS", "a dose at steady state"),
        ("0,0,1,.", "0,0,3,.", "CENS other than"),
        ("1,1,0,25", "1,1,0,.", "'VOL' is blank for 'b'"),
        ("0,0,1,.", "0,0,1,26", "several values for 'b': 25, 26"),
        (".,b,3,", ".,b,-3,", "In 'b': A dose at -3 comes before"),
    ],
)
def test_records_that_cannot_be_followed_are_refused(study, old, new, message):
    with pytest.raises(InputError, match=message):
        study(RECORDS.replace(old, new))


def test_no_value_is_lost_to_a_name_that_only_looks_like_nonmems():
    plain = hbvjax.read_table(pd.DataFrame({"time": [0, 1], "y": [0, 4], "amount": [5, 0]}))
    assert [row.tolist() for row in plain.values.values()] == [[0, 4], [5, 0]]
    both = hbvjax.read_table(pd.DataFrame({"TIME": [0, 1], "DV": [0, 4], "AMT": [5, 5]}))
    np.testing.assert_array_equal(both.values["DV"], [np.nan, 4])


def test_a_series_named_rate_is_no_dose(typed):
    data = {"t": [1, 2], "rate": [3.5, 2.5], "y": [1.5, 0.5]}
    for observe in ({"rate": "body"}, {"rate": "body", "y": "body"}):
        assert not hbvjax.FitProblem(
            typed(BODY), data, observe=observe, free={"k": (0, 1)}
        ).warnings


def test_what_would_lose_a_dose_or_its_order_is_refused(study):
    with pytest.raises(InputError, match="`between` would leave out doses"):
        study(fit=STUDY + 'between = "4:"')
    with pytest.raises(InputError, match="no samples from before a dose"):
        case("predose").fit_problem().replace(predose=True, loss="integral")


def test_doses_that_go_nowhere_are_said(study):
    problem = study(fit=STUDY.replace(', RATE = "inflow"', ""))
    assert any("doses in 'RATE' are not given" in note for note in problem.warnings)


def test_two_files_give_the_reference_and_open_again(tmp_path):
    fit = hbvjax.fit(case("sources"), "lm")
    assert fit.log_likelihood == pytest.approx(-146.7616, abs=1e-3)
    assert fit.noise == pytest.approx({"dna": 0.18107, "antigen": 0.064425}, rel=1e-3)
    hbvjax.save(fit, tmp_path / "out")
    assert hbvjax.load_fit(tmp_path / "out").loss == pytest.approx(fit.loss, abs=1e-6)


def test_each_source_keeps_its_own_reporting_periods(typed):
    model = typed("""
        time_unit = "day"
        compartments = { A = 0, B = 0 }
        parameters = { a = 2 }
        flows = [{ to = "A", rate = "a", name = "cases" }, { to = "B", rate = 1, name = "deaths" }]
    """)
    months = pd.DataFrame({"month": ["2023-01", "2023-02", "2023-03"], "deaths": [31, 28, 31]})
    weeks = {"day": [7, 14, 21, 28], "cases": [14] * 4}
    months = hbvjax.read_table(months, time_unit="day", origin="2023-01-01")
    observe = {name: f"incidence({name})" for name in ("cases", "deaths")}
    assert (
        hbvjax.FitProblem(model, [weeks, months], observe=observe, free={"a": (0, 5)}).loss() < 1e-9
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('origin = "2024-03-04"', "", "dates need an `origin`"),
        ('antigen = "I"', 'dna = "I"', "Another source observes 'dna' otherwise"),
        ('loss = "lognormal"', 'data = "sources_dna.csv"', "each source names its own data"),
        ('time = "date"', 'time = "date"\nby = "assay"', "Some sources name their conditions"),
    ],
)
def test_sources_that_do_not_belong_together_are_refused(typed, old, new, message):
    path = case_path("sources")
    text = path.read_text().replace(old, new).replace('"sources_', f'"{path.parent}/sources_')
    with pytest.raises(InputError, match=message):
        typed(text).fit_problem()
