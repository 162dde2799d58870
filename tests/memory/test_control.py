import math

import jax
import numpy as np
import pytest
from support import case

import hbvjax
from hbvjax import InputError, check_adjoint, optimal_control

exhaustive = pytest.mark.exhaustive


def test_control_with_a_delay():
    found = optimal_control(case("control_delays"))
    assert found.converged and found.adjoint_error < 1e-10
    assert found.objective == pytest.approx(2.4013827, rel=1e-7)
    assert found.controls["u"][0] == pytest.approx(0.98057, abs=5e-5)
    np.testing.assert_allclose(found.costates["x"] / 4, found.controls["u"], atol=1e-4)


@pytest.mark.long
def test_control_with_a_fractional_order():
    found = optimal_control(case("control_fractional"))
    assert found.converged and found.adjoint_error < 1e-10
    assert found.objective == pytest.approx(0.4582009, rel=1e-6)
    np.testing.assert_allclose(found.costates["x"], found.controls["u"], atol=2e-3)


@exhaustive
@pytest.mark.parametrize("name", ["control_delays", "control_fractional"])
def test_the_direct_method_agrees(name):
    direct, sweep = (optimal_control(case(name), one) for one in ("direct", "sweep"))
    assert direct.converged and direct.objective == pytest.approx(sweep.objective, rel=1e-6)


@exhaustive
@pytest.mark.parametrize("tau", [0, 0.003, 1.234])
def test_a_delayed_control_after_a_late_start(typed, tau):
    model = typed(f"""
        compartments = {{ x = 3 }}
        parameters = {{ u = 0.5, tau = {tau} }}
        definitions = {{ effect = "u" }}
        equations = {{ x = "effect(t - tau)" }}
        control = {{ start = 1, horizon = 3, cost = "x + u^2", bounds = {{ u = [-5, 5] }} }}
    """)
    found = optimal_control(model)
    # u = -(4 - tau - t)/2 until 4 - tau. Until 1 + tau, x rises at the old 0.5.
    left = 3 - tau
    exact = 10.5 + tau**2 / 4 + tau * left / 2 - left**3 / 12
    assert found.converged and found.objective == pytest.approx(exact, rel=1e-6)
    assert found.controls["u"][0] == pytest.approx(-left / 2, rel=1e-3)
    assert hbvjax.derive(model).laws["u"].count("lambda_x(t + tau)") == 1


@exhaustive
@pytest.mark.parametrize("kind", ["caputo", "atangana-baleanu", "caputo-fabrizio"])
def test_a_fractional_costate_is_the_right_sided_integral(typed, kind):
    model = typed(f"""
        compartments = {{ x = 9 }}
        parameters = {{ u = 0 }}
        equations = {{ x = "u" }}
        fractional = {{ order = 0.6, kind = "{kind}" }}
        control = {{ horizon = 2, cost = "x + u^2/2", bounds = {{ u = [-5, 5] }} }}
    """)
    found = optimal_control(model)
    power = (2 - found.t) ** 0.6 / math.gamma(1.6)
    exact = {"caputo": power, "atangana-baleanu": 0.4 + 0.6 * power}.get(
        kind, 0.4 + 0.6 * (2 - found.t)
    )
    assert found.converged
    np.testing.assert_allclose(found.costates["x"][:-1], exact[:-1], atol=1e-4)
    np.testing.assert_allclose(-found.controls["u"][:-1], exact[:-1], atol=2e-3)


@exhaustive
def test_a_terminal_cost_under_a_fractional_order(typed):
    model = typed("""
        compartments = { x = 9 }
        parameters = { u = 0 }
        equations = { x = "u" }
        fractional = { order = 0.9 }
        control = { horizon = 1, cost = "u^2/2", terminal_cost = "x", bounds = { u = [-50, 50] } }
    """)
    found = optimal_control(model)  # u = -K(1 - t)
    assert found.converged
    assert found.objective == pytest.approx(9 - 0.5 / 0.8 / math.gamma(0.9) ** 2, rel=1e-5)


@exhaustive
@pytest.mark.parametrize("name", ["control_delays", "control_fractional"])
def test_constraints_are_kept_and_their_costates_are_right(name):
    limits = {"constraints": ["u <= 0.6"], "terminal_constraints": ["integral(u) <= 0.5"]}
    problem = case(name).control_problem().replace(**limits)
    assert check_adjoint(problem).passed
    found = optimal_control(problem)
    assert found.converged and found.controls["u"].max() < 0.6001
    assert np.trapezoid(found.controls["u"], found.t) == pytest.approx(0.5, rel=1e-4)


@exhaustive
def test_the_optimum_has_its_derivative_in_the_delay():
    def optimum(tau):
        return optimal_control(case("control_delays").replace(tau=tau)).objective

    assert jax.grad(optimum)(1.2) == pytest.approx(
        (optimum(1.201) - optimum(1.199)) / 0.002, rel=1e-4
    )


@exhaustive
def test_a_wrong_fractional_costate_equation_is_named():
    model = case("control_fractional")
    assert check_adjoint(model, costates={"x": "-2*x + a*lambda_x"}).passed
    assert check_adjoint(model, costates={"x": "-2*x"}).wrong == ("x",)


def test_the_derived_costate_has_its_advanced_term():
    found = hbvjax.derive(case("control_delays")).costates["x"]
    assert found == "-2*x + a*lambda_x - b*lambda_x(t + tau)*(t < 4 - tau)"


def test_a_delay_in_a_constraint_is_refused():
    problem = case("control_delays").control_problem().replace(constraints=["x(t - 1) <= 2"])
    with pytest.raises(InputError, match="cannot have the delay"):
        optimal_control(problem)
