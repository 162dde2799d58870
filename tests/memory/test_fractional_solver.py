import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import by_laplace
from support import SIR, case, sir_by_scipy

from hbvjax import Fractional, InputError, Status, simulate, simulate_batch
from hbvjax.solve.fractional.kernels import power_law

exhaustive = pytest.mark.exhaustive
pytestmark = pytest.mark.warns("depends_on_time_unit", "jump_at_start", "not_conserved")
KINDS = ["caputo", "caputo-fabrizio", "atangana-baleanu"]


class FractionalSIR(SIR):
    alpha: float = 0.8
    fractional = Fractional("alpha")


def exchange(typed, kind, order='"alpha"'):
    return typed(f"""
        compartments = {{ x = 2, y = 0 }}
        parameters = {{ k = 0.5, c = 3, alpha = 0.7 }}
        flows = [
            {{ name = "move", from = "x", to = "y", rate = "k*x" }},
            {{ from = "y", rate = "c*y" }},
        ]
        fractional = {{ order = {order}, kind = "{kind}" }}
    """)


@pytest.mark.parametrize(
    ("name", "t", "expected"),
    [
        ("relaxation", 100, {"y": 0.056707544}),
        pytest.param("caputo_fabrizio", 5, {"y": 0.29512838}, marks=exhaustive),
        pytest.param("atangana_baleanu", 5, {"y": 0.54761429}, marks=exhaustive),
        pytest.param("fractional_sir", 200, {"S": 0.318627, "I": 0.05054863}, marks=exhaustive),
        ("orders_by_compartment", 200, {"S": 0.32634, "I": 0.04248945, "R": 0.4013766}),
    ],
)
def test_the_cases(name, t, expected):
    found = simulate(case(name), [t]).values
    assert {n: float(found[n][0]) for n in expected} == pytest.approx(expected, rel=3e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_orders_from_a_tenth_to_one_agree_with_the_laplace_transform(typed, kind):
    orders, times = np.array([0.1, 0.3, 0.5, 0.75, 0.95, 0.999, 1]), [1e-6, 0.5, 20]
    found = simulate_batch(exchange(typed, kind), {"alpha": orders}, times, rtol=1e-8).values
    for place, order in enumerate(orders):
        exact = [by_laplace([[-0.5, 0], [0.5, -3]], [2, 0], [order] * 2, t, kind) for t in times]
        np.testing.assert_allclose([found[n][place] for n in "xy"], np.transpose(exact), rtol=5e-5)


@exhaustive
@pytest.mark.parametrize("kind", KINDS)
def test_a_stiff_model_with_an_order_for_each_compartment(typed, kind):
    model = exchange(typed, kind, '{ x = "alpha", y = 0.4 }').replace(c=1e6)
    found = simulate(model, [3]).values
    exact = by_laplace([[-0.5, 0], [0.5, -1e6]], [2, 0], [0.7, 0.4], 3, kind)
    np.testing.assert_allclose([found[n][0] for n in "xy"], exact, rtol=1e-5)


def test_order_one_is_the_ode_down_into_a_trough():
    times = np.array([10.0, 40, 600])
    found = simulate(FractionalSIR(alpha=1), times).values["I"]
    np.testing.assert_allclose(found[:2], sir_by_scipy(times[:2])[1], rtol=1e-6)
    assert found[2] < 1e-30
    assert found[2] == pytest.approx(simulate(SIR(), times).values["I"][2], rel=1e-5, abs=0)


@pytest.mark.parametrize(
    "kind", [KINDS[0], *(pytest.param(k, marks=exhaustive) for k in KINDS[1:])]
)
def test_the_gradient_in_the_order_and_the_rates(typed, kind):
    model = exchange(typed, kind)

    def ours(p):
        return simulate(model.replace(alpha=p[0], k=p[1]), [4.0], solver="implicit").values["y"][0]

    def exact(p):
        return by_laplace([[-p[1], 0], [p[1], -3]], [2, 0], [p[0]] * 2, 4, kind)[1]

    gradient = jax.jit(jax.grad(ours))
    for point in np.array([[0.3, 0.5], [0.8, 0.5], [1.0, 0.5]]):
        slopes = [(exact(point + h) - exact(point - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(gradient(point), slopes, rtol=1e-4)


@exhaustive
def test_both_modes_and_second_derivatives_agree():
    def ours(p):
        return simulate(FractionalSIR(alpha=p[0], beta=p[1]), [30.0]).values["I"][0]

    point, gradient = np.array([0.8, 0.5]), jax.jit(jax.grad(ours))
    np.testing.assert_allclose(jax.jacfwd(ours)(point), gradient(point), rtol=1e-8)
    exact = [(gradient(point + h) - gradient(point - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(jax.hessian(ours)(point), exact, rtol=1e-3)


@exhaustive
@pytest.mark.parametrize("alpha", [0.4, 0.9])
def test_the_derivative_in_an_empty_compartment_grows_as_it_should(alpha):
    def ours(seed):
        return simulate(FractionalSIR(alpha=alpha).replace(I=seed), [30.0]).values["I"][0]

    exact = sum((0.25 * 30**alpha) ** k / math.gamma(alpha * k + 1) for k in range(150))
    assert jax.grad(ours)(0.0) == pytest.approx(exact, rel=1e-5)


@exhaustive
def test_a_jump_in_a_rate_has_its_derivative_in_time(typed):
    model = typed("""
        compartments = { y = 1 }
        parameters = { T = 1 }
        equations = { y = "t < T" }
        fractional = { order = 0.6 }
    """)
    found = jax.value_and_grad(lambda T: simulate(model.replace(T=T), [3.0]).values["y"][0])(1.0)
    exact = [1 + (3**0.6 - 2**0.6) / math.gamma(1.6), 2**-0.4 / math.gamma(0.6)]
    np.testing.assert_allclose(found, exact, rtol=1e-5)


@pytest.mark.parametrize("kind", [KINDS[0], pytest.param(KINDS[2], marks=exhaustive)])
def test_incidences_add_up_to_the_change(typed, kind):
    found = simulate(exchange(typed, kind), [0, 0.3, 2, 7], outputs=["x", "incidence(move)"]).values
    np.testing.assert_allclose(np.cumsum(found["incidence(move)"]), 2 - found["x"], rtol=1e-9)


def test_the_kernel_converges_exponentially_in_its_terms():
    times, counts, errors = np.logspace(-3, 0, 200), np.array([16, 22, 28, 34]), []
    for terms in counts:
        rates, weights = power_law(jnp.array(0.6), jnp.array(1e-4), jnp.array(1e8), terms)
        kernel = np.exp(-times[:, None] * rates) @ weights
        errors.append(np.abs(kernel * times**0.4 * math.gamma(0.6) - 1).max())
    expected = -(np.pi**2) / np.log(1e12)  # for each further term, by the trapezoidal rule
    assert np.polyfit(counts, np.log(errors), 1)[0] == pytest.approx(expected, rel=0.1)


@exhaustive
def test_the_steps_converge_with_the_tolerance():
    exact, tolerances = simulate(FractionalSIR(), [40], rtol=1e-12).values["I"], [1e-4, 1e-6, 1e-8]
    for rtol in tolerances:
        assert abs(simulate(FractionalSIR(), [40], rtol=rtol).values["I"] / exact - 1) < 3 * rtol


@pytest.mark.warns("samples_failed")
def test_an_order_out_of_range_is_flagged_in_a_batch_and_named_alone(typed):
    orders, times = np.array([0.5, 0, 1.2, np.nan, -1, 0.9, 1]), [1e-6, 0.5, 20]
    found = simulate_batch(exchange(typed, "caputo"), {"alpha": orders}, times, rtol=1e-8)
    assert list(found.status) == [0, *[Status.BAD_INPUT] * 4, 0, 0]
    with pytest.raises(InputError, match="order of y is alpha = 0"):
        simulate(case("relaxation").replace(alpha=0), [100])
    for model in (case("relaxation"), FractionalSIR()):
        with pytest.raises(InputError, match="alpha"):
            model.replace(alpha=1.2)


@pytest.mark.parametrize("solver", ["explicit", diffrax.Tsit5()])
def test_other_solvers_are_refused(solver):
    with pytest.raises(InputError, match="need the implicit solver"):
        simulate(case("relaxation"), solver=solver)


@exhaustive
def test_fast_early_growth_is_right_beside_a_far_later_output(typed):
    model = typed("""
        compartments = { I = 1e-9 }
        equations = { I = "2.4*I*(1 - I)" }
        fractional = { order = 0.3 }
    """)
    exact = 1e-9 * sum((2.4 * 0.3**0.3) ** k / math.gamma(0.3 * k + 1) for k in range(200))
    assert simulate(model, [0.3, 1e5]).values["I"][0] == pytest.approx(exact, rel=1e-5)
