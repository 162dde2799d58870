"""The folder of kept programs."""

import os

import pytest

from hbvjax.runtime.programs import store


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_folder", None)
    return store.open_store(tmp_path)


def test_an_entry_is_read_as_written_and_only_under_its_own_key(folder):
    store.write("a", b"code")
    (folder / "b").write_bytes((folder / "a").read_bytes())
    assert (store.read("a"), store.read("b"), store.read("c")) == (b"code", None, None)


@pytest.mark.parametrize("damage", [lambda b: b[:-1], lambda b: b"", lambda b: b[:-1] + b"!"])
def test_a_damaged_entry_is_as_good_as_none(folder, damage):
    store.write("a", b"code")
    (folder / "a").write_bytes(damage((folder / "a").read_bytes()))
    assert store.read("a") is None


def test_what_was_used_least_recently_goes_first(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        store.write(key, bytes(1000))
        os.utime(folder / key, (age, age))
    store.read("a")
    store.write("d", bytes(1000))
    assert sorted(one.name for one in folder.iterdir()) == ["a", "c", "d"]


def test_a_full_disk_leaves_nothing_half_written(folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    store.write("a", b"code")
    assert list(folder.iterdir()) == []


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="POSIX permissions")
def test_a_folder_that_others_could_write_is_not_used(folder):
    assert folder.stat().st_mode & 0o777 == 0o700
    store.write("a", b"code")
    folder.chmod(0o770)
    assert store.read("a") is None and store.open_store(folder.parent) is None


def test_zero_or_an_impossible_place_keeps_nothing(folder):
    (folder / "file").touch()
    assert store.open_store("0") is None and store.open_store(folder / "file" / "below") is None
