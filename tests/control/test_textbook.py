import math

import numpy as np
import pytest

import hbvjax
from hbvjax import ControlProblem, Flow, InputError
from hbvjax.decisions.frontier import cost_effectiveness

both = pytest.mark.parametrize("method", ["sweep", "direct"])


class Scalar(hbvjax.Model):
    """y' = push u + g u y - k y + w."""

    compartments = ("y",)
    initial = {"y": 1}
    u: float = 0.0
    push: float = 1.0
    g: float = 0.0
    k: float = 0.0
    w: float = 0.0

    def flows(self, t, x):
        return [Flow(None, "y", self.push * self.u + self.g * self.u * x.y - self.k * x.y + self.w)]


def regulator(**changes):
    settings = {"cost": "y^2 + u^2", "bounds": {"u": (-5, 5)}, "horizon": 2}
    return ControlProblem(Scalar(), **settings | changes)


@both
def test_the_linear_quadratic_regulator(method):
    solution = hbvjax.optimal_control(regulator(), method)
    assert solution.converged and solution.objective == pytest.approx(math.tanh(2), rel=1e-7)
    left = 2 - solution.t
    np.testing.assert_allclose(solution.controls["u"], -np.sinh(left) / math.cosh(2), atol=1e-3)
    np.testing.assert_allclose(solution.costates["y"], 2 * np.sinh(left) / math.cosh(2), atol=1e-3)


@both
def test_bang_bang_reinvestment(method):
    """Maximise the integral of (1 - u) y with y' = u y: invest until T - 1, then consume."""
    problem = ControlProblem(Scalar(push=0, g=1), cost="(u - 1)*y", bounds={"u": (0, 1)}, horizon=3)
    solution = hbvjax.optimal_control(problem, method)
    assert solution.converged and solution.objective == pytest.approx(-math.exp(2), rel=1e-4)
    away = np.abs(solution.t - 2) > 0.04
    np.testing.assert_allclose(solution.controls["u"][away], solution.t[away] < 2, atol=1e-6)


@pytest.mark.long
def test_a_cost_that_is_not_quadratic_with_a_terminal_cost_and_discounting():
    """H = e^(-rt) e^u - 2 e^(-rT) u, so u = log 2 - r (T - t)."""
    problem = regulator(cost="exp(u)", terminal_cost="-2*y", discount=0.3)
    solution = hbvjax.optimal_control(problem, hbvjax.Sweep(tolerance=1e-10))
    np.testing.assert_allclose(
        solution.controls["u"], math.log(2) - 0.3 * (2 - solution.t), atol=1e-4
    )


@pytest.mark.long
def test_a_stepwise_input_keeps_full_order():
    model = Scalar(k=1).replace(y=0, w=hbvjax.Steps([0, 1], [1, 0.5]))
    problem = ControlProblem(model, cost="y", bounds={"u": (0, 1)}, horizon=2.3)
    solution = hbvjax.optimal_control(problem, use=(), intervals=40)
    assert solution.values["y"][solution.t == 1] == pytest.approx(0.632121, abs=1e-6)
    assert solution.objective == pytest.approx(1.65 - solution.values["y"][-1], rel=1e-8)
    assert solution.converged and solution.adjoint_error < 1e-4


@pytest.mark.parametrize(
    ("cost", "horizon", "optimum"),
    [("y^2 + 1e-4*u^2", 2, 0.01), ("y^2 + u^2", 40, 1.0), ("y^2", 2, 1 / 600)],
    ids=["tiny weight", "long horizon", "singular arc"],
)
@pytest.mark.exhaustive
@pytest.mark.warns("grid_too_coarse", "method_changed", "negative_compartment", "not_converged")
@pytest.mark.optimised
def test_hard_problems_converge_or_say_that_they_did_not(cost, horizon, optimum):
    problem = regulator(cost=cost, horizon=horizon, bounds={"u": (-200, 200)})
    solution = hbvjax.optimal_control(problem, intervals=1000)
    if solution.converged:
        assert solution.objective == pytest.approx(optimum, rel=0.02)
    else:
        assert any("did not converge" in note or "too coarse" in note for note in solution.warnings)
    assert solution.converged or cost == "y^2"


def test_an_unconverged_run_says_so():
    with pytest.warns(hbvjax.ModelWarning, match="did not converge"):
        assert not hbvjax.optimal_control(regulator(), hbvjax.Sweep(iterations=2)).converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": {"v": (0, 1)}}, "Unknown control"),
        ({"bounds": {"u": (1, 0)}}, "reversed"),
        ({"cost": "log(u)"}, "not finite at t = 0 with u = -5"),
        ({"horizon": 0}, "positive"),
    ],
)
def test_bad_problems_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        hbvjax.optimal_control(regulator(**changes))


def test_dominance_and_icers_of_a_worked_example():
    costs, effects = np.array([0, 100, 150, 160, 400.0]), np.array([0, 10, 11, 5, 30.0])
    status, icers = cost_effectiveness(costs, effects)
    assert status == ["frontier", "frontier", "extendedly dominated", "dominated", "frontier"]
    assert icers == {1: 10, 4: 15}


@pytest.mark.long
def test_costs_and_infections_averted_match_their_closed_forms(typed):
    """With J' = b (1 - u) and a cost of w J + c u^2 / 2, the optimum is u = w b (T - t) / c.

    It averts w b^2 T^2 / 2c infections, at a cost of w^2 b^2 T^3 / 6c.
    """
    model = typed("""
        compartments = { A = 0, B = 0 }
        parameters = { u = 0, v = 0 }
        flows = [
            { to = "A", rate = "1 - u", infection = true },
            { to = "B", rate = "2*(1 - v)", infection = true },
        ]
        [control]
        horizon = 3
        cost = "A + 3*B + 10*(u^2 + v^2)"
        bounds = { u = [0, 1], v = [0, 1] }
    """)
    table = hbvjax.compare_strategies(model, hbvjax.Sweep(tolerance=1e-10)).to_frame()
    assert list(table["strategy"]) == ["none", "u", "v", "u,v"]
    np.testing.assert_allclose(table["averted"], [0, 0.225, 2.7, 2.925], rtol=1e-4)
    np.testing.assert_allclose(table["control_cost"], [0, 0.225, 8.1, 8.325], rtol=1e-4)
    np.testing.assert_allclose(table["acer"], [np.nan, 1, 3, 8.325 / 2.925], rtol=1e-4)
    np.testing.assert_allclose(table["icer"], [np.nan, 1, np.nan, 3], rtol=1e-4)
    assert list(table["status"]) == ["frontier", "frontier", "extendedly dominated", "frontier"]
