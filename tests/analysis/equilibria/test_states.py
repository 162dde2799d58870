import jax
import numpy as np
import pytest
from support import SIR, numbers, sir_by_scipy

import hbvjax
from hbvjax import Flow, Infection
from hbvjax.analysis.equilibria.hurwitz import routh_hurwitz
from hbvjax.analysis.stability.global_stability import second_compound


class Contagious(hbvjax.Model):
    """SIS with transmission beta (1 + nu I), after van den Driessche and Watmough (2000).

    Endemic states solve beta (1 + nu I)(1 - I) = 1: a fold at beta = 4 nu / (1 + nu)^2 if nu > 1.
    """

    compartments = ("S", "I")
    infected = ("I",)
    initial = {"S": 0.9, "I": 0.1}
    beta: float = 0.8
    nu: float = 4.0

    def flows(self, t, x):
        return [
            Infection("S", "I", self.beta * (1 + self.nu * x.I) * x.S * x.I),
            Flow("I", "S", x.I),
        ]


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


def test_indices_of_an_output_match_finite_differences():
    ends = [sir_by_scipy([20], beta=0.5 * factor)[1, 0] for factor in (1 + 1e-6, 1 - 1e-6)]
    indices = numbers(hbvjax.sensitivity(SIR(), "I", at=20))
    assert indices["beta"] == pytest.approx(np.log(ends[0] / ends[1]) / 2e-6, rel=1e-5)


def test_routh_hurwitz_agrees_with_the_eigenvalues():
    random = np.random.default_rng(0)
    for size in (1, 2, 3, 5) * 10:
        matrix = random.normal(size=(size, size)) - np.eye(size)
        conditions = routh_hurwitz(matrix)
        np.testing.assert_allclose(conditions.coefficients, np.poly(matrix)[1:], atol=1e-10)
        assert conditions.satisfied == (np.linalg.eigvals(matrix).real.max() < 0)


def test_the_second_compound_has_the_sums_of_pairs_as_eigenvalues():
    matrix = np.random.default_rng(0).normal(size=(4, 4))
    values = np.linalg.eigvals(matrix)
    sums = [values[i] + values[j] for i in range(4) for j in range(i)]
    np.testing.assert_allclose(np.poly(second_compound(matrix)), np.poly(sums), atol=1e-10)


def test_peters_function_10_holds_only_below_the_threshold():
    candidate = (
        "(alpha + beta*theta/(mu + delta + gamma))/(mu + theta)*C + beta/(mu + delta + gamma)*I"
    )
    model = hbvjax.load("peter2020")
    below, above = (model.replace(pi=100 * r0 / 135.689206) for r0 in (0.99, 1.01))
    assert hbvjax.lyapunov(below, candidate).holds
    found = hbvjax.lyapunov(above, candidate)
    assert found.holds is False
    # The paper's own derivative is positive where S exceeds S0/R0.
    assert found.counterexample["S"] > above.pi / 0.018 / 1.01
    assert sum(found.counterexample.values()) <= above.pi / 0.018 * (1 + 1e-9)
    assert hbvjax.lyapunov(below, "-C").holds is False


def test_evidence_holds_where_stability_is_global_and_fails_where_it_is_not():
    def verdicts(model):
        return {
            one.test: one.holds for one in hbvjax.global_stability(model, samples=2000).evidence
        }

    dying, bistable = verdicts(Contagious(nu=0)), verdicts(Contagious())
    for test in (
        "Lyapunov, linear candidate",
        "Castillo-Chavez H2",
        "Convergence from many starts",
    ):
        assert dying[test] is True and bistable[test] is False
    assert verdicts(Contagious(beta=2, nu=0))["Lyapunov, volterra candidate"]
    assert verdicts(hbvjax.load("peter2020"))["Li-Muldowney"]


def test_a_negative_flow_at_the_disease_free_state_is_found():
    class Odd(Contagious):
        def flows(self, t, x):
            return [
                *super().flows(t, x),
                Flow(None, "S", x.S - 2, "odd"),
                Flow(None, "S", 4 - 3 * x.S),
            ]

    failed = [one.message for one in hbvjax.check_model(Odd()).findings if not one.passed]
    assert failed == ["Negative at the disease-free state: odd."]
