"""Rows are written here with | between them. Days are counted from 1 January 2021, a Friday."""

import numpy as np
import pandas as pd
import pytest

import hbvjax
from hbvjax import InputError

DAYS = {"time_unit": "day", "origin": "2021-01-01"}
MONTHS = {"time_unit": "month", "origin": "2021-01-01"}


def table(header, rows):
    return "\n".join([f"{header};y", *(f"{row};{i}" for i, row in enumerate(rows.split("|")))])


@pytest.mark.parametrize(
    ("header", "rows", "options", "starts", "last_end"),
    [
        ("year;week", "2020;53|2021;1|2021;2", DAYS, [-4, 3, 10], 17),
        ("YEAR;WEEK", "2014;52|2014;53|2015;1", {"time_unit": "week"}, [0, 1, 2], 3),
        ("year;week", "2015;51|2015;52|2016;1", {"time_unit": "week"}, [0, 1, 2], 3),
        ("MMWR Week;MMWR Year", "1;2021|2;2021", DAYS, [2, 9], 16),
        ("ano;semana", "2021;1|;2", {**DAYS, "dates": "mmwr-weeks"}, [2, 9], 16),
        ("Meldejahr;Meldewoche", "2021;KW 1|2021;KW 2", DAYS, [3, 10], 17),
        ("year_week", "2021-01|2021-02", DAYS, [3, 10], 17),
        ("epiweek", "202101|202102", DAYS, [2, 9], 16),
        ("period", "2021W9|2021W10", DAYS, [59, 66], 73),
        ("period", "202052|202053|202101", DAYS, [-11, -4, 3], 10),
        ("when", "2021-12|2021-13", DAYS, [80, 87], 94),
        ("semaine", "2021-S01|2021-S02", DAYS, [3, 10], 17),
        ("season;week", "2020/21;52|2020/21;53|2020/21;1", DAYS, [-11, -4, 3], 10),
        ("week starting", "2021-01-04|2021-01-11", DAYS, [3, 10], 17),
        ("period", "202011|202012|202101", MONTHS, [-2, -1, 0], 1),
        ("year;month", "2020.0;12.0|2021.0;1.0", MONTHS, [-1, 0], 1),
        ("period", "202012.0|202101.0", MONTHS, [-1, 0], 1),
        ("month", "12.202|1.2021", MONTHS, [-1, 0], 1),
        ("month", "2021.09|2021.1|2021.11", MONTHS, [8, 9, 10], 11),
        ("Monat", "12.2020|01.2021", MONTHS, [-1, 0], 1),
        ("month", "2020.12|2021.01", MONTHS, [-1, 0], 1),
        ("t", "2020.11|2020.12|2021.01|2021.02", MONTHS, [-2, -1, 0, 1], 2),
        ("month", "2020,12|2021,01", MONTHS, [-1, 0], 1),
        ("week", "2020,52|2020,53|2021,01", DAYS, [-11, -4, 3], 10),
        ("month", "202012,0|202101,0", MONTHS, [-1, 0], 1),
        ("month", "12/20|01/21", MONTHS, [-1, 0], 1),
        ("mois", "nov.-20|déc.-20|janv.-21", MONTHS, [-2, -1, 0], 1),
        ("x", "Dezember 2020|Jänner 2021|März 2021", MONTHS, [-1, 0, 2], 3),
        ("x", "diciembre de 2020|enero de 2021", MONTHS, [-1, 0], 1),
        ("ano;mês", "2020;Out|;Dez|2021;Fev", MONTHS, [-3, -1, 1], 2),
        (
            "financial year;month",
            "2020-21;Apr|2020-21;Dec|2020-21;Jan|2020-21;Mar",
            MONTHS,
            [-9, -1, 0, 2],
            3,
        ),
        ("date", "2021-01-01|2021-02-01|2021-04-01", MONTHS, [0, 1, 3], 4),
        ("date", "01/11/2020|01/12/2020|01/01/2021|01/02/2021", MONTHS, [-2, -1, 0, 1], 2),
        ("year;quarter", "2020;4|2021;1", MONTHS, [-3, 0], 3),
        ("x", "4T2020|1T2021", MONTHS, [-3, 0], 3),
        ("x", "1er trimestre 2021|2e trimestre 2021", MONTHS, [0, 3], 6),
        ("x", "2021-S1|2021-S2|2022-S1", MONTHS, [0, 6, 12], 18),
        ("x", "Jan-Mar 2021|Apr-Jun 2021", MONTHS, [0, 3], 6),
        ("year", "2006/07|2007/08|2008/09", {}, [2006, 2007, 2008], 2009),
        ("x", "FY2018-19|FY2019-20", {}, [2018, 2019], 2020),
        ("season", "2018-2019|2019-2020", {}, [2018, 2019], 2020),
        ("x", "2010-2014|2015-2019", {}, [2010, 2015], 2020),
        ("x", "2010–2015|2015–2020", {}, [2010, 2015], 2020),
        ("x", "28 Dec - 3 Jan 2021|4-10 Jan 2021", DAYS, [-4, 3], 10),
        ("x", "Jan 4-10, 2021|Jan 11-17, 2021", DAYS, [3, 10], 17),
        ("x", "2021-01-04 to 2021-01-10|2021-01-11 to 2021-01-17", DAYS, [3, 10], 17),
        ("x", "04/01/2021-10/01/2021|11/01/2021-17/01/2021", DAYS, [3, 10], 17),
        ("start;end", "2021-01-04;2021-01-10|2021-01-11;2021-01-24", DAYS, [3, 10], 24),
        ("year;month;day", "2021;1;31|2021;2;1", DAYS, [30, 31], None),
        ("x", "lundi 1er février 2021|mardi 2 février 2021", DAYS, [31, 32], None),
        ("x", "31JAN2021|01FEB2021", DAYS, [30, 31], None),
        ("x", "2021-01-01T06:00:00Z|2021-01-01T18:00:00Z", DAYS, [0.25, 0.75], None),
        ("x", "1/13/2021 12:00 AM|1/13/2021 6:00 PM", DAYS, [12, 12.75], None),
        ("date", "21-01-30|21-01-31|21-02-01", {**DAYS, "dates": "year-first"}, [29, 30, 31], None),
        ("date", "31.12|01.01", {**DAYS}, [-1, 0], None),
        ("week;week_ending", "52;2021-01-02|1;2021-01-09|2;2021-01-16", DAYS, [1, 8, 15], None),
        ("periodid;periodname", "2021W1;Week 1 2021|2021W2;Week 2 2021", DAYS, [3, 10], 17),
        ("time", "2020.01|2020.02|2020.03", {}, [2020.01, 2020.02, 2020.03], None),
        ("week", "51|52|1|2", {}, [51, 52, 53, 54], None),
        ("wk", "W52|W53|W01", {}, [52, 53, 54], None),
        ("month", "Nov|Dec|Jan", {}, [11, 12, 13], None),
        ("days", "1-7|8-14|15-21", {}, [7, 14, 21], None),
        ("year", "2021.25|2021.5|2021.75", {}, [2021.25, 2021.5, 2021.75], None),
    ],
)
def test_a_column_of_times(read, header, rows, options, starts, last_end):
    found = read(table(header, rows), values="y", **options)
    np.testing.assert_allclose(found.t, starts, atol=1e-9)
    assert found.values["y"].tolist() == list(range(len(starts)))
    assert (found.periods and found.periods.ends[-1]) == pytest.approx(last_end)


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("period", "202101|202102|202103", "a week, or a month.*--dates weeks or --dates months"),
        ("date", "Mar-01|Mar-02|Mar-03", "month first and no year, or a month"),
        ("date", "01/01/2021|01/02/2021|01/03/2021|01/04/2021", "day first, or .* month first"),
        ("date", "21-03-01|21-03-02|21-03-03", "day first, or .* year first"),
        ("x", "2011/12", "month, or a season"),
        ("date", "27.02|28.02|01.03", "has no year"),
        ("x", "27.02|28.02|01.03", "has no year"),
        ("onset date;report date", "2021-03-01;2021-03-04|2021-03-02;2021-03-09", "--time"),
        ("day", "29|30|31|1|2", "start again"),
        ("year;week", "2021;52|2021;53", "'2021 W53' is not a week of that year"),
        ("year;week", "2020;52|;1", "Row 3.*same year"),
        ("x", "2020-10|2020-11|2020-12|2020-13|2021-01|2021-02", "'2020-13' is not a date"),
        ("month", "2021-12|2021-13", "'2021-13' is not a date"),
        ("x", "oct-21|nov-21|dxc-21", "Row 4: 'dxc-21' is not a time"),
        ("x", "2021-03-01|2021", "mix dates with '2021'"),
        ("year;month;week", "2021;1;1|2021;1;2|2021;2;1|2021;2;2", "within months"),
    ],
)
def test_a_doubtful_column_is_refused(read, header, rows, message):
    with pytest.raises(InputError, match=message):
        read(table(header, rows))


def test_each_series_of_a_long_table_starts_again_on_its_own(read):
    rows = "|".join(f"{place};{week}" for place in "AB" for week in (51, 52, 1))
    found = read(table("place;week", rows), repeats="sum")
    assert found.t.tolist() == [51, 52, 53] and found.values["y"].tolist() == [3, 5, 7]


def test_durations_and_periods_of_a_data_frame():
    elapsed = pd.DataFrame({"elapsed": pd.to_timedelta([12, 36], "h"), "y": [1, 2]})
    assert hbvjax.read_table(elapsed).t.tolist() == [0.5, 1.5]
    assert hbvjax.read_table(elapsed.set_index("elapsed"), time_unit="hour").t.tolist() == [12, 36]
    for frequency, unit, step in (("M", "month", 1), ("Q", "month", 3), ("W", "day", 7)):
        frame = pd.DataFrame({"y": [1, 2]}, pd.period_range("2021-01", periods=2, freq=frequency))
        assert hbvjax.read_table(frame, time_unit=unit).periods.ends.tolist() == [step, 2 * step]
