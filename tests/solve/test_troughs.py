"""Between epidemics the infected fall far below any usual absolute tolerance."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hbvjax

SLOW_BIRTHS = """
    compartments = { S = 990, I = 10 }
    parameters = { mu = 0.0004 }
    equations = { S = "mu*(1000 - S) - 1.5*S*I/1000", I = "1.5*S*I/1000 - (1 + mu)*I" }
"""


def in_logarithms(mu, times):
    def rates(t, y):
        return [mu * (1000 - y[0]) - 1.5e-3 * y[0] * np.exp(y[1]), 1.5e-3 * y[0] - 1 - mu]

    span, start = (0, times[-1]), [990, np.log(10)]
    found = solve_ivp(rates, span, start, t_eval=times, rtol=1e-11, atol=1e-11, max_step=2)
    return found.y[0], np.exp(found.y[1])


@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_the_next_epidemic_comes_on_time(typed, solver):
    times = np.linspace(0, 4000, 128)
    susceptible, infected = in_logarithms(0.0004, times)
    assert infected.min() < 1e-40
    found = hbvjax.simulate(typed(SLOW_BIRTHS), times, solver=solver)
    np.testing.assert_allclose(found.values["S"], susceptible, rtol=1e-5)
    np.testing.assert_allclose(found.values["I"], infected, rtol=1e-4)
    assert not found.warnings


def test_a_trough_between_two_outputs_is_followed_too(typed):
    found = hbvjax.simulate(typed(SLOW_BIRTHS), [3300.0], solver="explicit")
    assert found.values["S"] == pytest.approx(in_logarithms(0.0004, [3300.0])[0], rel=1e-5)


@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_a_trough_too_deep_for_a_float_is_reported(typed, solver):
    model = typed(SLOW_BIRTHS).replace(mu=2e-5)
    found = hbvjax.simulate(model, np.linspace(0, 75_000, 128), solver=solver)
    assert [note.code for note in found.warnings] == ["lost_in_noise"]


def test_a_fall_before_the_first_output_is_seen(typed):
    model = typed(SLOW_BIRTHS).replace(mu=2e-5)
    found = hbvjax.simulate(model, np.linspace(1000, 75_000, 128), solver="implicit")
    assert [note.code for note in found.warnings] == ["lost_in_noise"]


def test_a_chain_of_stages_is_followed_once_none_starts_empty(typed):
    stages = [f"E{i}" for i in range(1, 9)]
    rates = ["1.5*S*I/1000", *(f"20*{name}" for name in stages)]
    equations = [
        f'{name} = "{rate} - 20*{name}"' for name, rate in zip(stages, rates, strict=False)
    ]
    model = typed(f"""
        compartments = {{ S = 990, I = 10, {", ".join(f"{name} = 0" for name in stages)} }}
        [equations]
        S = "0.0004*(1000 - S) - {rates[0]}"
        I = "{rates[-1]} - I"
        {chr(10).join(equations)}
    """)

    def codes(model):
        found = hbvjax.simulate(model, np.linspace(0, 3750, 128), solver="implicit")
        return [note.code for note in found.warnings]

    assert codes(model) == ["lost_in_noise"]
    assert codes(model.replace(**dict.fromkeys(stages, 1e-6))) == []


def test_an_infection_that_dies_out_for_good_is_no_cause_for_a_warning(typed):
    model = typed(SLOW_BIRTHS).replace(mu=0)
    found = hbvjax.simulate(model, np.linspace(0, 75_000, 128), solver="implicit")
    assert abs(found.values["I"][-1]) < 1e-280 and not found.warnings


def test_a_class_that_an_event_fills_again_is_no_cause_for_a_warning(typed):
    model = typed("""
        compartments = { y = 1 }
        equations = { y = "-y" }
        events = [{ at = 60, set = { y = "y + 1" } }]
    """)
    found = hbvjax.simulate(model, np.linspace(0, 127, 128))
    assert found.values["y"][np.array([59, 127])] == pytest.approx(np.exp([-59, -67]), 1e-5, 0)
    assert not found.warnings
