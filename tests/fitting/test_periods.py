"""Which stretch of time each count is compared with.

The model's cases come at the rate 2t, so the count from a to b is b^2 - a^2.
"""

import numpy as np
import pandas as pd
import pytest

import hbvjax
from hbvjax import FitProblem, InputError
from hbvjax.decisions.stated import DecisionProblem
from hbvjax.fitting.problem import objective_of
from hbvjax.uncertainty.projections.horizon import horizon

MODEL = """
    time_unit = "{unit}"
    start = {start}
    end = {end}
    compartments = {{ y = 5 }}
    parameters = {{ k = 2 }}
    flows = [{{ name = "cases", to = "y", rate = "k*(t - {start})" }}]
"""
_ = np.nan


@pytest.fixture
def problem(typed):
    def problem(data, unit="day", start=0, **options):
        model = typed(MODEL.format(unit=unit, start=start, end=start + 100))
        columns = getattr(data, "values", None)
        names = list(columns) if isinstance(columns, dict) else list(data)[1:]
        options = {"observe": dict.fromkeys(names, "incidence(cases)"), **options}
        return FitProblem(model, data, free={"k": (0.1, 9)}, **options)

    return problem


def windows(problem, row=0):
    objective = objective_of(problem)
    schedule, closing = objective.schedule, objective.schedule.closing[row, objective.is_data[row]]
    opens = np.append(problem.model.span[0], schedule.times)[schedule.since[closing]]
    return np.column_stack([opens, schedule.times[closing]]).round(6).tolist()


def said(problem):
    return " ".join(problem.warnings)


@pytest.mark.parametrize(
    ("t", "counts", "lengths", "warning"),
    [
        ([1, 2, 3, 6, 7, 8], [9] * 6, [1] * 6, "no rows just before 6. They are taken as blank"),
        ([1, 2, 3, 4, 5, 6], [90, 90, _, _, 90, 90], [1] * 4, ""),
        ([1, 2, 3, 4, 5, 6, 7, 8], [_, 90, _, 90, _, _, _, 90], [2] * 3, ""),
        ([10, 17, 24], [9] * 3, [7] * 3, ""),
        ([3, 10, 17], [9] * 3, [7] * 2, "left out: 'a' at time 3"),
        ([1, 2, 3, 4, 11, 18, 25], [9] * 4 + [63] * 3, [1] * 4 + [7] * 3, ""),
        ([7, 14, 21, 28, 29, 30, 31], [63] * 4 + [9] * 3, [7] * 4 + [1] * 3, ""),
        ([3, 4, 9, 15, 22, 30], [9] * 6, [3, 1, 5, 6, 7, 8], "keeps no schedule"),
        ([7, 14, 28, 35, 49], [70] * 5, [7] * 5, "before 28, 49. They are taken as blank"),
        ([7, 14, 28], [70, 70, 140], [7, 7, 14], "before 28. The counts at those times are larger"),
        ([31, 59, 90, 120], [9] * 4, [31, 28, 31, 30], ""),
        (
            [1, 2, 3, 4, 5, 8, 9, 10, 11, 12, 15, 16],
            [30, 31, 29, 33, 30, 95, 28, 30, 32, 31, 88, 30],
            [1, 1, 1, 1, 1, 3, 1, 1, 1, 1, 3, 1],
            "before 8, 15. The counts at those times are larger",
        ),
    ],
)
def test_a_series_keeps_its_own_schedule(problem, t, counts, lengths, warning):
    found = problem({"t": t, "a": counts})
    assert np.diff(windows(found)).ravel().tolist() == lengths
    assert warning in said(found) and bool(warning) == bool(found.warnings)


def test_rows_lost_at_random_are_as_if_blank(problem):
    random, t = np.random.default_rng(0), np.arange(1.0, 61)
    mean = 300 * np.exp(-(((t - 30) / 14) ** 2))
    for _each in range(60):
        counts, kept = random.negative_binomial(10, 10 / (10 + mean)), random.random(60) > 0.2
        assert set(np.diff(windows(problem({"t": t[kept], "a": counts[kept]}))).ravel()) == {1}


def test_schedules_side_by_side_match_the_closed_form(problem):
    t = np.arange(1.0, 22)
    data = {
        "t": t,
        "daily": 0 * t,
        "weekly": np.where(t % 7, _, 0),
        "other": np.where((t - 3) % 7, _, 0),
    }
    expected = sum(
        ((ends**2 - (ends - length) ** 2) ** 2).sum()
        for ends, length in ((t, 1), (t[6::7], 7), (t[9::7], 7))
    )
    assert problem(data).loss() == pytest.approx(expected)
    assert problem(data).periods["weekly"].describe("day") == "7 days, up to its row's time"
    stated = problem(data, interval={"weekly": 2, "other": "previous"})
    assert windows(stated, 1)[0] == [5, 7] and windows(stated, 2)[:2] == [[0, 3], [3, 10]]
    assert windows(stated.replace(loss="poisson"), 1) == windows(stated, 1)
    assert windows(problem(data, dated="start"), 1)[0] == [7, 14]


def monthly(**clock):
    frame = pd.DataFrame({"month": ["2021-01", "2021-02", "2021-04"], "a": [1, 2, 3]})
    return hbvjax.read_table(frame, **clock)


@pytest.mark.parametrize(
    ("origin", "options", "expected", "warns"),
    [
        (None, {}, [[0, 1], [1, 2], [3, 4]], False),
        ("2021-01-01", {}, [[0, 1], [1, 2], [3, 4]], False),
        ("2020-12-01", {}, [[0, 1], [1, 2], [3, 4]], True),
        ("2020-12-01", {"interval": 1}, [[0, 1], [1, 2], [3, 4]], True),
        ("2020-10-01", {}, [[2, 3], [3, 4], [5, 6]], True),
        ("2020-12-01", {"dated": "start"}, [[1, 2], [2, 3], [4, 5]], False),
    ],
)
def test_months_need_no_trick_and_the_trick_keeps_its_meaning(
    problem, origin, options, expected, warns
):
    found = problem(monthly(time_unit="month", origin=origin), "month", **options)
    assert windows(found) == expected
    assert ("taken to end at its row" in said(found)) == warns


def test_a_quarterly_series_in_a_table_of_months(problem):
    months = [f"2021-{month:02}" for month in range(1, 7)]
    frame = pd.DataFrame({"month": months, "a": [_, _, 1] * 2, "b": [1, _, _] * 2})
    found = problem(hbvjax.read_table(frame, time_unit="month"), "month")
    assert windows(found, 0) == windows(found, 1) == [[0, 3], [3, 6]]
    assert "one row of every 3" in said(found)


def test_months_in_days_years_and_durations(problem):
    assert windows(problem(monthly(time_unit="day"))) == [[0, 31], [31, 59], [90, 120]]
    dates = {"date": pd.to_datetime(["2021-01-01", "2021-02-01"]), "a": [1, 2]}
    assert windows(problem(dates)) == [[0, 31], [31, 59]]
    years = {"year": [2010, 2011], "a": [1, 2]}
    assert windows(problem(years, "year", 2010)) == [[2010, 2011], [2011, 2012]]
    assert windows(problem(years, "year", 2009)) == [[2009, 2010], [2010, 2011]]
    durations = pd.DataFrame({"t": pd.to_timedelta([7, 14], "D"), "a": [1, 2]})
    assert windows(problem(durations, "week")) == [[0, 1], [1, 2]]


@pytest.mark.parametrize(("observe", "base"), [("y", 5), ("incidence(cases)", 0)])
def test_a_running_total_is_fitted_by_its_increases(problem, observe, base):
    t = np.array([1.0, 2, 3, 5, 6, 7, 8])
    totals = np.where(t == 6, _, base + t**2)
    options = {"observe": {"cum": observe}, "cumulative": "cum"}
    exact, doubled = (problem({"t": t, "cum": totals}, **options).loss({"k": k}) for k in (2, 4))
    assert exact == pytest.approx(0, abs=1e-12)
    assert doubled == pytest.approx((np.array([1, 3, 5, 16, 24, 15]) ** 2).sum())
    begun_earlier = problem({"t": t, "cum": totals + 500}, **options)
    assert begun_earlier.loss() == pytest.approx(0, abs=1e-12) and "only the base" in said(
        begun_earlier
    )
    assert "looks like a running total" in said(problem({"t": t, "cum": totals}))
    assert "running total" not in said(problem({"t": t, "rising": totals}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cumulative": ["a"], "loss": "poisson"}, "changes by -1 at time 3.*cannot fall"),
        ({"cumulative": ["b"]}, "Unknown observed column 'b'"),
        ({"interval": {"a": -1}}, "positive"),
        ({"interval": {"a": 1}, "observe": {"a": "y"}}, "takes no interval"),
        ({"dated": "middle"}, "start, end"),
    ],
)
def test_what_cannot_hold_is_refused(problem, options, message):
    with pytest.raises(InputError, match=message):
        problem({"t": [1, 2, 3], "a": [1, 5, 4]}, **options)


@pytest.mark.exhaustive
@pytest.mark.warns("origin_assumed", "period_assumed")
def test_a_saved_fit_keeps_its_periods_and_a_projection_goes_on_from_them(problem, tmp_path):
    table = monthly(time_unit="month")
    fit = hbvjax.fit(problem(table, "month", loss="poisson"), "lm")
    assert fit.parameters["k"] == pytest.approx(6 / 5.5, rel=1e-5)  # the counts over the exposure
    hbvjax.save(fit, tmp_path / "out")
    assert windows(hbvjax.load_fit(tmp_path / "out").problem) == windows(fit.problem)

    times = horizon(fit, DecisionProblem(until=6.5)).times
    assert times.tolist() == [4, 5, 6, 7]
    draws = hbvjax.bootstrap(fit, 32)
    k = np.median(draws.values["k"])
    for asked, expected in (
        (times, [_, 4.5, 5.5, 6.5]),
        ([4, 4.5, 7], [_, _, 6.5]),
        ([4, 5.1], [_, 4.6]),
    ):
        band = hbvjax.project(draws, asked).bands["baseline"]["a"]
        np.testing.assert_allclose(band.median, k * np.array(expected), rtol=1e-6)
