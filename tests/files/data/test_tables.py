import datetime

import numpy as np
import pandas as pd
import pytest

import hbvjax
from hbvjax import InputError

PLAIN = "year,cases\n2000,1200.5\n2001,\n2002,7\n"
EXPECTED = [1200.5, np.nan, 7]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        *((PLAIN.encode(name), {}) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")),
        (PLAIN.replace("\n", "\r"), {}),
        (PLAIN.replace(",", "\t"), {}),
        ("sep=;\nyear;cases\n2002;7\n2000;1.200,5\n2001;NA\n", {}),
        (
            'Title\n\n Year , CASES \n2000,"1,200.5"\n2001,-\n2002,7\nTotal,"1,207.5"\n'
            "Source: made up\n",
            {},
        ),
        ("Année;cases\n2000;1\xa0200,5\n2001;\n2002;7\n".encode("cp1252"), {"time": "année"}),
        ("year,cases\nYR2000,1200.5%\nYR2001,..\nYR2002,7 %\n", {}),
        (
            "land,year,cases\nA,2000,1200.5\nB,2000,1\na ,2001,\nA,2002,7\n",
            {"where": {"Land": "A"}},
        ),
        (
            '"Source","Made up",\n\nName,Code,2002,2001,2000,\nA,AA,7,,1200.5,\nB,BB,1,2,3,\n',
            {"where": {"code": "AA"}},
        ),
        ("Title\nseries;2000;2001;2002;Total\ncases;1200,5;-;7;1207,5\ndeaths;1;2;3;6\nNote\n", {}),
        ("year,cases\n2000,1000\n2000,200.5\n2001,\n2002,7\n", {"repeats": "sum"}),
    ],
    ids=lambda value: "",
)
def test_every_way_of_writing_one_table(read, content, options):
    table = read(content, values="cases", **options)
    np.testing.assert_array_equal(table.t, [2000, 2001, 2002])
    np.testing.assert_array_equal(table.values["cases"], EXPECTED)


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        (["2004-01", "2004-07"], {}, [2004, 2004.5]),
        (["Jan 2004", "2004Q3"], {}, [2004, 2004.5]),
        (["2020-02-28", "2020-03-01"], {"time_unit": "days"}, [0, 2]),
        (["03/04/2020", "13/04/2020"], {"time_unit": "day", "origin": "2020-04-01"}, [2, 12]),
        (["03/04/2020", "03/11/2020"], {"time_unit": "week", "dates": "month-first"}, [0, 1]),
        (["2020-W53", "2021-W02"], {"time_unit": "week", "start": 5}, [5, 7]),
        (["2001", "2003"], {"time_unit": "month", "origin": "2000"}, [12, 36]),
    ],
)
def test_times_reach_the_models_clock(read, times, options, expected):
    table = read(f"year,y\n{times[0]},1\n{times[1]},2\n", **options)
    np.testing.assert_allclose(table.t, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('t,y\n1,"1,234"\n2,"2,345"\n', "--decimal"),
        ("t;y\n1;1.234\n2;2.345\n", "--decimal"),
        ("t,y\n03/04/2020,1\n04/04/2020,2\n", "--dates"),
        ("land,year,y\nA,2000,1\nB,2000,2\n", "Times repeat.*apart: land"),
        ("t,y\n1,2\n2,1O\n3,4\n", "Row 3: '1O'"),
        ("t,y\n1,2\n2x,3\n3,4\n", "Row 3: '2x' is not a time"),
        ("t,y\n1,1,234\n2,3\n", "more cells"),
        ("t,y\n2020-02-30,1\n2020-03-01,1\n", "not a date"),
        ("some,words\nand,more\n", "No table"),
        ("", "No table"),
        (b"PK\x03\x04 broken", "not a readable xlsx"),
        (b"t,y\n1,2" + b"\n" * 1_000_001, "beyond the limits"),
    ],
    ids=lambda value: "",
)
def test_ambiguity_and_damage_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_options_settle_ambiguity_and_assumptions_are_said(read):
    text = 't,y\n1,"1,234"\n2,-\n'
    assert read(text, decimal=",").values["y"][0] == 1.234
    assert list(read(text, decimal=".", dash="zero").values["y"]) == [1234, 0]
    assert "read as blank" in read(text, decimal=".").warnings[0]
    assert read("t,Всего\n1,2\n2,3\n".encode("cp1251"), encoding="cp1251").columns == ("Всего",)


def test_spreadsheet_day_numbers_and_a_stray_byte(read):
    assert list(read("date,y\n43891,1\n43898,2\n", origin="2020-03-01").t) == [0, 7]
    table = read("t,décès à Noël\n1,2\n2,3\n".encode() + b"Note \xe9\n")
    assert table.columns == ("décès à Noël",) and "not valid UTF-8" in table.warnings[0]


def test_workbooks_and_data_frames(tmp_path):
    days = [datetime.datetime(2020, 1, day) for day in (1, 2, 4)]
    data, path = pd.DataFrame({"date": days, "cases": EXPECTED}), tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        data.to_excel(book, sheet_name="First", index=False, startrow=2)
        data.assign(cases=1).to_excel(book, sheet_name="Second", index=False)
    for table in (
        hbvjax.read_table(path, sheet="first"),
        hbvjax.read_table(data.set_index("date")),
    ):
        np.testing.assert_array_equal([table.t, table.values["cases"]], [[0, 1, 3], EXPECTED])
    with pytest.raises(InputError, match="--sheet: First, Second"):
        hbvjax.read_table(path)


def test_a_long_table(read):
    table = read("t,y\n" + "".join(f"{i},{i % 7}.5\n" for i in range(100_000)))
    np.testing.assert_array_equal(table.values["y"], np.arange(100_000) % 7 + 0.5)
