"""Limits, budgets, infinite bounds and stiff models, against closed forms and CasADi."""

import numpy as np
import pytest

import hbvjax
from hbvjax import ControlProblem, Flow


class Tank(hbvjax.Model):
    compartments = ("y",)
    initial = {"y": 1.0}
    u: float = 0.0

    def flows(self, t, x):
        return [Flow(None, "y", self.u)]


def filling(**changes):
    """Left alone, u is 1. With a budget B for its integral, it is B, at a cost of (1 - B)^2."""
    settings = {"cost": "(u - 1)^2", "bounds": {"u": (0, 2)}, "horizon": 1} | changes
    return ControlProblem(Tank(), **settings)


def codes(result):
    return [note.code for note in result.warnings]


@pytest.mark.long
@pytest.mark.warns("infeasible")
def test_a_frontier_has_the_closed_form_and_its_slope_is_the_multiplier(tmp_path):
    budgets = np.array([-0.5, 0, 0.5, 0.9, 1.5])
    found = hbvjax.budget_frontier(filling(terminal_constraints="integral(u) <= 7"), budgets)
    short = np.maximum(1 - budgets[1:], 0)
    np.testing.assert_allclose(found.objectives[1:], short**2, atol=1e-5)
    np.testing.assert_allclose(found.multipliers[1:], 2 * short, atol=1e-4)
    np.testing.assert_allclose(found.spent[1:], 1 - short, atol=1e-5)
    np.testing.assert_allclose(found.solutions[2].costates["y"], 0, atol=1e-12)
    assert list(found.to_frame().converged) == [False, True, True, True, True]
    assert np.isnan(found.objectives[0]) and codes(found) == ["infeasible"]
    assert found.solutions[0].constraints[0].violation == pytest.approx(0.5)
    hbvjax.save(found, tmp_path)
    assert {"frontier.json", "frontier-budgets.csv", "frontier-budgets.png"} <= {
        path.name for path in tmp_path.iterdir()
    }


EPIDEMIC = """
infected = ["I"]
compartments = { S = 0.999, I = 0.001, R = 0, V = 0 }
parameters = { u = 0, v = 0 }
flows = [
    { from = "S", to = "I", rate = "(1 - u)*0.5*S*I", infection = true },
    { from = "I", to = "R", rate = "0.2*I" },
    { from = "S", to = "V", rate = "v*S" },
]
"""


def by_casadi(cost, bounds, along, at_end, horizon=100, steps=400):
    """Multiple shooting, with the controls constant in each step. The last state counts doses."""
    import casadi

    def rates(y, c):
        new, doses = (1 - c[0]) * 0.5 * y[0] * y[1], c[1] * y[0]
        return casadi.vertcat(-new - doses, new - 0.2 * y[1], doses, cost(y, c))

    y, c, h = casadi.SX.sym("y", 4), casadi.SX.sym("c", 2), horizon / steps
    slopes = [rates(y, c)]
    for reach in (h / 2, h / 2, h):
        slopes.append(rates(y + reach * slopes[-1], c))
    end = y + h * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
    opti = casadi.Opti()
    states, controls = opti.variable(4, steps + 1), opti.variable(2, steps)
    stepped = casadi.Function("step", [y, c], [end]).map(steps)(states[:, :-1], controls)
    opti.subject_to([states[:, 1:] == stepped, states[:, 0] == [0.999, 0.001, 0, 0]])
    for row, most in enumerate(bounds):
        opti.subject_to(opti.bounded(0, controls[row, :], most))
    middles = (states[:, 1:] + states[:, :-1]) / 2
    opti.subject_to([*along(states, middles, controls), final := at_end(states[:, -1])])
    opti.minimize(states[3, -1])
    opti.set_initial(
        states[:2, :], [np.linspace(1, 0.3, steps + 1), np.full(steps + 1, 0.03)] * np.ones(1)
    )
    opti.set_initial(controls[0, :], 0.3)
    opti.solver(
        "ipopt",
        {"print_time": False},
        {"print_level": 0, "sb": "yes", "tol": 1e-10, "mu_init": 1e-5},
    )
    solved = opti.solve()
    return solved.value(states[3, -1]), solved.value(opti.dual(final))


@pytest.mark.exhaustive
def test_beds_a_daily_supply_and_a_stock_together(typed):
    model = typed(
        f"""{EPIDEMIC}[control]
        horizon = 100
        cost = "u^2 + I + v^2"
        bounds = {{ u = [0, 0.8], v = [0, 0.1] }}
        constraints = ["I <= 0.04", "0.008 >= v*S"]
        terminal_constraints = ["integral(v*S) <= 0.2"]
        """
    )
    objective, multiplier = by_casadi(
        lambda y, c: c[0] ** 2 + y[1] + c[1] ** 2,
        (0.8, 0.1),
        lambda y, middles, c: [y[1, :] <= 0.04, c[1, :] * middles[0, :] <= 0.008],
        lambda y: y[2] <= 0.2,
    )
    found = hbvjax.optimal_control(model)
    assert found.converged and found.adjoint_error < 1e-4 and not found.warnings
    assert found.objective == pytest.approx(objective, rel=1e-3)
    assert found.constraints[2].multiplier == pytest.approx(multiplier, rel=1e-2)

    paths = {name: hbvjax.Interpolated(found.t, path) for name, path in found.controls.items()}
    t = np.linspace(0, 100, 20001)
    again = hbvjax.simulate(model.replace(**paths), t, outputs=["I", "v*S", "V"]).values
    for name, limit in (("I", 0.04), ("v*S", 0.008), ("V", 0.2)):
        assert again[name].max() == pytest.approx(limit, rel=1e-5), name
    assert hbvjax.check_adjoint(model).passed


@pytest.mark.exhaustive
@pytest.mark.warns("negative_compartment")
def test_the_problem_of_bryson_and_denham_with_no_bounds(typed):
    """Turn a mass round within a distance l. The cost is 4/(9 l), and u begins at -2/(3 l)."""
    model = typed("""
        compartments = { x = 0, v = 1 }
        parameters = { u = { value = 0, range = [-inf, inf] } }
        equations = { x = "v", v = "u" }
        [control]
        horizon = 1
        cost = "u^2/2"
        bounds = { u = [-inf, inf] }
        constraints = ["x <= 0.1"]
        terminal_constraints = ["x == 0", "v == -1"]
    """)
    found = hbvjax.optimal_control(model)
    assert found.converged and found.problem.bounds == {"u": (-np.inf, np.inf)}
    assert found.objective == pytest.approx(4 / 0.9, rel=1e-4)
    assert found.controls["u"][0] == pytest.approx(-2 / 0.3, rel=1e-2)
    assert found.constraints[0].multiplier == pytest.approx(4 / 0.09, rel=1e-3)


@pytest.mark.exhaustive
@pytest.mark.warns("infeasible", "unbounded")
def test_limits_that_cannot_be_kept_and_costs_without_a_floor_are_reported():
    found = hbvjax.optimal_control(filling(bounds={"u": (0.5, 2)}, constraints=["y <= 1.2"]))
    assert not found.converged and not found.feasible and codes(found) == ["infeasible"]
    assert found.constraints[0].violation == pytest.approx(0.3)
    endless = hbvjax.optimal_control(filling(cost="-y", bounds={"u": (0, np.inf)}))
    assert not endless.converged and "unbounded" in codes(endless)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["sweep", "direct"])
def test_a_stiff_regulator_has_the_optimum_of_its_slow_part(typed, method):
    model = typed("""
        compartments = { y = 1, z = 3 }
        parameters = { u = 0 }
        equations = { y = "2 - z", z = "1e7*(2 + u - z^3/(2 + u)^2)" }
        control = { horizon = 2, cost = "y^2 + u^2", bounds = { u = [0, 3] } }
    """)
    found = hbvjax.optimal_control(model, method)
    assert found.converged and found.adjoint_error < 1e-6
    assert found.objective == pytest.approx(np.tanh(2), rel=1e-5)
    np.testing.assert_allclose(found.values["y"], np.cosh(2 - found.t) / np.cosh(2), atol=1e-4)


@pytest.mark.long
@pytest.mark.warns("method_changed")
def test_the_direct_method_takes_over_from_a_sweep_that_fails():
    problem = filling(cost="(u - 1)^2 + 30*(y - 1)^2")
    found = hbvjax.optimal_control(problem, [hbvjax.Sweep(iterations=2), hbvjax.Direct()])
    assert found.converged and found.method == "direct" and codes(found) == ["method_changed"]
    assert found.objective == pytest.approx(1 - np.tanh(np.sqrt(30)) / np.sqrt(30), rel=1e-4)


@pytest.mark.exhaustive
@pytest.mark.warns("switch_not_differentiated")
def test_the_grid_sees_narrow_pulses_and_owns_up_to_a_switch_on_the_state(typed):
    model = typed("""
        compartments = { y = 1 }
        parameters = { u = 0, drop = 0 }
        definitions.pulses = "1e4*(abs(t - 0.1234) < 5e-5) + 2e4/sqrt(pi)*exp(-((t - 0.2)/1e-4)^2)"
        equations.y = "u*(1 - drop*(y > 4.2)) + pulses"
    """)
    problem = filling(terminal_cost="y").replace(model=model)
    found = hbvjax.optimal_control(problem)
    assert found.converged and found.objective == pytest.approx(0.25 + 4.5, rel=1e-6)
    switching = hbvjax.optimal_control(problem.replace(model=model.replace(drop=0.5)))
    assert not switching.converged and "switch_not_differentiated" in codes(switching)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constraints": ["y"]}, "exactly one of"),
        ({"constraints": ["0 <= y <= 2"]}, "two constraints"),
        ({"constraints": ["y == 2"]}, "cannot be held at all times"),
        ({"constraints": ["integral(u) <= 2"]}, "and for `terminal_constraints`"),
        ({"constraints": ["Y <= 2"]}, "Unknown name 'Y'"),
        ({"constraints": [2]}, "as text"),
        ({"terminal_constraints": ["integral(integral(u)) <= 2"]}, "cannot stand inside"),
        ({"terminal_constraints": ["integral(w) <= 2"]}, "Unknown name 'w'"),
        ({"terminal_constraints": ["u <= 2"]}, "Put it in integral"),
        ({"cost": "integral(u)"}, "and for `terminal_constraints`"),
    ],
)
def test_a_faulty_constraint_is_explained(changes, message):
    with pytest.raises(hbvjax.InputError, match=message):
        filling(**changes)


def test_a_frontier_needs_to_know_what_is_spent_and_control_refuses_events(typed):
    with pytest.raises(hbvjax.InputError, match="spending"):
        hbvjax.budget_frontier(filling(), [1, 2])
    pulsed = typed(EPIDEMIC + "events = [{ at = 1, set = { S = 0 } }]")
    with pytest.raises(hbvjax.InputError, match="does not take a model with events"):
        hbvjax.optimal_control(filling(bounds={"u": (0, 1)}).replace(model=pulsed))
