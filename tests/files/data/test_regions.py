"""Tables of several regions, and repeated measurements."""

import pytest

import hbvjax


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_text(text.replace(" ", "\n"), encoding="utf-8")
        table = hbvjax.read_table(tmp_path / "data.csv", **options)
        rows = zip(
            table.labels or [""] * len(table.t), table.t, *table.values.values(), strict=True
        )
        return list(rows), [note.code for note in table.warnings]

    return read


def test_regions_share_one_clock_and_keep_their_own_times(read):
    text = "date,area,n 2020-03-05,b,1 2020-03-01,A,2 2020-03-07,b,3 2020-03-02,a,4"
    rows, _ = read(text, by="area", time_unit="day")
    assert rows == [("b", 4, 1), ("b", 6, 3), ("A", 0, 2), ("A", 1, 4)]


def test_numbers_can_name_the_experiments(read):
    rows, _ = read("dose,t,y 0,1,5 0,2,6 2.5,1,7 2.5,2,8", by="dose")
    assert rows == [("0", 1, 5), ("0", 2, 6), ("2.5", 1, 7), ("2.5", 2, 8)]


def test_a_wide_table_has_a_row_for_each_region(read):
    rows, codes = read("area,2019,2020 a,1,2 b,3,4 Total,4,6", by="area", values="cases")
    assert rows == [("a", 2019, 1), ("a", 2020, 2), ("b", 2019, 3), ("b", 2020, 4)]
    assert codes == ["rows_left_out"]


def test_a_line_list_is_counted_in_each_region(read):
    rows, _ = read("day,area 1,a 1,a 3,b 2,a", by="area", repeats="count")
    assert [row[2] for row in rows] == [2, 1, 0, 0, 0, 1]


def test_repeats_are_kept_aloud_or_combined_within_their_region(read):
    text = "day,area,sex,n 1,a,f,1 1,a,m,2 1,b,f,5 1,b,m,6 2,a,f,1 2,a,m,1"
    rows, codes = read(text, by="area", values="n")
    assert (len(rows), codes) == (6, ["repeats_kept"])
    assert read(text, by="area", values="n", repeats="sum")[0] == [
        ("a", 1, 3),
        ("a", 2, 2),
        ("b", 1, 11),
    ]
    assert read("day,n 2,1 1,5 1,6", repeats="keep") == ([("", 1, 5), ("", 1, 6), ("", 2, 1)], [])


def test_a_row_of_no_region_is_refused(read):
    with pytest.raises(hbvjax.InputError, match="Row 4 has no area"):
        read("day,n,area 1,1,a 2,1,a 3,2, 1,2,b", by="area")
