import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SIR, Line, compilations, sir_by_scipy

import hbvjax
from hbvjax import Flow

TIMES = np.linspace(0, 60, 7)


class Relaxing(hbvjax.Model):
    compartments = ("y",)
    initial = {"y": 0}
    u: float = 1.0
    k: float = 1.0

    def flows(self, t, x):
        return [Flow(None, "y", self.k * (self.u - x.y))]


class Switched(hbvjax.Model):
    compartments = ("y",)
    initial = {"y": 0}
    T: float = 1.0

    def flows(self, t, x):
        return [Flow(None, "y", jnp.where(t < self.T, 1.0, 0.0))]


@pytest.mark.parametrize("start", [(990, 10, 0), (1.4e9, 1, 0), (1 - 1e-9, 1e-9, 0)])
def test_tolerances_follow_the_scale_of_the_state(start):
    result = hbvjax.simulate(SIR().replace(S=start[0], I=start[1]), TIMES)
    np.testing.assert_allclose(result.values["I"], sir_by_scipy(TIMES, start=start)[1], rtol=1e-6)


@pytest.mark.parametrize("times", [[0], [3], [0, 0, 2, 2, 2, 5]])
def test_degenerate_times(times):
    np.testing.assert_allclose(hbvjax.simulate(Line(), times).values["y"], 5 + np.array(times))


@pytest.mark.parametrize(("times", "message"), [([2, 1], "Sort"), ([-1], "before"), ([], "list")])
def test_bad_times(times, message):
    with pytest.raises(hbvjax.InputError, match=message):
        hbvjax.simulate(Line(), times)


@pytest.mark.warns("negative_compartment")
def test_only_a_real_negative_is_reported():
    assert hbvjax.simulate(SIR(), np.linspace(0, 1000, 7)).warnings == ()
    with pytest.warns(hbvjax.ModelWarning, match="y turns negative at t = 2.5 "):
        hbvjax.simulate(Line(b=-2), [3])
    assert "at t = 0 " in hbvjax.simulate(Line(a=0, b=-1), [3]).warnings[0]


def test_new_numbers_never_recompile():
    hbvjax.simulate(SIR(), TIMES)
    with compilations() as compiled:
        for beta in [1, 2, 0.3, np.float32(0.4), np.int64(1), *np.linspace(0.1, 1, 5)]:
            hbvjax.simulate(SIR().replace(beta=beta), TIMES + beta)
    assert compiled == []


def test_a_stiff_model_fails_with_advice_and_the_implicit_solver_solves_it():
    stiff, times = Relaxing(k=1e6), [1e-6, 10]
    with pytest.raises(hbvjax.ComputationError, match=r"failed at t = 0\.0.*implicit"):
        hbvjax.simulate(stiff, times, solver="explicit", max_steps=10_000)
    solved = hbvjax.simulate(stiff, times, solver="implicit").values["y"]
    np.testing.assert_allclose(solved, [1 - math.exp(-1), 1], rtol=1e-6)

    def end(u):
        return hbvjax.simulate(stiff.replace(u=u), times, solver="implicit").values["y"][0]

    assert jax.grad(end)(1.0) == pytest.approx(1 - math.exp(-1), rel=1e-6)


def test_under_jit_a_failure_is_nan():
    result = jax.jit(lambda m: hbvjax.simulate(m, [10.0], solver="explicit", max_steps=100))(
        Relaxing(k=1e6)
    )
    assert not result.ok and np.isnan(result.values["y"]).all()


def test_a_stepwise_input_is_solved_at_full_order():
    model, at_one = Relaxing().replace(u=hbvjax.Steps([0, 1], [1, 0.5])), 1 - math.exp(-1)
    expected = [at_one, 0.5 + (at_one - 0.5) * math.exp(-1.5)]
    np.testing.assert_allclose(
        hbvjax.simulate(model, [1, 2.5], rtol=1e-11).values["y"], expected, rtol=1e-10
    )


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_time_of_a_jump_has_a_gradient(mode):
    slope = mode(lambda T: hbvjax.simulate(Switched(T), [0.5, 1, 2], solver="explicit").values["y"])
    np.testing.assert_allclose(slope(1.3), [0, 0, 1], atol=1e-12)
    assert slope(1.0)[2] == pytest.approx(1)


def test_members_of_a_batch_jump_at_their_own_times():
    batch = hbvjax.simulate_batch(Switched(), {"T": [0.3, 1.7, 5, -1]}, [1, 2])
    np.testing.assert_allclose(
        batch.values["y"], [[0.3, 0.3], [1, 1.7], [1, 2], [0, 0]], atol=1e-12
    )


@pytest.mark.long
def test_every_mode_of_differentiation_agrees():
    """With 500 steps in one interval, the reverse pass also refills its ring."""

    def loss(p):
        model = SIR().replace(beta=p[0], gamma=p[1], I=p[2])
        return (
            hbvjax.simulate(model, [5, 60.0], solver="explicit", rtol=1e-13).values["I"] ** 2
        ).sum()

    def by_scipy(p):
        return (sir_by_scipy([5, 60], p[0], p[1], (990, p[2], 0))[1] ** 2).sum()

    p, steps = np.array([0.5, 0.25, 10]), 1e-5 * np.eye(3)
    gradient = jax.jit(jax.jacrev(loss))
    differences = [(by_scipy(p + h) - by_scipy(p - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(gradient(p), differences, rtol=1e-5)
    np.testing.assert_allclose(gradient(p), jax.jacfwd(loss)(p), rtol=1e-10)
    curvature = [(gradient(p + h) - gradient(p - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(jax.hessian(loss)(p), curvature, rtol=1e-5)


def test_empty_compartments_have_finite_gradients(typed):
    model = typed("""
        compartments = { S = 100, I = 0, S2 = 0, I2 = 0 }
        parameters = { beta = 0.5, n = 0.5 }
        [equations]
        S = "-beta*S*I^n - beta*S*sqrt(I) - beta*S"
        I = "beta*S*I^n + beta*S*sqrt(I)"
        S2 = "-beta*S2*I2/(S2 + I2)"
        I2 = "beta*S2*I2/(S2 + I2)"
    """)
    slopes = jax.grad(
        lambda m: sum(hbvjax.simulate(m, [1.0], solver="explicit").values.values())[0]
    )(model)
    assert slopes.parameters == pytest.approx({"beta": -100 * math.exp(-0.5), "n": 0})


def test_incidences_over_uneven_intervals_sum_to_the_fall_in_susceptibles():
    values = hbvjax.simulate(SIR(), [3, 4, 11, 30.5], outputs=["S", "incidence(cases)"]).values
    np.testing.assert_allclose(np.cumsum(values["incidence(cases)"]), 990 - values["S"], rtol=1e-10)
