"""Switches on the state inside a rate: crossing one, grazing one, and sliding along one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hbvjax
from hbvjax import Flow

# The same switch twice, in two forms, as people write it in equations.
THRESHOLD = """
end = 120
compartments = { S = 9990, I = 10, R = 0 }
parameters = { beta = 0.5, gamma = 0.2, cut = 0.3, level = 500 }
[equations]
S = "-beta*where(I - level > 0, 1 - cut, 1)*S*I/10000"
I = "beta*(1 - cut*(level/10000 < I/10000))*S*I/10000 - gamma*I"
R = "gamma*I"
"""


def by_scipy(beta=0.5, gamma=0.2, cut=0.3, level=500):
    """Piece by piece. While I is held at the level, infections just match recoveries."""

    def piece(share, t, y, direction):
        def rates(t, y):
            new = share * beta * y[0] * y[1] / 1e4
            return [-new, new - gamma * y[1], gamma * y[1]]

        def crossing(t, y):
            return y[1] - level

        crossing.terminal, crossing.direction = True, direction
        events = crossing if direction else None
        path = solve_ivp(rates, (t, 120), y, "DOP853", events=events, rtol=1e-12, max_step=0.05)
        return path.t[-1], path.y[:, -1]

    t, y = piece(1, 0, [9990, 10, 0], 1)
    if (1 - cut) * beta * y[0] / 1e4 > gamma:
        t, y = piece(1 - cut, t, y, -1)
    held = np.clip((y[0] - 1e4 * gamma / beta) / (gamma * level), 0, 120 - t)
    return piece(1, t + held, y + gamma * level * held * np.array([-1, 0, 1]), 0)[1]


@pytest.mark.long
def test_crossing_sliding_and_leaving_a_switch(typed):
    sets = {"cut": [0.3, 0.8, 0.55, 0.8, 0.3], "level": [500, 500, 300, 50, 2300]}
    for times in ([120.0], np.linspace(0, 120, 50)):
        batch = hbvjax.simulate_batch(typed(THRESHOLD), sets, times, solver="explicit", rtol=1e-9)
        found = np.array([batch.values[name][:, -1] for name in "SIR"]).T
        exact = [by_scipy(cut=c, level=v) for c, v in zip(*sets.values(), strict=True)]
        np.testing.assert_allclose(found, exact, rtol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("cut", [0.3, 0.8])
def test_the_level_of_a_switch_has_a_gradient(typed, cut):
    values = {"beta": 0.5, "gamma": 0.2, "cut": cut, "level": 500}
    indices = hbvjax.sensitivity(typed(THRESHOLD).replace(**values), "R", at=120)
    for name, value in values.items():
        up, down = (by_scipy(**values | {name: value * f})[2] for f in (1 + 1e-5, 1 - 1e-5))
        assert indices[name] == pytest.approx(np.log(up / down) / 2e-5, abs=1e-5), name


class Thrown(hbvjax.Model):
    """A height of 2t - t^2, which one step could cover whole, and the time spent above a level."""

    compartments = ("height", "above")
    initial = {"height": 1.0}
    level: float = 1.5

    def flows(self, t, x):
        return [Flow(None, "height", 2 - 2 * t), Flow(None, "above", 1.0 * (x.height > self.level))]


def test_a_level_that_is_barely_passed_is_not_missed():
    short = np.array([0.5, 1e-3, 1e-7, -1e-7])
    batch = hbvjax.simulate_batch(Thrown(), {"level": 2 - short}, [2.3], solver="explicit")
    np.testing.assert_allclose(batch.values["above"][:, 0], 2 * np.sqrt(short.clip(0)), rtol=1e-6)


def test_a_stock_that_runs_out_stays_at_zero_and_two_at_once_are_named(typed):
    model = typed("""
        end = 10
        compartments = { A = 1000, B = 1000, V = 0 }
        parameters = { doses = 600, other = 0 }
        flows = [
            { to = "A", rate = "100" }, { from = "A", to = "V", rate = "doses*(A > 0)" },
            { to = "B", rate = "100" }, { from = "B", rate = "other*(B > 0)" },
        ]
    """)
    found = hbvjax.simulate(model, [1.0, 10.0], solver="explicit")
    np.testing.assert_allclose(found.values["V"], [600, 2000], rtol=1e-9)
    assert not found.warnings
    with pytest.raises(hbvjax.ComputationError, match=r"switch '[AB] > 0' flips back and forth"):
        hbvjax.simulate(model.replace(other=300), [1.0, 10.0], solver="explicit")


def test_a_choice_inside_a_loop_warns_when_differentiated():
    class Looped(Thrown):
        def flows(self, t, x):
            rate = jax.lax.fori_loop(
                0, 2, lambda _, r: jnp.where(x.height < self.level, r, r / 2), 1.0
            )
            return [Flow(None, "height", rate)]

    def height(level):
        return hbvjax.simulate(Looped(level), [2.0], solver="explicit").values["height"][0]

    with pytest.warns(hbvjax.ModelWarning, match="gradients miss"):
        jax.eval_shape(jax.grad(height), 1.0)
