import jax
import jax.numpy as jnp
import numpy as np
import pytest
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


def test_auto_works_under_jit_and_grad():
    def total(slow, fast):
        return hbvjax.simulate(Chain(slow, fast), TIMES, atol=1e-20).values["B"].sum()

    slope = jax.jit(jax.grad(total))
    for fast in (2.0, 1e6):
        expected = jax.grad(lambda slow, fast=fast: exactly(fast, slow).sum())(0.3)
        assert slope(0.3, fast) == pytest.approx(float(expected), rel=1e-6)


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
        return hbvjax.simulate(Chain(fast=fast), TIMES, solver="explicit").values["B"][-1]

    assert np.isnan(jax.grad(end)(1e9))
