import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import SIR

import hbvjax
from hbvjax import Flow

TIMES = np.array([1.0, 5, 10])


class Chain(hbvjax.Model):
    compartments = ("A", "B")
    initial = {"A": 1}
    slow: float = 0.3
    fast: float = 2.0

    def flows(self, t, x):
        return [Flow("A", "B", self.slow * x.A), Flow("B", None, self.fast * x.B)]


def exactly(fast, slow=0.3):
    fast = np.reshape(fast, (-1, 1))
    return slow * (jnp.exp(-slow * TIMES) - jnp.exp(-fast * TIMES)) / (fast - slow)


@pytest.mark.parametrize(("fast", "solver"), [(2, "explicit"), (30, "explicit"), (1e4, "implicit")])
def test_auto_says_which_solver_ran(fast, solver):
    result = hbvjax.simulate(Chain(fast=fast), TIMES)
    assert result.solver == solver
    np.testing.assert_allclose(result.values["B"], exactly(fast)[0], rtol=1e-5)


@pytest.mark.warns("negative_compartment")
def test_many_steps_alone_are_not_stiffness():
    class Spring(Chain):
        def flows(self, t, x):
            return [Flow(None, "A", -x.B), Flow(None, "B", x.A)]

    batch = hbvjax.simulate_batch(Spring(), {"A": [1.0]}, [1500.0])
    assert batch.solver == "explicit"
    assert batch.values["A"][0, 0] == pytest.approx(np.cos(1500), abs=5e-3)


def test_only_the_stiff_tiles_of_a_batch_go_to_the_implicit_solver():
    fast = np.append(np.linspace(1, 3, 63), 1e9)
    batch = hbvjax.simulate_batch(Chain(), {"fast": fast}, TIMES, outputs="B", atol=1e-20)
    assert batch.solver == "auto" and batch.ok.all()
    assert batch.implicit[-1] and not batch.implicit[:32].any()
    np.testing.assert_allclose(batch.values["B"], exactly(fast), rtol=1e-4)


@pytest.mark.long
def test_auto_works_under_jit_and_grad():
    def total(slow, fast):
        return hbvjax.simulate(Chain(slow, fast), TIMES, atol=1e-20).values["B"].sum()

    slope = jax.jit(jax.grad(total))
    for fast in (2.0, 1e6):
        expected = jax.grad(lambda slow, fast=fast: exactly(fast, slow).sum())(0.3)
        assert slope(0.3, fast) == pytest.approx(float(expected), rel=1e-6)


CLEARED_QUICKLY = """
    compartments = {{ I = 1, V = 1 }}
    parameters = {{ loss = 0.1, c = 50, w = 0.1, s = 0.1 }}
    equations = {{ I = "s*(1 + cos(w*t))*V{extra} - loss*I", V = "c*(I - V)" }}
"""


def last_log(loss, c, w, s):
    def rates(t, y):
        return [s * (1 + np.cos(w * t)) * np.exp(y[1] - y[0]) - loss, c * np.expm1(y[0] - y[1])]

    return solve_ivp(rates, (0, 600), [0, 0], "LSODA", rtol=1e-11, atol=1e-11).y[1, -1]


@pytest.mark.long
@pytest.mark.parametrize(
    ("mode", "extra"),
    [
        (jax.jacfwd, ""),
        (jax.grad, ""),
        pytest.param(jax.jacfwd, "*(1 + (I > 1e200))", marks=pytest.mark.exhaustive),
    ],
    ids=["forward", "reverse", "with a switch"],
)
def test_a_derivative_stays_stable_where_stability_sets_the_steps(typed, mode, extra):
    """Steps that error control alone allows would spoil about one in six."""
    model, random = typed(CLEARED_QUICKLY.format(extra=extra)), np.random.default_rng(0)

    def ours(loss, others, rtol):
        own = model.replace(loss=loss, **others)
        return jnp.log(hbvjax.simulate(own, [600.0], solver="explicit", rtol=rtol).values["V"][0])

    slope = jax.jit(mode(ours))
    for c, w, s, loss in [(39.3, 0.06, 0.029, 0.26), (52.8, 0.03, 0.21, 0.057)]:
        exact = (last_log(loss + 1e-4, c, w, s) - last_log(loss - 1e-4, c, w, s)) / 2e-4
        rtols = 10 ** random.uniform(-9, -5, 12)
        found = [slope(loss, {"c": c, "w": w, "s": s}, rtol) for rtol in rtols]
        np.testing.assert_allclose(found, exact, rtol=2e-4)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8])
def test_mild_stiffness_over_a_long_span_is_found(typed, rtol):
    found = hbvjax.simulate(typed(CLEARED_QUICKLY.format(extra="")), [600.0], rtol=rtol)
    assert found.solver == "implicit"


def test_a_member_that_limits_the_steps_pays_for_them_alone():
    with pytest.warns(hbvjax.ModelWarning, match="1 of 4"):
        batch = hbvjax.simulate_batch(
            Chain(), {"fast": [1, 2, 3, 1e4]}, TIMES, solver="explicit", max_steps=1000
        )
    assert batch.ok.tolist() == [True, True, True, False]
    np.testing.assert_allclose(batch.values["B"][:3], exactly([1, 2, 3]), rtol=1e-5)


def test_failed_members_spoil_no_gradient():
    """Between them, the failures take more steps than the reverse pass has room for."""
    betas = np.array([0.5, 1e5, 1e7, 1e9, 1e11, np.nan, 1e13, 0.6])

    def total(betas, gamma):
        sets, model = {"beta": betas}, SIR(gamma=gamma)
        batch = hbvjax.simulate_batch(
            model, sets, TIMES, outputs="gamma*R", solver="explicit", max_steps=200
        )
        return jnp.where(batch.ok[:, None], batch.values["gamma*R"], 0).sum()

    slopes = jax.jit(jax.grad(total, (0, 1)))
    in_beta, in_gamma = slopes(betas, 0.25)
    clean_in_beta, clean_in_gamma = slopes(np.repeat([0.5, 0.6], 4), 0.25)
    np.testing.assert_allclose(in_beta[::7], clean_in_beta[::7], rtol=1e-5)
    assert in_gamma == pytest.approx(float(clean_in_gamma) / 4, rel=1e-5)


def test_the_gradient_of_a_failed_solve_is_not_a_silent_zero():
    def end(fast):
        path = hbvjax.simulate(Chain(fast=fast), TIMES, solver="explicit", max_steps=1000)
        return path.values["B"][-1]

    assert np.isnan(jax.grad(end)(1e9))
