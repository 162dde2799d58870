"""The slopes behind a fit's diagnostics, which a local search's own program can give."""

import json

import numpy as np
import pytest
from support import Line, compilations, write_model

import hbvjax
from hbvjax.cli.app import run
from hbvjax.fitting.objective.base import inspect_alone
from hbvjax.fitting.optimisers.marquardt_steps import inspect_by_chunk
from hbvjax.fitting.problem import objective_of

T = np.arange(1.0, 9)
DATA = {"t": T, "y": 20 + 2 * T + np.random.default_rng(0).normal(size=8)}


def line():
    # With the prior there are 9 values, which do not divide among a tile's members.
    free = {"a": (-50, 50), "b": hbvjax.Free(0.1, 5, log=True, prior="normal(2, 1)")}
    return hbvjax.FitProblem(Line(), DATA, observe={"y": "y"}, free=free, solver="explicit")


@pytest.mark.parametrize("inspect", [inspect_alone, inspect_by_chunk])
def test_the_values_and_the_jacobian_are_those_of_the_line(inspect):
    objective = objective_of(line())
    found = inspect(objective, np.array([7.0, np.log(3)]))
    assert found.ok
    np.testing.assert_allclose(found.fitted, [*(7 + 3 * T), 3])
    np.testing.assert_allclose(found.jacobian, [*([1, 3 * t] for t in T), [0, 3]], atol=1e-12)
    assert not inspect(objective, np.array([-7.0, 0])).ok  # no compartment may start below zero


@pytest.mark.long
@pytest.mark.parametrize(
    ("methods", "spared"),
    [("gwo", "_chunk"), ("gwo,lm", "_inspected")],
    ids=["alone", "beside"],
)
def test_a_command_compiles_the_jacobian_once(methods, spared, tmp_path, capsys):
    rows = "".join(f"{t},{y}\n" for t, y in zip(*DATA.values(), strict=True))
    (tmp_path / "rows.csv").write_text(f"t,y\n{rows}")
    path = write_model(
        tmp_path,
        f"""
        compartments = {{ y = 20 }}
        parameters = {{ b = 1 }}
        equations = {{ y = "b" }}
        [fit]
        data = "rows.csv"
        observe = {{ y = "y + {len(methods)}" }}  # so that no other test has compiled it
        free = {{ b = [0, 5] }}
        """,
    )
    with compilations() as compiled:
        assert run(["fit", str(path), "--method", methods, "--json"]) == 0
    assert {"jit(_chunk)", "jit(_inspected)"} - set(compiled) == {f"jit({spared})"}
    slope = T @ (DATA["y"] - 20 - len(methods)) / (T @ T)
    assert json.loads(capsys.readouterr().out)["parameters"]["b"] == pytest.approx(slope, 1e-3)
