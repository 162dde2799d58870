"""Derivatives of models that do not move, where the error of the solution says nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import hbvjax
from hbvjax import SolverOptions

SUPPLIED = """
    compartments = {{ y = 1, z = 0, w = 1 }}
    parameters = {{ a = 0, b = 0, rate = 4, on = 0, drift = 0 }}
    [equations]
    y = "rate*(1 - y) + a*(t >= on){extra}"
    z = "b*(t >= on) - rate*z"
    w = "-drift*w"
"""
ENDEMIC = """
    compartments = { S = 0.1, I = 0.00045 }
    parameters = { beta = 400, v = 0, swing = 0 }
    [equations]
    S = "0.02 - beta*(1 + swing*cos(40*t))*S*I - (0.02 + v)*S"
    I = "beta*(1 + swing*cos(40*t))*S*I - 40*I"
"""
JACOBIAN = np.array([[-0.2, -40], [0.18, 0]])  # of ENDEMIC, at its initial state
TIMES = np.array([0.2, 1, 10, 50.1, 100])


def relaxing(rate, on=0.0):
    return -np.expm1(-rate * np.maximum(TIMES - on, 0)) / rate


@pytest.mark.parametrize(
    ("solver", "mode", "extra"),
    [
        ("explicit", jax.jacrev, ""),
        ("implicit", jax.jacfwd, ""),
        pytest.param("auto", jax.jacfwd, "", marks=pytest.mark.exhaustive),
        pytest.param("explicit", jax.jacrev, "*(w < 2)", marks=pytest.mark.exhaustive),
    ],
)
def test_an_equilibrium_and_an_empty_compartment(typed, solver, mode, extra):
    model = typed(SUPPLIED.format(extra=extra))

    def path(inputs, others):
        own = model.replace(a=inputs[0], b=inputs[1], **others)
        values = hbvjax.simulate(own, TIMES, solver=solver).values
        return values["y"] + values["z"]

    slopes = jax.jit(mode(path))
    fast = 50.0 if solver == "explicit" else 1e5
    for rate, on, drift in [(4.0, 0.0, 0.0), (4.0, 50.0, 0.03), (fast, 0.199, 0.03)]:
        found = slopes(jnp.zeros(2), {"rate": rate, "on": on, "drift": drift})
        np.testing.assert_allclose(found.T, [relaxing(rate, on)] * 2, rtol=1e-5, atol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize(
    "solver", ["explicit", pytest.param("implicit", marks=pytest.mark.exhaustive)]
)
def test_the_oscillation_about_an_endemic_state(typed, solver):
    model = typed(ENDEMIC)

    def infected(values):
        batch = hbvjax.simulate_batch(model, values, TIMES, solver=SolverOptions(solver))
        return batch.values["I"][0]

    found = jax.jacfwd(infected)({"v": jnp.zeros(1), "swing": jnp.zeros(1)})
    # The inputs 1, cos 40t and sin 40t join the linearised model as three more states.
    for name, column, push in (("v", 2, [-0.1, 0]), ("swing", 3, [-0.018, 0.018])):
        system = np.zeros((5, 5))
        system[:2, :2], system[:2, column], system[3:, 3:] = JACOBIAN, push, [[0, -40], [40, 0]]
        exact = np.array([(expm(system * t) @ [0, 0, 1, 1, 0])[1] for t in TIMES])
        np.testing.assert_allclose(found[name][:, 0], exact, atol=1e-5 * np.abs(exact).max())


@pytest.mark.exhaustive
def test_an_oscillation_over_hundreds_of_cycles(typed):
    model = typed("""
        compartments = { prey = 1, predators = 50 }
        parameters = { culled = 0 }
        [equations]
        prey = "prey*(1 - culled - predators/50)"
        predators = "predators*(prey - 1)"
    """)

    def last(culled):
        own = model.replace(culled=culled)
        return hbvjax.simulate(own, [2000.0], solver="implicit").values["prey"][0]

    assert jax.jacfwd(last)(0.0) == pytest.approx(-np.sin(2000), rel=1e-3)


@pytest.mark.long
def test_an_infection_that_is_absent_but_would_grow(typed):
    model = typed("""
        compartments = { S = 1000, I = "seed" }
        parameters = { beta = 0.5, seed = 0 }
        equations = { S = "-beta*S*I/1000", I = "beta*S*I/1000 - 0.2*I" }
    """)

    def last(seed):
        return hbvjax.simulate(model.replace(seed=seed), [100.0], solver="explicit").values["I"][0]

    assert jax.jacfwd(last)(0.0) == pytest.approx(np.exp(30), rel=1e-5)


def test_values_alone_still_take_long_steps(typed):
    found = hbvjax.simulate(typed(SUPPLIED.format(extra="")), [100.0], max_steps=10)
    assert found.ok and found.values["y"][0] == 1


@pytest.mark.long
def test_a_root_of_an_empty_compartment_is_not_taken_for_a_fast_rate(typed):
    model = typed("""
        compartments = { S = 100, I = 0, tank = 0 }
        parameters = { loss = 0.5 }
        equations = { S = "-loss*S", I = "50*S*I^0.8 - I", tank = "-50*sqrt(tank)" }
    """)

    def last(loss):
        return hbvjax.simulate(model.replace(loss=loss), [10.0], solver="explicit").values["S"][0]

    assert jax.jacfwd(last)(0.5) == pytest.approx(-1000 * np.exp(-5), rel=1e-6)


def test_a_compartment_that_has_underflowed_keeps_a_derivative_of_zero(typed):
    model = typed("""
        compartments = { A = 76425.9564, B = 203 }
        parameters = { fast = 100, slow = 6.5e-3 }
        equations = { A = "-fast*A", B = "-slow*B" }
    """)
    options = SolverOptions("explicit", rtol=1e-6)

    def total(fast):
        path = hbvjax.simulate(model.replace(fast=fast), [0, 10, 56.0], solver=options)
        return path.values["A"][-1] + path.values["B"][-1]

    slope = jax.jit(jax.jacfwd(total))
    assert np.abs([slope(fast) for fast in np.geomspace(80, 400, 120)]).max() < 1e-12
