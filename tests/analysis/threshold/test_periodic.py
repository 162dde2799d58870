import jax
import numpy as np
import pytest
from scipy import integrate, optimize
from support import case

import hbvjax


def by_scipy(new, transitions, period):
    """Wang and Zhao's definition, from the matrices as functions of time."""

    def excess(r0):
        def slope(t, w):
            return ((new(t) / r0 - transitions) @ w.reshape(transitions.shape)).ravel()

        start = np.eye(len(transitions)).ravel()
        end = integrate.solve_ivp(slope, (0, period), start, "DOP853", rtol=1e-11, atol=1e-30).y[
            :, -1
        ]
        return np.log(np.abs(np.linalg.eigvals(end.reshape(transitions.shape))).max())

    return optimize.brentq(excess, 0.3, 10, xtol=1e-12)


def seasonal_seir(a):
    def new(t):
        return np.array([[0, 15 * (1 + a * np.cos(2 * np.pi * t))], [0, 0]])

    return by_scipy(new, np.array([[8.02, 0], [-8, 10.02]]), 1)


@pytest.mark.warns("periodic")
def test_r0_and_its_indices_match_scipy():
    found = hbvjax.analyse(case("seasonal"))
    assert found.r0 == pytest.approx(seasonal_seir(0.8), rel=1e-8)
    index = np.log(seasonal_seir(0.8 * 1.0001) / seasonal_seir(0.8 / 1.0001)) / np.log(1.0001) / 2
    assert (found.sensitivity["a"], found.sensitivity["beta"]) == pytest.approx((index, 1), 1e-5)
    assert found.verification[0].passed and not found.disease_free.stable
    below = hbvjax.analyse(case("seasonal").replace(beta=10.5))  # the mean rate would give 1.045
    assert below.r0 < 1 and below.verification[0].passed and below.disease_free.stable


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_it_works_under_vmap_and_hessian():
    model = case("seasonal")
    batch = hbvjax.r0_batch(model, {"a": [0, 0.5]})
    assert batch.r0 == pytest.approx([15 * 8 / 8.02 / 10.02, seasonal_seir(0.5)], rel=1e-8)
    curvature = jax.jit(jax.hessian(lambda a: hbvjax.r0(model.replace(a=a))))(0.5)
    expected = np.diff([seasonal_seir(a) for a in (0.49, 0.5, 0.51)], 2)[0] / 1e-4
    assert curvature == pytest.approx(expected, rel=1e-3)


@pytest.mark.exhaustive
@pytest.mark.warns("periodic")
def test_seasonal_births_make_the_disease_free_state_a_cycle(typed):
    model = typed("""
        period = "T"
        infected = ["E", "I"]
        compartments = { S = 3, E = 0, I = 0.01 }
        parameters = { beta = 15, a = 0.9, mu = 2, T = 2 }
        new_infections = { E = "beta*S*I" }
        [equations]
        S = "mu*(1 + a*cos(2*pi*t/T)) - mu*S - beta*S*I"
        E = "beta*S*I - 8*E"
        I = "8*E - 10*I"
    """)

    def expected(mu):
        def new(t):
            swing = mu * (mu * np.cos(np.pi * t) + np.pi * np.sin(np.pi * t)) / (mu**2 + np.pi**2)
            return np.array([[0, 15 * (1 + 0.9 * swing)], [0, 0]])

        return by_scipy(new, np.array([[8.0, 0], [-8, 10]]), 2)

    found = hbvjax.analyse(model)
    assert found.r0 == pytest.approx(expected(2), rel=1e-7) and found.verification[0].passed
    index = np.log(expected(2.002) / expected(2 / 1.001)) / np.log(1.001) / 2
    assert found.sensitivity["mu"] == pytest.approx(index, rel=1e-4)
    with pytest.raises(hbvjax.InputError, match="cycles"):
        hbvjax.endemic(model)


@pytest.mark.long
@pytest.mark.warns("periodic")
def test_school_terms(typed):
    """With one infected class, R0 is the mean of the transmission rate over that of recovery."""
    model = typed("""
        period = 365
        infected = ["I"]
        compartments = { I = 0.1 }
        parameters = { level = 0.3 }
        definitions = { cases = "where(cos(2*pi*(t - 30)/365) > level, 0.3, 0.1)*(1 - I)*I" }
        equations = { I = "cases - 0.1*I" }
        new_infections = { I = "cases" }
    """)
    found, expected = hbvjax.analyse(model), 1 + 2 * np.arccos(0.3) / np.pi
    assert found.r0 == pytest.approx(expected, rel=1e-9) and found.verification[0].passed
    assert found.sensitivity["level"] == pytest.approx(-0.6 / np.pi / 0.91**0.5 / expected)


@pytest.mark.long
def test_a_wrong_period_is_refused(typed):
    model = typed("""
        period = 360
        infected = ["I"]
        compartments = { I = 1 }
        equations = { I = "(1 + cos(2*pi*t/365))*I - I" }
        new_infections = { I = "(1 + cos(2*pi*t/365))*I" }
    """)
    with pytest.raises(hbvjax.ComputationError, match="do not repeat"):
        hbvjax.r0(model)
