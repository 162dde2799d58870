"""The R0 of repeating pulses and narrow campaigns, against closed forms."""

import numpy as np
import pytest

import hbvjax

SIR = """
end = 20
infected = ["I"]
compartments = { S = 0.9, I = 0.01, R = 0.09 }
parameters = { beta = 8, gamma = 1, mu = 0.1, p = 0.3, cure = 0.4, gap = 2, T = 0.6 }
flows = [
  { to = "S", rate = "mu*total" },
  { from = "S", to = "I", rate = "beta*S*I/total", infection = true },
  { from = "I", to = "R", rate = "gamma*I" },
  { from = "S", rate = "mu*S" }, { from = "I", rate = "mu*I" }, { from = "R", rate = "mu*R" },
]
"""
PULSES = """
[[events]]
at = "T"
every = "gap"
set = { S = "(1 - p)*S", R = "R + p*S" }
[[events]]
at = 0
every = "gap/2"
set = { I = "(1 - cure)*I", R = "R + cure*I" }
"""


def closed_form(beta, gamma, mu, p, cure, gap, T):
    """The mean of S is that of Shulgin, Stone and Agur (1998)."""
    grown = np.expm1(mu * gap)
    susceptible = 1 - p * grown / (mu * gap * (p + grown))
    return beta * susceptible / (gamma + mu - 2 * np.log(1 - cure) / gap)


@pytest.mark.exhaustive
@pytest.mark.warns("periodic")
def test_pulses_of_vaccination_and_treatment(typed):
    model = typed(SIR + PULSES)
    values = model.parameters
    for own in (values, values | {"beta": 2.0, "T": 4.0}):
        found = hbvjax.analyse(model.replace(**own))
        assert found.r0 == pytest.approx(closed_form(**own), rel=1e-7)
        assert [one.passed for one in found.verification] == [True]
        for name, value in own.items():
            up, down = (closed_form(**own | {name: value * f}) for f in (1 + 1e-6, 1 - 1e-6))
            assert found.sensitivity[name] == pytest.approx(np.log(up / down) / 2e-6, abs=1e-5), (
                name
            )
    assert found.structure.period == 2 and ("S", "R") in found.structure.transfers


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "pulse", ["(abs(mod(t, 1) - T) < w/2)/w", "exp(-(sin(pi*(t - T))/pi/w)^2)/w/sqrt(pi)"]
)
@pytest.mark.warns("periodic")
def test_a_narrow_season_of_transmission_is_not_missed(typed, pulse):
    text = SIR.replace("beta*S", f"beta*{pulse}*S").replace("T = 0.6", "T = 0.6123, w = 1e-5")
    found = hbvjax.analyse(typed("period = 1" + text))
    assert found.r0 == pytest.approx(8 / 1.1, rel=1e-5)
    assert found.sensitivity["w"] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ('when = "I > 0.1"\nset = { beta = 1 }', "has events.*--at"),
        ("at = 1\nevery = 1\nuntil = 5\nset = { S = 0 }", "event 1 does not repeat for ever"),
        ('at = 1\nevery = 1\nset = { beta = "9 - beta" }', "event 1 sets a parameter"),
    ],
)
def test_other_events_have_an_r0_only_when_left_out(typed, event, message):
    with pytest.raises(hbvjax.InputError, match=message):
        hbvjax.r0(typed(f"{SIR}[[events]]\n{event}"))


def test_the_effective_number_follows_what_events_set(typed):
    model = typed(f"{SIR}[[events]]\nat = 1\nset = {{ beta = 2 }}")
    found = hbvjax.effective_reproduction(model, [0.5, 1.5], solver="explicit")
    path = hbvjax.simulate(model, [0.5, 1.5], outputs=["S", "I", "R", "beta"], solver="explicit")
    np.testing.assert_allclose(found.rt, np.array([8, 2]) * path.values["S"] / 1.1, rtol=1e-6)
    assert hbvjax.r0(model.at(0)) == pytest.approx(8 / 1.1)


@pytest.mark.exhaustive
def test_rt_follows_the_susceptible_through_pulses(typed):
    model = typed("""
        end = 4
        infected = ["I"]
        compartments = { S = 0.9, I = 0.01, R = 0.09 }
        parameters = { p = 0.3 }
        events = [{ at = 0.3, every = 1, set = { S = "(1 - p)*S", R = "R + p*S" } }]
        flows = [
            { from = "S", to = "I", rate = "3*S*I", infection = true },
            { from = "I", to = "R", rate = "2*I" },
            { from = "R", to = "S", rate = "0.1*R" },
        ]
    """)
    times = np.linspace(0, 4, 9)
    susceptible = hbvjax.simulate(model, times).values["S"]
    found = hbvjax.effective_reproduction(model, times)
    np.testing.assert_allclose(found.rt, 1.5 * susceptible, rtol=1e-6)
