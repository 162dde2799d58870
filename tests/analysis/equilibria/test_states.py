import jax
import numpy as np
import pytest
from support import SIR, Contagious

import hbvjax
from hbvjax.analysis.equilibria.hurwitz import routh_hurwitz


def test_a_backward_bifurcation_has_two_endemic_states_below_one():
    assert hbvjax.r0(Contagious()) == pytest.approx(0.8)
    upper, lower = hbvjax.endemic(Contagious())
    roots = sorted(np.roots([-3.2, 2.4, -0.2]))
    assert [lower.state["I"], upper.state["I"]] == pytest.approx(roots)
    assert upper.stable and not lower.stable and len(upper.eigenvalues) == 1


def test_continuation_passes_through_the_fold():
    result = hbvjax.bifurcation(Contagious(), "beta", (0.1, 2))
    assert result.folds == pytest.approx((16 / 25,), rel=1e-7)
    assert [(c.value, c.direction) for c in result.crossings] == [(pytest.approx(1), "backward")]
    (branch,) = result.endemic
    np.testing.assert_allclose(branch.values * (1 + 4 * branch.infected) * (1 - branch.infected), 1)
    away = np.abs(branch.infected - 3 / 8) > 1e-3
    away &= branch.infected > 1e-3
    np.testing.assert_array_equal(branch.stable[away], branch.infected[away] > 3 / 8)


def test_a_forward_bifurcation_and_a_parameter_that_cannot_eliminate():
    result = hbvjax.bifurcation(Contagious(nu=0.5), "beta", (0.1, 2))
    assert result.folds == () and result.crossings[0].direction == "forward"
    assert hbvjax.bifurcation(Contagious(beta=2), "nu", (0, 3)).crossings == ()


def test_r0_contours():
    grid = hbvjax.r0_grid(SIR(), {"beta": (0.1, 1), "gamma": (0.2, 2)}, points=5)
    np.testing.assert_allclose(grid.r0, grid.x / grid.y[:, None])


def test_an_endemic_state_is_differentiable():
    model = Contagious(beta=2, nu=0)
    (state,) = hbvjax.endemic(model)
    curvature = jax.hessian(lambda b: hbvjax.equilibrium(model.replace(beta=b), state)["I"])(2.0)
    assert curvature == pytest.approx(-2 / 8)  # I = 1 - 1/beta
    assert hbvjax.sensitivity(model, "I", at="endemic")["beta"] == pytest.approx(1)


def test_routh_hurwitz_agrees_with_the_eigenvalues():
    random = np.random.default_rng(0)
    for size in (1, 2, 3, 5) * 10:
        matrix = random.normal(size=(size, size)) - np.eye(size)
        conditions = routh_hurwitz(matrix)
        np.testing.assert_allclose(conditions.coefficients, np.poly(matrix)[1:], atol=1e-10)
        assert conditions.satisfied == (np.linalg.eigvals(matrix).real.max() < 0)
