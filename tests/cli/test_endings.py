"""How a command ends: under a closed pipe, an interrupt, or a request that is too large."""

import json
import os
import signal
import subprocess
import sys
import uuid

import numpy as np
import pytest
from support import write_model

from hbvjax.cli.app import run
from hbvjax.files.results.writing import staged

DECAY = """
    compartments = { X = 100, Y = "2*k" }
    parameters = { k = 1, u = 0 }
    flows = [{ name = "leaving", from = "X", to = "Y", rate = "(k + u)*X" }]
    control = { horizon = 3, cost = "X + u^2", bounds = { u = [0, 1] } }
    [fit]
    data = { t = [0.5, 1, 1.5], values = { y = [60, 37, 22] } }
    observe = { y = "X" }
    free = { k = [0.01, 5] }
"""
HUGE = str(10**9)


@pytest.fixture
def decay(tmp_path):
    return str(write_model(tmp_path, DECAY))


@pytest.mark.parametrize(
    "command",
    [
        f"compare --seeds {HUGE}",
        "compare --seeds 1000 --budget 10000000",
        f"fit --method lm --starts {HUGE}",
        f"fit --wolves {HUGE}",
        "fit --method optax --starts 10000 --iterations 100000",
        f"fit --seed {10**20}",
        f"intervals --method bootstrap --draws {HUGE}",
        "project --until 1e9",
        "project --until inf",
        "control --horizon 1e12",
        f"control --intervals {HUGE}",
        f"simulate --max-steps {10**20}",
        f"sensitivity --of X --method sobol --samples {HUGE}",
    ],
)
def test_too_much_is_refused_with_its_limit(decay, capsys, command):
    assert run([*command.split(), decay]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "the limit is" in line


@pytest.mark.parametrize("flags", [[], pytest.param(["--json"], marks=pytest.mark.long)])
def test_a_closed_pipe_loses_nothing(tmp_path, flags):
    (tmp_path / "counts.csv").write_text("day,cases\n1,4\n2,9")
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "hbvjax", "data", "counts.csv", "--out", "out", *flags]
    ended = subprocess.run(command, cwd=tmp_path, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert json.loads((tmp_path / "out" / "data.json").read_text())["t"] == [1, 2]


@pytest.mark.long
def test_a_fit_is_saved_before_it_is_printed(decay, tmp_path, monkeypatch):
    saved = []
    monkeypatch.setattr(
        sys.stdout, "write", lambda _: saved.append((tmp_path / "fit.json").exists())
    )
    assert run(["fit", decay, "--method", "lm", "--out", str(tmp_path)]) == 0
    assert saved and all(saved)


def test_an_interrupt_while_the_arguments_are_read_is_reported(monkeypatch, capsys):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("typer.core.TyperCommand.parse_args", interrupted)
    assert run(["models"]) == 130
    assert capsys.readouterr().err == "Error: Interrupted.\n"


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
@pytest.mark.parametrize("module", ["typer", pytest.param("jaxlib", marks=pytest.mark.long)])
def test_an_interrupt_within_an_import_ends_cleanly(decay, module):
    code = f"""if True:
        import os, sys
        class Interrupting:
            def find_spec(self, name, *_):
                if name == {module!r}:
                    try:
                        os.kill(os.getpid(), {int(signal.SIGINT)})
                    except BaseException:  # as an extension's own start-up would
                        raise ImportError("initialization failed")
        sys.meta_path.insert(0, Interrupting())
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        from hbvjax.__main__ import main
        main()
    """
    ended = subprocess.run(
        [sys.executable, "-c", code, "fit", decay], capture_output=True, text=True
    )
    assert (ended.returncode, ended.stderr) == (130, "Error: Interrupted.\n")


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_an_interrupt_as_a_thread_starts_leaves_none_to_wait_for():
    code = """if True:
        import signal, sys, threading, time, types
        def command():  # as JAX does around the start of a back end
            timer = threading.Timer(20, print, ["late"])
            timer._started.wait = lambda: signal.raise_signal(signal.SIGINT)
            timer.start()
            try:
                for _ in range(2000):  # a held signal is handled between calls
                    time.sleep(0.01)
            finally:
                timer.cancel()
        sys.modules["hbvjax.cli"] = types.SimpleNamespace(app=types.SimpleNamespace(main=command))
        signal.signal(signal.SIGINT, signal.default_int_handler)
        from hbvjax.__main__ import main
        main()
    """
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout) == (130, "")


def test_the_scratch_of_a_killed_run_is_cleared_and_that_of_a_live_one_is_not(tmp_path):
    left, others = tmp_path / f".writing-{uuid.uuid4().hex}", tmp_path / ".writing-notes"
    for folder in (left, others):
        folder.mkdir()
        (folder / "half.json").write_text("{")
    os.utime(left, (0, 0))
    with staged(tmp_path) as first:
        (first / "a.txt").write_text("a")
        with staged(tmp_path) as second:
            (second / "b.txt").write_text("b")
    assert sorted(one.name for one in tmp_path.iterdir()) == [".writing-notes", "a.txt", "b.txt"]


def result_of(capsys, *arguments):
    assert run([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_simulate_gives_the_outputs_that_are_asked_for(decay, capsys):
    asked = ["--output", "half = X/2", "--output", "incidence(leaving)", "--output", "X>=50"]
    values = result_of(capsys, "simulate", decay, "--until", "2", "--step", "1", *asked)["values"]
    left = 100 * np.exp(-np.arange(3))
    assert list(values) == ["half", "incidence(leaving)", "X>=50"]
    assert values["half"] == pytest.approx(left / 2) and values["X>=50"] == [1, 0, 0]
    assert values["incidence(leaving)"][1:] == pytest.approx(-np.diff(left))


@pytest.mark.long
def test_indices_of_initial_values(decay, capsys):
    found = result_of(capsys, "sensitivity", decay, "--of", "Y", "--at", "1", "--initial")
    moved = 100 * (1 - np.exp(-1))
    expected = {"k": 2 + 100 * np.exp(-1), "u": 0, "X": moved, "Y": 2}
    assert found["sensitivity"] == pytest.approx({n: v / (2 + moved) for n, v in expected.items()})


@pytest.mark.long
def test_indices_of_r0_and_of_an_endemic_state_in_initial_values(typed):
    import hbvjax

    model = typed("""
        infected = ["I"]
        compartments = { S = 900, I = 100 }
        parameters = { b = 0.002, g = 0.5 }
        flows = [
            { from = "S", to = "I", rate = "b*S*I", infection = true },
            { from = "I", to = "S", rate = "g*I" },
        ]
    """)
    of_r0 = hbvjax.sensitivity(model, initial=True)
    assert of_r0 == pytest.approx({"b": 1, "g": -1, "S": 0.9, "I": 0.1})
    endemic = hbvjax.sensitivity(model, "I", at="endemic", initial=True)
    assert (endemic["S"], endemic["I"]) == pytest.approx((900 / 750, 100 / 750))
