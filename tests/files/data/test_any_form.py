"""One series, written in random combinations of forms, is read back or refused for a cause."""

import csv
import datetime
import io
import re

import numpy as np
import pytest
from babel.dates import format_date
from epiweeks import Week

from hbvjax import InputError

ORIGIN = datetime.date(2000, 1, 1)
CAUSES = re.compile("could be .*, or .*Say which|could have a decimal mark|could be a power of ten")


def pick(random, options):
    return options[random.integers(len(options))]


def days(random, count):
    first, step = (
        ORIGIN + datetime.timedelta(int(random.integers(5000, 9000))),
        pick(random, [1, 7]),
    )
    dates = [first + datetime.timedelta(step * i) for i in range(count)]
    language = pick(random, ["en", "fr", "es", "pt", "de"])
    pattern = pick(
        random,
        [
            "y-MM-dd",
            "yMMdd",
            "dd/MM/y",
            "M/d/y",
            "dd.MM.yy",
            "d MMMM y",
            "d-MMM-yy",
            "long",
            "y|M|d",
        ],
    )
    header = (
        "year|month|day" if "|" in pattern else pick(random, ["date", "Fecha", "Datum", "when"])
    )
    return dates, header, [format_date(date, pattern, language) for date in dates]


def weeks(random, count):
    system = pick(random, ["iso", "cdc"])
    first = Week(int(random.integers(2012, 2024)), int(random.integers(30, 53)), system)
    found = [first + i for i in range(count)]
    name = {"iso": "ISO", "cdc": "MMWR"}[system]
    header, pattern = pick(
        random,
        [
            (f"{name} week", "{0}-W{1:02}"),
            (f"{name}_year_week", "{0}-{1:02}"),
            (f"{name} week", "{0}{1:02}"),
            (f"{name} week", "{1}/{0}"),
            (f"Year|{name} Week", "{0}|{1}"),
            (f"Jahr|{name} Woche", "{0}|KW {1}"),
        ],
    )
    return [w.startdate() for w in found], header, [pattern.format(w.year, w.week) for w in found]


def months(random, count):
    step = pick(random, [1, 1, 3])
    numbers = 12 * random.integers(2005, 2022) + step * (random.integers(12) + np.arange(count))
    dates = [datetime.date(number // 12, number % 12 + 1, 1) for number in numbers.tolist()]
    language = pick(random, ["en", "fr", "es", "pt", "de"])
    one = ["y-MM", "yMM", "MM.y", "M/y", "MMMM y", "MMM-yy", "y/MMM", "y'M'MM", "y-MM-dd"]
    patterns = (
        [*one, "y|M", "y|MMMM", "y|MMM"] if step == 1 else ["y'Q'Q", "'T'Q y", "y|Q", "y|'Q'Q"]
    )
    pattern, name = pick(random, patterns), "month" if step == 1 else "quarter"
    header = f"year|{name}" if "|" in pattern else pick(random, [name, "period"])
    return dates, header, [format_date(date, pattern, language) for date in dates]


def seasons(random, count):
    years = (random.integers(1995, 2012) + np.arange(count)).tolist()
    pattern = pick(random, ["{0}/{2:02}", "{0}-{2:02}", "{0}-{1}", "FY {0}/{1}"])
    cells = [pattern.format(year, year + 1, (year + 1) % 100) for year in years]
    return [datetime.date(year, 1, 1) for year in years], pick(random, ["year", "season"]), cells


def spelt(random, value, style):
    text = {
        "plain": f"{value}",
        "grouped": f"{value:,}".replace(",", "\u202f"),
        "power": f"{value / 100:g}×10²",
    }[style]
    return (
        text + pick(random, ["¹", "*", " [2]"])
        if style != "power" and random.random() < 0.1
        else text
    )


def written(random):
    count = int(random.integers(4, 30))
    dates, header, times = pick(random, [days, weeks, months, months, seasons])(random, count)
    values, style = random.integers(1, 9000, count), pick(random, ["plain", "grouped", "power"])
    header, times, options = header.split("|"), [time.split("|") for time in times], {}

    def cells(series):
        return [spelt(random, value, style) for value in series.tolist()]

    shape = pick(random, ["long", "long", "labelled", "totalled", "wide"])
    if shape == "wide" and len(header) == 1:
        rows = [
            ["place", *(time for (time,) in times), "Total"],
            ["A", *cells(values), values.sum()],
        ]
    elif shape == "labelled":
        rows, options = [["place", *header, "cases"]], {"where": {"place": "B"}}
        for place, series in (("A", values + 1), ("B", values), ("C", values + 2)):
            labels = (
                [place] + [pick(random, [place, ""])] * (count - 1)
                if place == "A"
                else [place] + [place if rows[2][0] else ""] * (count - 1)
            )
            rows += [
                [one, *time, cell]
                for one, time, cell in zip(labels, times, cells(series), strict=True)
            ]
    elif shape == "totalled":
        rows, options = [[*header, "place", "cases"]], {"repeats": "sum"}
        parts = {
            "A": values // 3,
            "B": values - values // 3,
            pick(random, ["Total", "Norland"]): values,
        }
        for row, time in enumerate(times):
            rows += [
                [*time, place, *cells(series[row : row + 1])] for place, series in parts.items()
            ]
    else:
        body = [[*time, cell] for time, cell in zip(times, cells(values), strict=True)]
        if len(header) == 2 and random.random() < 0.5:  # each year is written once
            body = [
                [row[0] * (i == 0 or times[i - 1][0] != row[0]), *row[1:]]
                for i, row in enumerate(body)
            ]
        elif random.random() < 0.3:
            body.reverse()
        rows = [[*header, "cases"], *body]
    if random.random() < 0.3:
        rows = [["Notified cases"], [], *rows, [], ["Source: made up"]]
    text, delimiter = io.StringIO(), pick(random, [",", ";", "\t", " "])
    if delimiter == " " and any("" in row or len(row) < 2 for row in rows):
        delimiter = ","
    quoting = csv.QUOTE_NONNUMERIC if delimiter == " " else csv.QUOTE_MINIMAL
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(rows)
    return text.getvalue(), options, [(date - ORIGIN).days for date in dates], values.tolist()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.long) for s in range(1, 8))]
)
def test_the_series_is_read_back_or_refused_for_a_cause(read, seed):
    random, refused = np.random.default_rng(seed), 0
    for _ in range(400):
        text, options, t, values = written(random)
        try:
            found = read(text, time_unit="day", origin=ORIGIN, **options)
        except InputError as error:
            assert CAUSES.search(str(error)), f"{error}\n{text}"
            refused += 1
            continue
        is_unnamed_week = any("weeks, from" in note for note in found.warnings)
        np.testing.assert_allclose(found.t, t, rtol=0, atol=6 * is_unnamed_week, err_msg=text)
        assert [series.tolist() for series in found.values.values()] == [values], text
    assert refused < 20
