"""Tables as people keep them."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

import hbvjax
from hbvjax import InputError

UPLAND = {"where": {"district": "Upland"}}
SUM = {"repeats": "sum"}
MONTHS = {"time_unit": "month"}


@pytest.mark.parametrize(
    ("content", "options", "t", "values", "said"),
    [
        (
            "district,year,y|Coast,2018,1|,2019,2|Upland,2018,3|,2019,4",
            UPLAND,
            [2018, 2019],
            {"y": [3, 4]},
            "repeat the one above",
        ),
        (
            "district,year,y|Upland,,|,2018,3|,2019,4|Coast,,|,2018,1",
            UPLAND,
            [2018, 2019],
            {"y": [3, 4]},
            "repeat the one above",
        ),
        (
            "district,sex,2018,2019|Coast,f,1,2|,m,3,4|Upland,f,5,6|,m,7,8",
            UPLAND | SUM,
            [2018, 2019],
            {"value": [12, 14]},
            "repeat the one above",
        ),
        (
            "land,district,year,y|A,Upland,2018,1|A,Upland,2019,2|B,,2018,3|B,,2019,4",
            UPLAND,
            [2018, 2019],
            {"y": [1, 2]},
            "land",
        ),
        ("day,place,y|1,A,1|,B,2|2,A,3|,B,4", SUM, [1, 2], {"y": [3, 7]}, "repeat the one above"),
        (
            "day,place,y|1,Total,3|1,A,1|1,B,2|2,Total,9",
            SUM,
            [1, 2],
            {"y": [3, 9]},
            "Total are left out as totals: 2",
        ),
        (
            "day,sex,age,y|1,f,young,1|1,f,old,2|1,f,All ages,3|1,m,All ages,4|1,Both,All ages,7",
            SUM,
            [1],
            {"y": [7]},
            "Both",
        ),
        (
            "day,place,y|1,Norland,70|1,A,30|1,B,40|2,Norland,110|2,A,50|2,B,60",
            SUM,
            [1, 2],
            {"y": [70, 110]},
            "'Norland' equals the sum",
        ),
        ("day,place,y|1,A,1|1,B,2|1,C,3", SUM, [1], {"y": [6]}, "If it is their total"),
        (
            "year,month,y|2020,Dec,1|2020,Total,1|2021,Jan,2",
            MONTHS,
            [0, 1],
            {"y": [1, 2]},
            "left out: 3",
        ),
        (
            "t,y|1,435¹|2,12*|3,7 [a]|4,5 (p)|5,6①",
            {},
            [1, 2, 3, 4, 5],
            {"y": [435, 12, 7, 5, 6]},
            "435¹",
        ),
        (
            "t,y|1,1.5×10³|2,2 x 10^4|3,10⁵|4,10⁻²|5,3·10⁻¹",
            {},
            [1, 2, 3, 4, 5],
            {"y": [1500, 2e4, 1e5, 0.01, 0.3]},
            "",
        ),
        (
            "land,2017,2018¹,2019 (provisional),Change|A,1,2,3,50",
            {},
            [2017, 2018, 2019],
            {"value": [1, 2, 3]},
            "left out: Change",
        ),
        (
            "land,year,Nov,Dec,Total|A,2020,1,2,3|A,2021,3,,3",
            MONTHS,
            [0, 1, 12],
            {"value": [1, 2, 3]},
            "left out: Total",
        ),
        ("month,2020,2021|Jan,1,3|Feb,2,4", MONTHS, [0, 1, 12, 13], {"value": [1, 2, 3, 4]}, ""),
        (
            "week,2020,2021|1,1,3|53,2,",
            {"time_unit": "week"},
            [0, 52, 53],
            {"value": [1, 2, 3]},
            "",
        ),
        (
            "year,1,2,3,4|2020,1,2,3,4",
            MONTHS | {"dates": "quarters"},
            [0, 3, 6, 9],
            {"value": [1, 2, 3, 4]},
            "",
        ),
        ("year,0,1|2018,1,2|2019,3,4", {}, [2018, 2019], {"0": [1, 3], "1": [2, 4]}, ""),
        ("year,Q1,Q2|2018,1,2", {}, [2018], {"Q1": [1], "Q2": [2]}, ""),
        ("day,place,y|1,A,1|1,B,5|2,A,3", SUM, [1, 2], {"y": [6, 3]}, "fewer than the 2 rows"),
        ("x,2018,2019|A,1,2|B,3,4", SUM | {"values": "C"}, [2018, 2019], {"C": [4, 6]}, "No row"),
        ("day,Id|1,5|2,6", {}, [1, 2], {"Id": [5, 6]}, ""),
        ("year,S1,S2|2018,1,2|2019,3,4", {}, [2018, 2019], {"S1": [1, 3], "S2": [2, 4]}, ""),
        (
            "state,land,Lat,1/22/21,1/23/21|A,N,1.5,1,4|B,N,2.5,2,3|,S,3.5,9,9",
            SUM | {"where": {"land": "N"}},
            [0, 1],
            {"value": [3, 7]},
            "left out: Lat",
        ),
        (
            "Year,Male,,Female,|,Cases,Deaths,Cases,Deaths|2018,1,2,3,4",
            {},
            [2018],
            {"Male Cases": [1], "Male Deaths": [2], "Female Cases": [3], "Female Deaths": [4]},
            "",
        ),
        (
            ",2020,,2021,|land,Q3,Q4,Q1,Q2|A,1,2,3,4",
            MONTHS,
            [0, 3, 6, 9],
            {"value": [1, 2, 3, 4]},
            "",
        ),
        (
            "land,2020,,2021,|,cases,deaths,cases,deaths|A,1,2,3,4",
            {},
            [2020, 2021],
            {"cases": [1, 3], "deaths": [2, 4]},
            "",
        ),
        ("x,2018,2019|A,1,2|B,-,3", {"values": "A"}, [2018, 2019], {"A": [1, 2]}, "as blank"),
        ("2018,2019,2020|5,6,7", {}, [2018, 2019, 2020], {"value": [5, 6, 7]}, ""),
        ("1.5, 3.25|2.5, 8", {}, [1.5, 2.5], {"column 2": [3.25, 8]}, "no header"),
        (
            "2018,5|2019,6|Source: made up,see notes",
            {},
            [2018, 2019],
            {"column 2": [5, 6]},
            "no header",
        ),
        ("day cases|1   3|10 126", {}, [1, 10], {"cases": [3, 126]}, ""),
        ("day cases|1 3,5|2 8,25", {}, [1, 2], {"cases": [3.5, 8.25]}, ""),
        ("x,FY 2018,FY 2019|A,4 718,1 173", {}, [2018, 2019], {"value": [4718, 1173]}, ""),
        ('"day" "new cases"|"1" 5 3|"2" 6 NA', {}, [5, 6], {"new cases": [3, np.nan]}, ""),
        ("# day cases|1.0e+00 3.0e+00|2.0e+00 8.0e+00", {}, [1, 2], {"cases": [3, 8]}, ""),
        (
            "month      new cases|Jan 2021   3|Feb 2021   8",
            MONTHS,
            [0, 1],
            {"new cases": [3, 8]},
            "",
        ),
        (
            "case_id,onset,age|101,2024-03-01,34|102,2024-03-01,51|103,,8|104,2024-03-03,62",
            SUM,
            [0, 1, 2],
            {"count": [2, 0, 1]},
            "left out: 4",
        ),
        (
            "onset|1 March 2024|3 March 2024|1 March 2024",
            {},
            [0, 1, 2],
            {"count": [2, 0, 1]},
            "line list",
        ),
        (
            "day,weight|1,60|1,70|3,80",
            {"repeats": "count", "values": "cases"},
            [1, 2, 3],
            {"cases": [2, 0, 1]},
            "line list",
        ),
        ("t,y,z,note|1,2,<5,|2,3,<5,late", {}, [1, 2], {"y": [2, 3]}, "left out: z, note"),
    ],
    ids=lambda value: "",
)
def test_a_table(read, content, options, t, values, said):
    found = read(content.replace("|", "\n"), **options)
    np.testing.assert_allclose(found.t, t, atol=1e-9)
    np.testing.assert_equal(found.values, values)
    assert said in " ".join(found.warnings)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,onset,weight|1,2024-03-01,60|2,2024-03-01,70", "--repeats count"),
        ("t,y|1,10²|2,12", "power of ten, or 10 with a footnote"),
        ("t,y|1,2×11³|2,12", "Row 2.*not a number"),
        ("t,y|1,1½|2,12|3,4", "Row 2.*not a number"),
        ("day a b|1 2 3|2 4|3 5 6", "Row 3 has 2 cells for 3 columns"),
        ("onset,weight|2024-03-01,60|2024-03-01,70", "--repeats count"),
        ("date,place,y|2024-03-01,A,<5|2024-03-01,B,<5", "Times repeat"),
        ("land,sex,1/22/21,1/23/21|A,f,1,2|A,m,3,4", "dates are columns.*--repeats"),
        ('<?xml version="1.0"?>|<Workbook/>', "old .xls.*Save it as .xlsx"),
    ],
    ids=lambda value: "",
)
def test_a_table_that_cannot_be_trusted_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content.replace("|", "\n"))


def test_totals_under_a_code_and_at_several_levels(read):
    coded = "day,code,y\n1,0,700\n1,1,300\n1,2,400\n2,0,800\n2,1,300\n2,2,500"
    assert read(coded, values="y", **SUM).values["y"].tolist() == [700, 800]
    levels = zip(
        ["all-of-it", "N", "a", "b", "S", "c", "d"],
        (1000, 300, 100, 200, 700, 310, 390),
        strict=True,
    )
    with pytest.raises(InputError, match="several levels"):
        read("day,place,y\n" + "".join(f"1,{place},{y}\n" for place, y in levels), **SUM)


def workbook(rows, change=lambda sheet: None):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(content)
    return content.getvalue()


def test_merged_labels_raised_marks_and_errors_in_a_workbook(read):
    marked = CellRichText("435", TextBlock(InlineFont(vertAlign="superscript"), "1"))
    rows = [
        ["district", "year", "y"],
        ["Upland", 2018, 7],
        [None, 2019, marked],
        ["Coast", 2018, "#DIV/0!"],
    ]
    content = workbook(rows, lambda sheet: sheet.merge_cells("A2:A3"))
    assert read(content, **UPLAND).values["y"].tolist() == [7, 435]
    with pytest.raises(InputError, match="Row 4: '#DIV/0!'"):
        read(content, values="y", where={"district": "Coast"})


def test_xls_and_ods(tmp_path):
    days = [datetime.date(2021, 3, day) for day in (1, 2, 4)]
    pd.DataFrame({"date": days, "y": [1.5, None, 3]}).to_excel(tmp_path / "a.ods", index=False)
    book = xlwt.Workbook()
    sheet, as_date = book.add_sheet("A"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for place, (day, value) in enumerate([("date", "y"), *zip(days, [1.5, None, 3], strict=True)]):
        sheet.write(place, 0, day, as_date)
        sheet.write(place, 1, value)
    book.save(tmp_path / "a.xls")
    for name in ("a.ods", "a.xls"):
        found = hbvjax.read_table(tmp_path / name)
        np.testing.assert_array_equal([found.t, found.values["y"]], [[0, 1, 3], [1.5, np.nan, 3]])


def test_a_small_file_that_would_unfold_past_the_limits_is_refused(read):
    repeated = io.BytesIO()
    with zipfile.ZipFile(repeated, "w") as archive:
        archive.writestr(
            "content.xml",
            '<table:table><table:table-row table:number-rows-repeated="900000"><table:table-cell '
            'table:number-columns-repeated="900" office:value-type="float"/></table:table-row>',
        )
    far_cell = workbook([["t", "y"], [1, 2]], lambda sheet: sheet.cell(900_000, 4000, 1))
    for content in (repeated.getvalue(), far_cell, (b"1," * 2099 + b"1\n") * 10_000):
        with pytest.raises(InputError, match="beyond the limits"):
            read(content)
