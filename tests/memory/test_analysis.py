import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw
from support import case, evaluated

import hbvjax
from hbvjax import InputError, analyse, bifurcation, simulate
from hbvjax.analysis.memory import matignon
from hbvjax.analysis.memory.linearisation import DelayedLinearisation
from hbvjax.analysis.memory.roots import rightmost_roots
from hbvjax.model.memory.fractional import Derivative

exhaustive = pytest.mark.exhaustive
pytestmark = pytest.mark.warns("depends_on_time_unit")


def codes(result):
    return {note.code for note in result.warnings}


def test_r0_and_its_indices_have_the_survival_factor():
    found = analyse(case("eclipse"), skip=["checks"])
    assert found.r0 == pytest.approx(4.2023662, rel=1e-7)
    assert found.sensitivity["tau"] == pytest.approx(-0.125)
    assert (found.disease_free.stable, found.endemic[0].stable) == (False, True)
    assert found.endemic[0].routh_hurwitz is None


@pytest.mark.parametrize(
    ("name", "tau", "root"),
    [
        ("delayed_response", 7, -0.01041169 + 0.2247896j),
        ("delayed_response", 9, 0.01120247 + 0.1876346j),
        pytest.param("two_switches", 2, -0.02055532, marks=exhaustive),
        pytest.param("two_switches", 12, 0.01978834 + 0.2081361j, marks=exhaustive),
        pytest.param("two_switches", 35, -0.02047657 + 0.08185365j, marks=exhaustive),
    ],
)
def test_the_rightmost_roots(name, tau, root):
    (state,) = hbvjax.endemic(case(name).replace(tau=tau))
    others = state.eigenvalues[np.abs(state.eigenvalues + 0.02) > 1e-12]  # that of the population
    assert others[0] == pytest.approx(root, rel=1e-6)
    assert state.stable == (np.real(root) < 0)


@pytest.mark.parametrize("seed", range(12))
def test_the_roots_of_one_equation_are_those_of_lamberts_function(seed):
    random = np.random.default_rng(seed)
    a, b, tau = random.uniform(-2, 1), random.uniform(-4, 2), 10 ** random.uniform(-7, 1.5)
    exact = [a + lambertw(b * tau * np.exp(-a * tau), k) / tau for k in range(-60, 61)]
    exact = np.sort_complex(exact)[::-1]
    found = rightmost_roots(
        DelayedLinearisation(np.array([[a]]), np.array([[[b]]]), np.array([tau]))
    )
    assert found.is_complete
    assert (found.values.real > 0).sum() == (exact.real > 0).sum()
    assert found.values[0].real == pytest.approx(exact[0].real, rel=1e-9)
    assert all(np.abs(exact / root - 1).min() < 1e-9 for root in found.values)


@pytest.mark.parametrize(
    ("name", "bounds", "expected"),
    [
        ("delayed_response", (1, 15), [(7.7795146, 30.106441)]),
        pytest.param(
            "two_switches",
            (1, 40),
            [(4.3417528, 13.24115), (23.366145, 53.637907)],
            marks=exhaustive,
        ),
    ],
)
def test_every_change_of_stability_along_a_delay(name, bounds, expected):
    found = bifurcation(case(name), "tau", bounds).hopf
    np.testing.assert_allclose([(one.value, one.period) for one in found], expected, rtol=1e-6)


@exhaustive
def test_the_disease_free_state_can_begin_to_swing_too(typed):
    model = typed("""
        infected = ["I"]
        compartments = { S = 90, I = 1 }
        parameters = { r = 0.5, tau = 1, b = 0.001 }
        equations = { S = "r*S*(1 - S(t - tau)/100) - b*S*I", I = "b*S*I - I" }
        new_infections = { I = "b*S*I" }
    """)
    (point,) = bifurcation(model, "tau", (0, 6)).hopf
    assert (point.value, point.period) == pytest.approx((np.pi, 4 * np.pi))


IMMUNITY = """
    infected = ["I"]
    compartments = { S = 95, I = 5, R = 0 }
    parameters = { b = 0.01, g = 0.5, tau = 3 }
    history = { I = "HISTORY" }
    flows = [
        { from = "S", to = "I", rate = "b*S*I/SIZE", infection = true },
        { from = "I", to = "R", rate = "g*I" },
        { from = "R", to = "S", rate = "g*I(t - tau)" },
    ]
"""


@exhaustive
@pytest.mark.parametrize(("history", "size"), [("0", "1"), ("0", "(total/100)"), ("exp(t)", "1")])
def test_a_closed_population_settles_where_those_in_the_delay_are_counted(typed, history, size):
    model = typed(IMMUNITY.replace("HISTORY", history).replace("SIZE", size))
    found, path = analyse(model), simulate(model, [600]).values
    (state,) = found.endemic
    assert state.state == pytest.approx({name: float(path[name][0]) for name in "SIR"}, rel=1e-6)
    assert state.stable and found.r0 == pytest.approx(2)
    slope = jax.grad(lambda tau: hbvjax.equilibrium(model.replace(tau=tau), state)["I"])(3.0)
    assert history != "0" or slope == pytest.approx(-50 * 0.5 / 2.5**2)


@exhaustive
def test_the_disease_free_state_counts_those_in_a_delay_too(typed):
    model = typed("""
        infected = ["I"]
        compartments = { S = 99, I = 1, P = 0 }
        parameters = { b = 0.01, g = 0.2, v = 0.3, tau = 10 }
        history = { S = 0 }
        flows = [
            { from = "S", to = "I", rate = "b*S*I", infection = true },
            { from = "I", to = "S", rate = "g*I" },
            { from = "S", to = "P", rate = "v*S" },
            { from = "P", to = "S", rate = "v*S(t - tau)" },
        ]
    """)
    value, slope = jax.value_and_grad(lambda v: hbvjax.r0(model.replace(v=v)))(0.3)
    assert (value, slope) == pytest.approx((5 / 4, -50 / 16))  # S = 100/(1 + v*tau)


SEIR = """
    infected = ["E", "I"]
    compartments = { S = 990, E = 0, I = 10 }
    parameters = { L = 20, mu = 0.02, b = 0.001, g = 0.2, tau = 5 }
    definitions = { new = "b*S*I" }
    history = { I = 0 }
    flows = [
        { to = "S", rate = "L" },
        { from = "S", to = "E", rate = "new", infection = FIRST },
        { from = "E", to = "I", rate = "exp(-mu*tau)*new(t - tau)", infection = SECOND },
        { from = "S", rate = "mu*S" },
        { from = "E", rate = "mu*E" },
        { from = "I", rate = "(g + mu)*I" },
    ]
"""


@pytest.mark.parametrize("first", ["true", pytest.param("false", marks=exhaustive)])
def test_r0_with_a_fixed_latent_period_whichever_flow_is_marked(typed, first):
    model = typed(SEIR.replace("FIRST", first).replace("SECOND", str(first == "false").lower()))
    for b in (0.0001, 0.001):
        assert hbvjax.r0(model.replace(b=b)) == pytest.approx(1000 * b * np.exp(-0.1) / 0.22)


def test_the_characteristic_equation_vanishes_at_the_roots():
    model = case("two_switches").replace(tau=2)
    derived, found = hbvjax.derive(model), analyse(model, only=["endemic"])
    assert derived.characteristic["variable"] == "lambda"
    for key, state in (("general", found.endemic[0]), ("disease_free", found.disease_free)):
        root = state.eigenvalues[state.eigenvalues.imag == 0][0].real
        values = model.parameters | state.state
        near, there = (
            evaluated(derived.characteristic[key], derived, values | {"lambda": root * factor})
            for factor in (1.01, 1)
        )
        assert abs(there) < 1e-7 * abs(near)
    assert "is for ordinary differential equations" in str(derived)


def test_matignons_condition_and_the_critical_order():
    model = case("critical_order")
    found = analyse(model, only=["endemic"])
    (state,) = found.endemic
    assert state.stable and state.eigenvalues.real.max() > 0
    assert state.critical_order == pytest.approx(0.75944677)
    assert found.disease_free.critical_order is None
    assert not any(hbvjax.endemic(model.replace(alpha=a))[0].stable for a in (0.8, 1))


@exhaustive
@pytest.mark.warns("jump_at_start", "not_conserved")
@pytest.mark.parametrize("kind", list(Derivative))
@pytest.mark.parametrize("order", ['"alpha"', '{ S = "alpha", I = 0.9 }'])
def test_the_hopf_point_in_the_order_parts_decay_from_growth_in_a_simulation(typed, kind, order):
    model = typed(f"""
        infected = ["I"]
        compartments = {{ S = 10, I = 18.01 }}
        parameters = {{ alpha = 0.7 }}
        equations = {{ S = "S*(1 - S/100) - S*I/(10 + S)", I = "S*I/(10 + S) - I/2" }}
        new_infections = {{ I = "S*I/(10 + S)" }}
        fractional = {{ order = {order}, kind = "{kind}" }}
    """)
    hopf = bifurcation(model, "alpha", (0.1, 1)).hopf
    if not hopf:
        assert kind is Derivative.CAPUTO_FABRIZIO and not hbvjax.endemic(model)[0].stable
        return
    (point,) = hopf
    for change in (-0.02, 0.02):
        times = point.period * np.linspace(3, 9, 200)
        swings = simulate(model.replace(alpha=point.value + change), times).values["S"] - 10
        assert (np.ptp(swings[100:]) > np.ptp(swings[:100])) == (change > 0)
    if order == '"alpha"':
        assert hbvjax.endemic(model)[0].critical_order == pytest.approx(point.value)


@pytest.mark.parametrize("seed", range(20))
def test_roots_with_several_orders_agree_with_a_polynomial(seed):
    random = np.random.default_rng(seed)
    jacobian, tenths = (
        random.normal(size=(2, 2)) * 10 ** random.uniform(-2, 2),
        random.integers(2, 11, 2),
    )
    first, second = (np.poly1d([1, *[0] * (n - 1), -jacobian[i, i]]) for i, n in enumerate(tenths))
    roots = (first * second - jacobian[0, 1] * jacobian[1, 0]).roots  # in s^(1/10)
    found = matignon.with_several_orders(jacobian, tenths / 10, Derivative.CAPUTO)
    assert found.roots == (np.abs(np.angle(roots)) < np.pi / 20).sum()


def test_the_critical_order_of_caputo_and_fabrizio():
    values = np.array([0.1 + 1j, 0.1 - 1j, -2])
    exact = brentq(lambda a: (a * values[0] / (1 - (1 - a) * values[0])).real, 0.01, 1)
    assert matignon.critical_order(values, Derivative.CAPUTO_FABRIZIO) == pytest.approx(exact)


@pytest.mark.warns("jump_at_start", "not_conserved")
def test_what_the_papers_do_not_say():
    assert codes(simulate(case("relaxation"), [100])) == {"depends_on_time_unit"}
    assert codes(simulate(case("relaxation").replace(alpha=1), [100])) == set()
    assert "not_conserved" in codes(simulate(case("orders_by_compartment"), [200]))
    assert "jump_at_start" in codes(simulate(case("caputo_fabrizio"), [5]))
    assert "jump_at_start" not in codes(simulate(case("caputo_fabrizio").replace(y=0), [5]))


@pytest.mark.parametrize("name", ["eclipse", "critical_order"])
@pytest.mark.parametrize(
    "call", [hbvjax.global_stability, hbvjax.lyapunov, hbvjax.effective_reproduction]
)
def test_the_theory_of_odes_is_refused_in_one_line(name, call):
    with pytest.raises(InputError, match="is for ordinary differential equations, and this model"):
        call(case(name))


@pytest.mark.parametrize("name", ["fit_latent_period", "fit_order"])
def test_structural_identifiability_is_refused(name):
    with pytest.raises(InputError, match="is for ordinary differential equations"):
        hbvjax.identify(case(name))


@exhaustive
@pytest.mark.parametrize("first", ["true", "false"])
@pytest.mark.warns("check_failed")
def test_a_closed_model_whose_latent_class_is_emptied_by_the_delay_alone(typed, first):
    text = SEIR.replace("FIRST", first).replace("SECOND", str(first == "false").lower())
    model = typed(text).replace(L=0, mu=0)
    for b, is_stable in ((0.0001, True), (0.0005, False)):
        found = analyse(model.replace(b=b))
        assert (found.r0, found.disease_free.stable) == (pytest.approx(5000 * b), is_stable)
    path = simulate(model.replace(b=0.0005), [50, 400])
    assert not path.warnings and abs(path.values["E"][-1]) < 1e-5
