import jax
import numpy as np
import pytest
from support import SIR

import hbvjax
from hbvjax import Flow, InputError


def test_parameters_are_the_leaves():
    assert jax.tree.leaves(SIR()) == [0.5, 0.25]
    assert jax.grad(lambda m: hbvjax.derivative(m, 0, [990.0, 10, 0])[2])(SIR()).gamma == 10


def test_replace_leaves_the_original_alone():
    model = SIR()
    changed = model.replace(beta=1, I=3)
    assert (changed.beta, changed.initial_state) == (1, {"S": 990, "I": 3, "R": 0})
    assert (model.beta, model.initial_state["I"]) == (0.5, 10)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"bta": 1}, "Did you mean 'beta'"),
        ({"beta": "fast"}, "must be a number"),
        ({"beta": [1, 2]}, "simulate_batch"),
        ({"beta": np.nan}, "finite"),
        ({"p": 2}, "valid range of 0 to 1"),
        ({"S": -1}, "valid range"),
    ],
)
def test_bad_values_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        hbvjax.load("peter2020").replace(**values)


def test_a_flow_to_nowhere_is_named():
    class Broken(SIR):
        def flows(self, t, x):
            return [Flow("S", "r", x.S)]

    with pytest.raises(InputError, match="Did you mean 'R'"):
        hbvjax.simulate(Broken(), [1])


def test_series_hold_their_ends_and_must_be_ordered():
    steps, line = hbvjax.Steps([1, 2], [3, 5]), hbvjax.Interpolated([1, 2], [3, 5])
    assert [steps(t) for t in (0, 1.9, 2, 9)] == [3, 3, 5, 5]
    assert [line(t) for t in (0, 1.5, 9)] == [3, 4, 5]
    with pytest.raises(InputError, match="must increase"):
        hbvjax.Steps([2, 1], [0, 0])


def test_notebooks_show_equations():
    shown = SIR()._repr_latex_()
    assert r"\frac{d R}{dt} &= \gamma  I" in shown and "N &= S + I + R" in shown


@pytest.mark.parametrize("points", [1, 2, 7])
def test_a_line_through_points_matches_numpy(points):
    random = np.random.default_rng(points)
    times, values = np.sort(random.uniform(0, 9, points)), random.normal(size=points)
    at = np.append(times, random.uniform(-3, 12, 50))
    found = hbvjax.Interpolated(times, values)(at)
    np.testing.assert_allclose(found, np.interp(at, times, values), rtol=1e-12)
