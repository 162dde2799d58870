import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hbvjax
from hbvjax import Flow
from hbvjax.solve.engine.field import SolverInputs, Tile
from hbvjax.solve.engine.linear_systems import inverted
from hbvjax.solve.engine.rodas import Rodas5P
from hbvjax.solve.tolerances import Tolerances


class Robertson(hbvjax.Model):
    compartments = ("A", "B", "C")
    initial = {"A": 1}
    slow: float = 0.04
    fast: float = 3e7

    def flows(self, t, x):
        return [
            Flow("A", "B", self.slow * x.A - 1e4 * x.B * x.C),
            Flow("B", "C", self.fast * x.B**2),
        ]


class Forced(hbvjax.Model):
    """y' = a y^2 cos(t), so that y = 1 / (2 - a sin(t))."""

    compartments = ("y",)
    initial = {"y": 0.5}
    a: float = 1.0

    def flows(self, t, x):
        return [Flow(None, "y", self.a * x.y**2 * jnp.cos(t))]


def robertson_by_scipy(times, slow=0.04, fast=3e7):
    def rates(t, y):
        first, second = slow * y[0] - 1e4 * y[1] * y[2], fast * y[1] ** 2
        return [-first, first - second, second]

    return solve_ivp(rates, (0, times[-1]), [1, 0, 0], "LSODA", times, rtol=1e-12, atol=1e-24).y


def test_the_inverse_matches_numpy():
    matrices = np.eye(5) * 4 + np.random.default_rng(0).normal(size=(7, 5, 5))
    found = inverted(jnp.asarray(matrices.transpose(1, 2, 0))).transpose(2, 0, 1)
    np.testing.assert_allclose(found, np.linalg.inv(matrices), atol=1e-13)


def test_the_order_is_five():
    tile = Tile(Forced(), {}, jnp.array([[0.0], [2.0]]), (), False)
    start = SolverInputs(tile, jnp.array([[0.5]]), Tolerances(*jnp.ones((4, 1))))
    advance = jax.jit(lambda t0, t1, y: Rodas5P(1, 1).advance(t0, t1, y, start))

    def error(steps):
        y = start.y0
        for step in range(steps):
            y = advance(jnp.array(step / steps), jnp.array((step + 1) / steps), y)
        return abs(y[0, 0] - 1 / (2 - np.sin(2)))

    assert np.log2(error(32) / error(64)) == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("times", [np.logspace(-5, 11, 200), [1e11]], ids=["many times", "one"])
def test_robertson(times):
    result = hbvjax.simulate(Robertson(), times, atol=1e-20)
    assert result.solver == "implicit" and result.warnings == ()
    np.testing.assert_allclose(list(result.values.values()), robertson_by_scipy(times), rtol=1e-6)


@pytest.mark.long
def test_both_modes_of_differentiation_match_scipy():
    def end(rates):
        model = Robertson(*(rates * np.array([0.04, 3e7])))
        return hbvjax.simulate(model, [1.0, 400.0], solver="implicit").values["A"].sum()

    def by_scipy(rates):
        return robertson_by_scipy([1, 400], *(rates * np.array([0.04, 3e7])))[0].sum()

    differences = [(by_scipy(1 + h) - by_scipy(1 - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    reverse = jax.grad(end)(np.ones(2))
    np.testing.assert_allclose(reverse, differences, rtol=1e-5)
    np.testing.assert_allclose(jax.jacfwd(end)(np.ones(2)), reverse, rtol=1e-8)


@pytest.mark.long
def test_first_and_second_derivatives_of_a_model_that_changes_in_time():
    def end(a):
        return hbvjax.simulate(Forced(a), [2.0], solver="implicit", rtol=1e-10).values["y"][0]

    gap = 2 - np.sin(2)
    slope, curvature = jax.jvp(jax.grad(end), (1.0,), (1.0,))
    assert (slope, curvature) == pytest.approx(
        (np.sin(2) / gap**2, 2 * np.sin(2) ** 2 / gap**3), rel=1e-7
    )


@pytest.mark.warns("samples_failed")
def test_a_pole_is_not_stepped_over_and_harms_no_other_member():
    a = np.array([1.0, 3.0, np.nan, 1.9])
    batch = hbvjax.simulate_batch(Forced(), {"a": a}, [3.0], solver="implicit", rtol=1e-8)
    assert batch.ok.tolist() == [True, False, False, True]
    np.testing.assert_allclose(batch.values["y"][::3, 0], 1 / (2 - a[::3] * np.sin(3)), rtol=1e-6)


@pytest.mark.warns("negative_compartment")
def test_a_zero_pivot_costs_a_step_and_not_the_answer(typed):
    """The first step is 1/32 of the span, at which 1 - gamma h J[0, 0] is all but zero."""
    model = typed("""
        compartments = { x = 1, y = 1 }
        parameters = { a = 4.718370754708023 }
        equations = { x = "a*(x - y)", y = "3*a*x - 2*a*y" }
    """)
    matrix, times = model.a * np.array([[1, -1], [3, -2]]), [0.0, 32.0]
    expected = solve_ivp(lambda t, y: matrix @ y, times, [1, 1], rtol=1e-12, atol=1e-60).y[:, -1]
    batch = hbvjax.simulate_batch(
        model, {"x": [1.0]}, [32.0], solver="implicit", rtol=1e-9, atol=1e-50
    )
    np.testing.assert_allclose(np.ravel(list(batch.values.values())), expected, rtol=1e-4)
