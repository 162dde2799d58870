import jax
import numpy as np
import pytest
from support import SIR, Line, sir_by_scipy

import hbvjax
from hbvjax import SolverOptions, Status
from hbvjax.solve.backends import dispatch
from hbvjax.solve.backends.base import Solution

TIMES = np.linspace(0, 60, 7)


def problem(**settings):
    data = {"t": TIMES, "y": np.zeros(7)}
    return hbvjax.FitProblem(SIR(), data, observe={"y": "I"}, free={"beta": (0.1, 1)}, **settings)


def test_the_same_options_give_the_same_numbers_by_every_route():
    rough = SolverOptions("explicit", rtol=1e-3)
    single = hbvjax.simulate(SIR(), TIMES, solver=rough).values["I"]
    assert 1e-7 < np.abs(single / sir_by_scipy(TIMES)[1] - 1).max() < 1e-2
    batch = hbvjax.simulate_batch(SIR(), {"beta": [0.5]}, TIMES, solver=rough)
    jitted = jax.jit(lambda options: hbvjax.simulate(SIR(), TIMES, solver=options))(rough)
    for other in (batch.values["I"][0], jitted.values["I"]):
        np.testing.assert_allclose(other, single, rtol=1e-11)
    assert problem(solver=rough).loss() == pytest.approx((single**2).sum(), rel=1e-11)


def test_an_argument_beside_the_options_replaces_theirs():
    few = SolverOptions("explicit", max_steps=3)
    with pytest.raises(hbvjax.ComputationError, match="ran out of steps"):
        hbvjax.simulate(SIR(), TIMES, solver=few)
    assert hbvjax.simulate(SIR(), TIMES, solver=few, max_steps=1000).status == Status.SOLVED


def test_a_problem_keeps_its_options_until_they_are_replaced():
    keys = ("solver", "rtol", "atol", "max_steps")
    given = problem(solver=SolverOptions("implicit", 1e-7, 1e-9), max_steps=50).replace(note="x")
    assert [given.settings[key] for key in keys] == ["implicit", 1e-7, 1e-9, 50]
    replaced = given.replace(solver=SolverOptions(rtol=1e-4)).settings
    assert [replaced.get(key) for key in keys] == ["auto", 1e-4, None, None]
    assert problem().settings["rtol"] == 1e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "trial"}, "Unknown solver"),
        ({"method": None}, "name, a SolverOptions"),
        ({"rtol": 0}, "between"),
        ({"rtol": "1e-6"}, "one number"),
        ({"atol": np.ones(3)}, "one number"),
        ({"atol": np.float32(-1)}, "positive"),
        ({"max_step": np.nan}, "positive"),
        ({"max_steps": 1e3}, "whole number"),
    ],
)
def test_bad_options(arguments, message):
    with pytest.raises(hbvjax.InputError, match=message):
        SolverOptions(**arguments)


@pytest.mark.warns("samples_failed", "negative_compartment")
def test_each_set_has_its_status(typed):
    model = typed("""
        compartments = { y = 1 }
        parameters = { a = 0, b = 0, k = 0 }
        equations = { y = "a*y^2 - b + k*(1 + t - y)" }
    """)
    sets = {"a": [0, 0, 9, np.nan, 0], "b": [0, 2, 0, 0, 0], "k": [0, 0, 0, 0, 1e9]}
    batch = hbvjax.simulate_batch(model, sets, [1.0], solver="explicit", max_steps=3000)
    names = ["SOLVED", "NEGATIVE", "STEP_TOO_SMALL", "BAD_INPUT", "OUT_OF_STEPS"]
    assert [Status(one).name for one in batch.status.tolist()] == names
    assert batch.ok.tolist() == [True, True, False, False, False]
    assert "3 of 5 sets failed" in batch.warnings[0] and "out of steps" in batch.warnings[0]


@pytest.mark.warns("negative_compartment")
def test_a_dip_below_zero_between_the_outputs_is_seen(typed):
    """y = (t - 61)^2 - 1, which one step would solve exactly."""
    model = typed("""
        compartments = { y = 3720 }
        equations = { y = "2*(t - 61)" }
    """)
    assert "y turns negative at t = 60 " in hbvjax.simulate(model, [200.0]).warnings[0]
    assert hbvjax.simulate_batch(model, {"y": [3720, 3722]}, [200.0]).negative.tolist() == [1, 0]


@pytest.mark.warns("negative_compartment")
def test_a_new_back_end_needs_only_values_and_statuses(monkeypatch):
    class Falling(Line):
        name = "Falling"

    class ClosedForm:
        def handles(self, problem, options):
            return problem.members.model.name == "Falling"

        def solve(self, problem, options, forward_only):
            states = problem.initial - problem.times[1:, None]
            return Solution(states, 0 * problem.initial[0], problem.times[-1])

    monkeypatch.setattr(dispatch, "BACKENDS", (ClosedForm(), *dispatch.BACKENDS))
    found = hbvjax.simulate(Falling(), [1.0, 6, 7], outputs="2*y")
    assert found.values["2*y"].tolist() == [8, -2, -4] and found.status == Status.NEGATIVE
    assert "negative at t = 6 " in found.warnings[0]


def test_a_limit_on_the_steps_that_is_meant_as_none(typed):
    model = typed('compartments = { y = 1 }\nparameters = { k = 1 }\nequations = { y = "-k*y" }')

    def last(k):
        options = SolverOptions("explicit", max_steps=10**13)
        return hbvjax.simulate(model.replace(k=k), [1.0], solver=options).values["y"][0]

    assert jax.grad(last)(0.5) == pytest.approx(-np.exp(-0.5), rel=1e-6)
