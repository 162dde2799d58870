import pytest

from hbvjax.files.results.writing import staged


def test_results_are_staged_with_the_permissions_of_an_ordinary_folder(tmp_path):
    (tmp_path / "ordinary").mkdir()
    with staged(tmp_path / "out") as scratch:
        assert scratch.stat().st_mode == (tmp_path / "ordinary").stat().st_mode
        (scratch / "a.txt").write_text("whole")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["a.txt"]


def test_a_failure_leaves_the_earlier_results_and_nothing_else(tmp_path):
    (tmp_path / "a.txt").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), staged(tmp_path) as scratch:
        (scratch / "a.txt").write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
