import io
import re
import time

import pytest
from rich.console import Console
from support import run_python

from hbvjax.runtime import progress


def terminal():
    return Console(file=io.StringIO(), force_terminal=True, color_system=None, width=100)


@pytest.fixture
def wanted(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setattr(progress, "_is_wanted", True)


@progress.with_bar("Counting")
def count(*, progress=None):
    for step in range(3):
        if progress:
            progress(f"[bold]step {step}", step / 3)
    return 3


def test_python_shows_no_bar_until_it_is_asked_to(wanted, capsys):
    assert count() == 3 and "Counting: [bold]step 2" in capsys.readouterr().err
    progress.want_bars(False)
    assert count() == 3 and capsys.readouterr().err == ""


def test_the_users_own_callback_takes_the_place_of_the_bar(wanted, capsys):
    shares = []
    count(progress=lambda step, done: shares.append(done))
    assert shares == [0, 1 / 3, 2 / 3] and capsys.readouterr().err == ""


@pytest.mark.parametrize("has_larger_work", [False, True])
def test_a_search_gives_the_time_left_unless_it_is_part_of_larger_work(wanted, has_larger_work):
    console = terminal()
    with progress.bar("Fitting", console) as update:
        if has_larger_work:
            update("Report", 0.0)
        progress.advance(0.25)
        time.sleep(0.6)  # rich redraws the time left twice a second
        progress.advance(0.5)
    left = re.findall(r"\d:\d\d:\d\d (\d:\d\d:\d\d|-:--:--)", console.file.getvalue())[-1]
    assert (left == "-:--:--") == has_larger_work


def test_setup_may_be_called_twice_and_says_when_it_comes_too_late(tmp_path):
    code = f"""
        import jax, hbvjax
        for _ in range(2):
            hbvjax.setup(cores=3, cache={str(tmp_path)!r})
            print(jax.device_count())
        hbvjax.setup(cores=2, cache=False)
    """
    done = run_python(code)
    assert done.stdout.split() == ["3", "3"] and len(list(tmp_path.iterdir())) == 1
    assert done.stderr.count("keeps to 3 of the cores") == 1
