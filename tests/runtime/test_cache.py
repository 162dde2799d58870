"""Programs kept between processes: new numbers reuse them, and none is ever stale."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import run_python, write_model

import hbvjax

pytestmark = pytest.mark.long

DECAY = """
    compartments = { y = 1 }
    end = 5
    parameters = { k = 0.5 }
    equations = { y = "-k * y" }
"""
SOLVE = """
    run = hbvjax.simulate(hbvjax.load(folder + "/model.toml"), [2.0], rtol={rtol})
    answer = float(run.values["y"][-1])
"""


@pytest.fixture
def anew(tmp_path):
    """The `answer` of some code in a new process, and whether that had to trace a solver."""

    def run(code, source=None):
        done = run_python(
            f"""
    import json, sys
    sys.path.insert(0, {str(source or Path(hbvjax.__file__).parents[1])!r})
    import hbvjax
    folder = {str(tmp_path)!r}
    hbvjax.setup(cores=1, cache=folder + "/cache")
    {code}
    print(json.dumps([answer, "diffrax" in sys.modules]))
    """
        )
        assert done.returncode == 0, done.stderr
        return tuple(json.loads(done.stdout))

    return run


def near(value):
    return pytest.approx(value, rel=1e-7)


def test_a_new_value_reuses_a_program_and_a_new_formula_or_tolerance_counts(anew, tmp_path):
    solve = SOLVE.format(rtol=1e-9)
    write_model(tmp_path, DECAY)
    assert anew(solve) == (near(math.exp(-1)), True)
    write_model(tmp_path, DECAY.replace("0.5", "0.25"))
    assert anew(solve) == (near(math.exp(-0.5)), False)
    write_model(tmp_path, DECAY.replace("-k * y", "-k * y * y"))
    assert anew(solve) == (near(1 / 2), True)
    assert 1e-7 < abs(anew(SOLVE.format(rtol=1e-2))[0] - 1 / 2) < 1e-2


@pytest.mark.exhaustive
def test_a_new_data_file_gives_a_new_estimate(anew, tmp_path):
    table = '[fit]\ndata = "y.csv"\nobserve = { y = "y" }\nfree = { k = [0.01, 2] }\n'
    write_model(tmp_path, DECAY + table)
    fit = 'answer = float(hbvjax.fit(hbvjax.load(folder + "/model.toml"), "lm").parameters["k"])'
    for rate, is_traced in ((0.3, True), (0.8, False)):
        rows = "".join(f"{t},{math.exp(-rate * t)}\n" for t in range(6))
        (tmp_path / "y.csv").write_text("t,y\n" + rows)
        assert anew(fit) == (pytest.approx(rate, rel=1e-4), is_traced)


def test_a_change_to_our_own_source_gives_the_new_answer(anew, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(Path(hbvjax.__file__).parent, source / "hbvjax")
    write_model(tmp_path, DECAY)
    solve = SOLVE.format(rtol=1e-9)
    assert anew(solve, source) == (near(math.exp(-1)), True)
    assert anew(solve, source) == (near(math.exp(-1)), False)
    with (source / "hbvjax" / "solve" / "tile.py").open("a") as file:
        file.write(
            "\n_solve = solve_tile\n"
            "def solve_tile(model, sets, times, *rest):\n"
            "    return _solve(model, sets, 2 * times, *rest)\n"
        )
    assert anew(solve, source) == (near(math.exp(-2)), True)


@pytest.mark.exhaustive
def test_a_users_class_may_read_what_it_likes(anew):
    code = """
    RATE = {rate}
    class Decay(hbvjax.Model):
        compartments, initial = ("y",), dict(y=1.0)
        def flows(self, t, x):
            return [hbvjax.Flow("y", None, RATE * x.y)]
    answer = float(hbvjax.simulate(Decay(), [1.0], rtol=1e-9).values["y"][-1])
    """
    for rate in (0.5, 0.7):
        assert anew(code.format(rate=rate)) == (near(math.exp(-rate)), True)


@pytest.mark.exhaustive
def test_a_program_that_calls_lapack_runs_in_a_process_that_only_loads_it(anew):
    code = 'answer = float(hbvjax.r0(hbvjax.load("peter2020")))'
    expected = near(float(hbvjax.r0(hbvjax.load("peter2020"))))
    assert [anew(code)[0], anew(code)[0]] == [expected, expected]


@pytest.mark.exhaustive
def test_a_command_reuses_its_program_for_a_new_initial_value(anew, tmp_path):
    simulate = """
    import contextlib, io
    from hbvjax.cli.app import run
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        run(["simulate", folder + "/model.toml", "--json"])
    answer = json.loads(printed.getvalue())["values"]["y"][-1]
    """
    for start, size, is_traced in (("1", 1, True), ("3.5", 3.5, False), ('"4*k"', 2, True)):
        write_model(tmp_path, DECAY.replace("y = 1", f"y = {start}"))
        assert anew(simulate) == (near(size * math.exp(-2.5)), is_traced)


@pytest.mark.exhaustive
def test_one_entry_of_a_large_matrix_decides_a_program(anew, tmp_path):
    solve = SOLVE.format(rtol=1e-9).replace('"y"', '"y_g0"')
    for rate, is_traced in ((0.5, True), (0.5, False), (0.25, True)):
        matrix = np.diag([rate, *[1.0] * 15]).tolist()
        text = f"""
            groups = {[f"g{i}" for i in range(16)]}
            compartments = {{ y = {[1] * 16} }}
            parameters = {{ C = {matrix} }}
            equations = {{ y = "-(C @ y)" }}
        """
        write_model(tmp_path, text)
        assert anew(solve) == (near(math.exp(-2 * rate)), is_traced)
