"""Pulses and triggers, against closed forms and SciPy's events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hbvjax
from hbvjax import Event, Flow

PULSES = """
end = 10
compartments = { S = 1000, V = 0 }
parameters = { p = 0.3, T = 0.3, gap = 1, last = 100, wane = 0 }
flows = [{ from = "V", to = "S", rate = "wane*V" }]
[[events]]
name = "campaign"
at = "T"
every = "gap"
until = "last"
set = { S = "(1 - p)*S", V = "V + p*S" }
"""
LOCKDOWNS = """
end = 120
compartments = { S = 9990, I = 10, R = 0 }
parameters = { beta = 0.5, gamma = 0.2, cut = 0, on = 500, off = 100 }
flows = [
    { from = "S", to = "I", rate = "(1 - cut)*beta*S*I/total" },
    { from = "I", to = "R", rate = "gamma*I" },
]
events = [{ when = "I > on", set = { cut = 0.8 } }, { when = "I < off", set = { cut = 0 } }]
"""


def vaccinated(t, p, T, gap, last, wane):
    share, now = 0.0, 0.0
    for time in T + gap * np.arange(1000):
        if 0 <= time <= min(t, last) + 1e-9:
            share, now = p + (1 - p) * share * np.exp(-wane * (time - now)), time
    return 1000 * share * np.exp(-wane * (t - now))


def test_each_member_has_pulses_at_its_own_times(typed):
    random = np.random.default_rng(0)
    sets = {
        "p": random.uniform(0, 0.5, 12),
        "T": np.append([0.3, 0, -2.5, 10], random.uniform(0, 3, 8)),
        "gap": np.append([0.1, 1, 1, 1], random.uniform(0.2, 3, 8)),
        "last": np.append([0.7, 100, 100, 100], random.uniform(4, 12, 8)),
        "wane": random.uniform(0, 1, 12),
    }
    times = np.linspace(0, 10, 101)  # many fall on a pulse, to rounding, and are just after it
    batch = hbvjax.simulate_batch(typed(PULSES), sets, times, solver="explicit", rtol=1e-9)
    exact = [[vaccinated(t, *own) for t in times] for own in zip(*sets.values(), strict=True)]
    np.testing.assert_allclose(batch.values["V"], exact, rtol=1e-7)
    np.testing.assert_allclose(batch.values["S"] + batch.values["V"], 1000)


@pytest.mark.long
def test_a_pulses_size_time_and_interval_have_gradients(typed):
    values = {"p": 0.3, "T": 0.3, "gap": 1.1, "last": 100.0, "wane": 0.4}
    indices = hbvjax.sensitivity(typed(PULSES).replace(**values), "V", at=10)
    for name, value in values.items():
        up, down = (vaccinated(10, **values | {name: value * f}) for f in (1 + 1e-6, 1 - 1e-6))
        assert indices[name] == pytest.approx(np.log(up / down) / 2e-6, abs=1e-6), name


def lockdowns_by_scipy(beta=0.5, gamma=0.2, on=500, off=100):
    t, y, cut = 0.0, [9990, 10, 0], 0.0
    while t < 120:

        def rates(t, y, cut=cut):
            new = (1 - cut) * beta * y[0] * y[1] / 1e4
            return [-new, new - gamma * y[1], gamma * y[1]]

        def level(t, y, cut=cut):
            return y[1] - (off if cut else on)

        level.terminal = True
        path = solve_ivp(rates, (t, 120), y, "DOP853", events=level, rtol=1e-12, atol=1e-12)
        t, y, cut = path.t[-1], path.y[:, -1], 0.8 - cut
    return y


@pytest.mark.parametrize("solver", ["explicit", pytest.param("implicit", marks=pytest.mark.long)])
def test_triggers_set_a_parameter_that_keeps_its_value(typed, solver):
    found = hbvjax.simulate(
        typed(LOCKDOWNS), [13.52, 13.523, 120], outputs=["S", "I", "R", "cut"], solver=solver
    )
    ends = [found.values[name][-1] for name in "SIR"]
    np.testing.assert_allclose(ends, lockdowns_by_scipy(), rtol=1e-6)
    np.testing.assert_array_equal(found.values["cut"], [0, 0.8, 0])


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_every_mode_of_differentiation_agrees_through_triggers(typed, solver):
    """With this tolerance and one output, the reverse pass also refills its ring."""
    model, names, p = (
        typed(LOCKDOWNS),
        ("beta", "gamma", "on", "off"),
        np.array([0.5, 0.2, 500, 100]),
    )

    def recovered(logs):
        own = model.replace(**dict(zip(names, jnp.exp(logs), strict=True)))
        return hbvjax.simulate(own, [120.0], solver=solver, rtol=1e-12).values["R"][0]

    steps, gradient = 1e-5 * np.eye(4), jax.jit(jax.grad(recovered))
    by_scipy = [
        lockdowns_by_scipy(*p * np.exp(h))[2] - lockdowns_by_scipy(*p / np.exp(h))[2] for h in steps
    ]
    np.testing.assert_allclose(gradient(np.log(p)), np.array(by_scipy) / 2e-5, rtol=1e-5)
    if solver == "explicit":
        np.testing.assert_allclose(jax.jacfwd(recovered)(np.log(p)), gradient(np.log(p)), rtol=1e-9)
        curvature = [(gradient(np.log(p) + h) - gradient(np.log(p) - h)) / 2e-5 for h in steps]
        np.testing.assert_allclose(jax.hessian(recovered)(np.log(p)), curvature, rtol=1e-4)


class Response(hbvjax.Model):
    """An import passes a level, which books a cull for some time later."""

    compartments = ("y", "culled")
    initial = {"y": 1.0}
    level: float = 5.0
    delay: float = 2.0
    booked: float = -1.0

    def flows(self, t, x):
        return [Flow(None, "y", 1.0)]

    def events(self):
        return [
            Event(at=[1.0, 1.0], set={"y": lambda t, x: x.y + 1}),
            Event(when=lambda t, x: x.y > self.level, set={"booked": "t + delay"}),
            Event(at=self.booked, set={"y": 0, "culled": "culled + y"}),
        ]


def test_events_follow_from_one_another():
    """By a jump or by growth. A condition that holds from the start has not turned true."""
    sets = {"level": [5.0, 3.5, 0.5, 5.0], "delay": [2.0, 2.0, 2.0, 0.0]}
    batch = hbvjax.simulate_batch(Response(), sets, [4.5], solver="explicit")
    np.testing.assert_allclose(batch.values["culled"][:, 0], [7, 6, 0, 5], atol=1e-9)


@pytest.mark.long
def test_a_failed_member_does_not_spoil_the_gradient_of_the_others(typed):
    def total(p):
        sets = {"gap": jnp.array([1.0, 1e-9])}
        batch = hbvjax.simulate_batch(typed(PULSES).replace(p=p), sets, [10.0], solver="explicit")
        return jnp.where(batch.ok, batch.values["S"][:, 0], 0.0).sum()

    assert jax.grad(total)(0.3) == pytest.approx(-10 * 1000 * 0.7**9)


@pytest.mark.warns("true_from_the_start")
def test_a_trigger_that_holds_from_the_start_is_pointed_out(typed):
    def codes(model):
        found = hbvjax.simulate(
            model, [13.52, 13.523, 120], outputs=["S", "I", "R", "cut"], solver="explicit"
        )
        return [note.code for note in found.warnings]

    assert codes(typed(LOCKDOWNS).replace(I=600)) == ["true_from_the_start"]
    assert not codes(typed(LOCKDOWNS))  # there, ending a lockdown would change nothing


def test_events_without_end_are_refused_by_name(typed):
    text = PULSES + '[[events]]\nwhen = "V < 100"\nset = { V = 100 }'
    model = typed(text)
    for values, message in (
        ({"gap": 1e-7}, "event 'campaign' takes the solve past its limit of 100,000"),
        ({"gap": 0.0}, "event 'campaign' needs .* an `every` above 0"),
        ({"wane": 1.0, "gap": 5.0}, r"Event 2 \(when V < 100\) fires again and again"),
    ):
        with pytest.raises(hbvjax.ComputationError, match=message):
            hbvjax.simulate(model.replace(**values), [10.0], solver="explicit")


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("set = { S = 0 }", "either `at`, a time, or `when`"),
        ('at = 1, when = "S > 1", set = { S = 0 }', "either `at`"),
        ("at = 1", "needs `set`"),
        ("at = [], set = { S = 0 }", "at least one time"),
        ("at = 1, set = { s = 0 }", r"events\[1\].set.s: Unknown"),
        ('at = "S", set = { S = 0 }', "parameters only"),
        ('at = "t", set = { S = 0 }', "cannot use t"),
        ("at = 1, every = -1, set = { S = 0 }", "positive length"),
        ("at = 1, until = 3, set = { S = 0 }", "needs `every`"),
        ("at = 1, evry = 3, set = { S = 0 }", "every"),
        ('when = "S", set = { S = 0 }', "must be a comparison"),
        ('when = "S == 0.5", set = { S = 0 }', "only for an instant"),
    ],
)
def test_a_faulty_event_is_explained(typed, event, message):
    with pytest.raises(hbvjax.InputError, match=message):
        hbvjax.simulate(typed(f'compartments.S = 1\nequations.S = "-S"\nevents = [{{ {event} }}]'))
