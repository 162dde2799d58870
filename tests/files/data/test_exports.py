"""Files as offices and programs export them. All the numbers are synthetic."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from support import write_model

import hbvjax
from hbvjax import InputError, read_table

COUNTS = "day,cases\n1,4\n2,9\n3,17\n"


@pytest.fixture
def read(tmp_path):
    def reading(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return reading


def only(table):
    (row,) = table.values.values()
    return row.tolist()


def codes(table):
    return [note.code for note in table.warnings]


@pytest.mark.parametrize(
    ("header", "options", "t"),
    [
        ("Week ending", {"origin": "2024-01-07", "time_unit": "week"}, [1, 2, 3]),
        ("Semaine", {"time_unit": "day"}, [0, 7, 14]),
        ("day", {"time_unit": "week"}, [0, 1, 2]),
        ("time", {"origin": "2024-01-13", "time_unit": "day"}, [1, 8, 15]),
        ("time", {"dates": "serial", "time_unit": "week"}, [0, 1, 2]),
        ("day", {"origin": 45300}, [5, 12, 19]),
        ("week", {"dates": "numbers"}, [45305, 45312, 45319]),
    ],
)
def test_serial_dates(read, header, options, t):
    assert read(f"{header},cases\n45305,4\n45312,9\n45319,17", **options).t == pytest.approx(t)


@pytest.mark.parametrize("days", ["4.5305e4 4.5312e4", "45_305 45_312", "45305,00 45312,00"])
def test_serial_dates_in_any_form_of_a_number(read, days):
    first, second = (day.replace("_", " ") for day in days.split())
    assert read(f"week;cases\n{first};4\n{second};9", time_unit="day").t.tolist() == [0, 7]


def test_the_labels_of_a_wide_table_may_follow_its_years(read):
    table = read("2019,2020,region\n4,9,east\n7,12,west", by="region")
    rows = sorted(zip(table.labels, table.t, only(table), strict=True))
    assert rows == [("east", 2019, 4), ("east", 2020, 9), ("west", 2019, 7), ("west", 2020, 12)]
    assert "columns_left_out" not in codes(table)


def test_serial_dates_keep_their_time_of_day_and_are_offered_where_unsure(read):
    assert read("date,V\n45305.25,4\n45305.75,9", time_unit="hour").t == pytest.approx([0, 12])
    assert "--dates serial" in read("time,V\n45305,4\n45312,9").warnings[0]


def regional(**rows):
    lines = (f"{name},{day},{n}" for name, own in rows.items() for day, n in enumerate(own, 1))
    return "\n".join(["region,day,cases", *lines])


@pytest.mark.parametrize(
    ("rows", "left_out"),
    [
        ({"Somme": (4, 9), "Oise": (7, 12), "Aisne": (2, 5)}, []),
        ({"east": (20, 31), "west": (16, 22), "both": (3, 5)}, []),
        ({"Somme": (40, 90), "Oise": (7, 12), "Aisne": (2, 5)}, []),
        ({"Somme": (9, 17), "Oise": (7, 12), "Aisne": (2, 5)}, ["Somme"]),
        ({"Somme": (4, 9), "Oise": (7, 12), "Aisne": (2, 5), "Total": (13, 26)}, ["Total"]),
        ({"east": (20, "NA"), "west": (16, 22), "All": (36, 53)}, ["All"]),
    ],
)
def test_a_row_is_a_total_only_if_its_numbers_are(read, rows, left_out):
    parts = {name: own for name, own in rows.items() if name not in left_out}
    assert list(dict.fromkeys(read(regional(**rows), by="region").labels)) == list(parts)
    assert only(read(regional(**rows), repeats="sum"))[0] == sum(own[0] for own in parts.values())


def test_a_closing_full_stop_makes_no_other_region(read):
    text = "region,day,cases\nOise,1,4\nOise.,2,9\nAisne,1,7\nAisne,2,12"
    assert set(read(text, by="region").labels) == {"Oise", "Aisne"}
    assert only(read(text, where={"region": "Oise"})) == [4, 9]


def test_a_rate_for_all_lies_among_those_of_its_parts(read):
    rates = {"male": (5.1, 6.3), "female": (3.2, 4.4)}
    assert set(read(regional(**rates, Both=(4.1, 5.2)), by="region").labels) == set(rates)
    assert "Somme" in read(regional(**rates, Somme=(4.1, 5.2)), by="region").labels


@pytest.mark.parametrize(
    "name", ["age-standardised rate", "Age adjusted", "sex ratio", "visits per patient", "age"]
)
def test_a_column_of_rates_is_no_line_list(read, name):
    text = f"region,year,{name}\nNorth,2018,4.2\nSouth,2018,6.1\nNorth,2019,3.9\nSouth,2019,5.8"
    assert only(read(text, by="region")) == [4.2, 3.9, 6.1, 5.8]


BLANKS = "week,cases\n1,2\n2,\n3,1\n4,\n5,\n6,3\n7,\n8,2\n"


def test_blank_counts_without_zeros_are_warned_of_or_read_as_zero(read):
    assert "4 of the 8 counts" in read(BLANKS).warnings[0]
    assert only(zeros := read(BLANKS, blank="zero")) == [2, 0, 1, 0, 0, 3, 0, 2]
    assert not zeros.warnings and not read(BLANKS.replace("3,1", "3,0")).warnings
    assert np.isnan(only(read(BLANKS.replace("2,\n", "2,NA\n"), blank="zero"))[1])
    assert not read("day,cases,deaths\n1,5,\n2,6,1\n3,7,\n4,9,2\n5,8,\n6,7,1").warnings
    assert only(read("year,2019,2020,2021\ncases,3,,1", blank="zero")) == [3, 0, 1]


def test_a_fit_says_so_or_counts_the_zeros(tmp_path):
    (tmp_path / "weeks.csv").write_text(BLANKS)
    text = """
        compartments = { C = 0 }
        parameters = { rate = 0.5 }
        flows = [{ name = "new", to = "C", rate = "rate" }]
        [fit]
        data = "weeks.csv"
        loss = "poisson"
        interval = 1
        observe = { cases = "incidence(new)" }
        free = { rate = [0.01, 20] }
    """
    problem = hbvjax.load(write_model(tmp_path, text)).fit_problem()
    assert codes(problem) == ["blank_counts"]
    framed = problem.replace(data={"t": [1, 2, 3, 4], "cases": [2, np.nan, 1, 3]})
    assert codes(framed) == ["blank_counts"]
    model = hbvjax.load(write_model(tmp_path, text + 'blank = "zero"\nbetween = [1, 8]'))
    assert hbvjax.fit(model, "lm").parameters["rate"] == pytest.approx(1, rel=1e-4)


def workbook(*cells, saved=b"<v></v>"):
    book = openpyxl.Workbook()
    for row in [("day", "cases"), *enumerate(cells, 1)]:
        book.active.append(row)
    book.save(first := io.BytesIO())
    with zipfile.ZipFile(first) as source:
        parts = {n: source.read(n).replace(b"<v></v>", saved) for n in source.namelist()}
    return zipped({name: part.replace(b"<v />", saved) for name, part in parts.items()})


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_a_workbook_is_read_where_deprecations_are_errors(read):
    assert only(read(workbook(4, 9, 17), "book.xlsx")) == [4, 9, 17]


@pytest.mark.parametrize("saved", [b"<v/>", b"", b"<v>0</v>"])
def test_a_formula_with_no_saved_value_is_worked_out(read, saved):
    cells = [4, "=B4-8", "=10+7", "=SUM($B$2:B4)", "=-(B5 - 2*B2)/11"]
    assert only(read(workbook(*cells, saved=saved), "book.xlsx")) == [4, 9, 17, 30, -2]


@pytest.mark.parametrize(
    "cells",
    [(4, 9, "=ROUND(16.6,0)", 30), ("=Other!A1", "=Other!A2"), (4, 5, "=B4"), (4, "=-2^2", 6)],
)
def test_or_else_it_is_named(read, cells):
    with pytest.raises(InputError, match=r"'=.*' .*is a formula with no saved value"):
        read(workbook(*cells), "book.xlsx")


def zipped(files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def test_a_table_is_unpacked(read):
    beside = {"README.txt": "Counts by day", "__MACOSX/d/._cases.csv": "x", "d/cases.csv": COUNTS}
    for packed in (zipped(beside), zipped({"a.xlsx": workbook(4, 9, 17)})):
        assert only(read(packed, "data.zip")) == [4, 9, 17]
    assert only(read(gzip.compress(COUNTS.encode("utf-16")), "cases.csv.gz")) == [4, 9, 17]
    two = zipped({"cases.csv": COUNTS, "deaths.csv": "day,deaths\n1,1\n2,2"})
    assert only(read(two, "data.zip", sheet="deaths")) == [1, 2]
    with pytest.raises(InputError, match="--sheet: cases.csv, deaths.csv"):
        read(two, "data.zip")


def test_an_archive_that_is_damaged_or_unpacks_too_far_is_refused(read):
    with pytest.raises(InputError, match="cannot be unpacked"):
        read(gzip.compress(COUNTS.encode())[:-12], "cases.csv.gz")
    huge = b"0" * (10**8 + 1)
    for packed in (gzip.compress(huge, 1), zipped({"a.csv": huge})):
        with pytest.raises(InputError, match="unpacks to over the limit of 100 MB"):
            read(packed, "data.zip")


@pytest.mark.parametrize(
    ("name", "page"), [("感染者数", "shift_jis"), ("病例数", "gbk"), ("Случаи", "cp1251")]
)
def test_a_name_shows_the_code_page_and_an_error_keeps_the_hint(read, name, page):
    raw = COUNTS.replace("cases", name).encode(page)
    assert only(read(raw, values=name)) == [4, 9, 17]
    with pytest.raises(InputError, match="no column 'cases'.*--encoding"):
        read(raw, values="cases")


DATED = "date,n\n2020-12-30,1\n2021-01-05,2\n2021-03-31,3\n2021-04-01,4\n2022-01-01,oops"


@pytest.mark.parametrize(
    ("text", "between", "options", "kept"),
    [
        (COUNTS, "2:", {"origin": 1}, [9, 17]),
        (COUNTS, (None, 2), {}, [4, 9]),
        (DATED, "2021:2021", {}, [2, 3, 4]),
        (DATED, ":2021-03", {}, [1, 2, 3]),
        (DATED, ("2021-01-05", "2021-03-31"), {}, [2, 3]),
        ("country,2018,2019,2020\nTogo,5,6,7", "2019:2020", {}, [6, 7]),
    ],
)
def test_a_range_of_times(read, text, between, options, kept):
    assert only(read(text, between=between, **options)) == kept


@pytest.mark.parametrize(
    ("text", "between", "message"),
    [
        (COUNTS, "7:9", "run from 1 to 3"),
        (COUNTS, "2021-03:", "are numbers"),
        (DATED, "1:30", "are dates"),
        (DATED, "2021", "FIRST:LAST"),
    ],
)
def test_a_range_that_cannot_be_meant_is_refused(read, text, between, message):
    with pytest.raises(InputError, match=message):
        read(text, between=between)


BANDS = {"<1": 10, "1-4": 40, "5-14": 90, "15-64": 400, "65 and over": 60}
WIDE = "Age,2019,2020\n" + "".join(f"{age},1,{n}\n" for age, n in (BANDS | {"Total": 600}).items())
LONG = "country,sex,year,age group,people\n" + "".join(
    f"{country},{sex},{year},{age},{n * share}\n"
    for country in ("Togo", "Mali")
    for sex, share in (("F", 0.5), ("M", 0.5), ("Total", 1))
    for year in (2019, 2020)
    for age, n in BANDS.items()
)
SINGLE = "Age;2020;2021\n" + "".join(f"{age};10;11\n" for age in range(60))
ACROSS = f"Year,{','.join(BANDS)}\n2019,1,1,1,1,1\n2020,{','.join(map(str, BANDS.values()))}"


def people(folder, table, keys, groups='"0-4", "5-14", "15+"'):
    (folder / "people.csv").write_text(table)
    text = f"""
        groups = [{groups}]
        compartments = {{ S = "people" }}
        parameters = {{ people = {{ data = "people.csv", {keys} }} }}
        flows = [{{ from = "S", rate = "people*S" }}]
    """
    return list(hbvjax.load(write_model(folder, text)).initial_state.values())


@pytest.mark.warns("rows_left_out", "total_among_parts")
@pytest.mark.parametrize(
    ("table", "keys", "expected"),
    [
        (WIDE, "year = 2020", [50, 90, 460]),
        (WIDE, 'column = "2020", factor = 2', [100, 180, 920]),
        (LONG, 'year = 2020, where = { country = "Togo", sex = "F" }', [25, 45, 230]),
        (LONG, 'year = 2020, where = { country = "Togo" }, repeats = "sum"', [50, 90, 460]),
        (SINGLE, "year = 2020", [50, 100, 450]),
        (ACROSS, "year = 2020", [50, 90, 460]),
        (WIDE + "0-14,3,140\n", "year = 2020, ages = [0, 15, 65]", [140, 400, 60]),
    ],
    ids=["wide", "column", "long", "sexes", "single years", "ages across", "overlapping"],
)
def test_a_population_is_summed_into_the_groups(tmp_path, table, keys, expected):
    assert people(tmp_path, table, keys) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("table", "keys", "groups", "message"),
    [
        (WIDE, "year = 2020", '"0-9", "10+"', "0-9 cannot be made up.*5-14"),
        (WIDE, "year = 1999", '"0-4", "5+"', "no year 1999"),
        (WIDE, "year = 2020", '"child", "adult"', "first age of each"),
        (LONG, "year = 2020", '"0-4", "5+"', "several rows"),
        (WIDE.replace(",40\n", ",\n"), "year = 2020", '"0-4", "5+"', "no number: 1-4"),
    ],
    ids=["split band", "year", "names", "countries", "blank"],
)
def test_a_population_that_does_not_fit_the_groups_is_refused(
    tmp_path, table, keys, groups, message
):
    with pytest.raises(InputError, match=message):
        people(tmp_path, table, keys, groups)
