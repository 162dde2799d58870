"""Fits, projections and scenarios of a model with events."""

import numpy as np
import pytest

import hbvjax

MODEL = """
compartments = { y = 10 }
parameters = { growth = 1, share = 0.5, T = 3.5, speed = 1, level = 100, later = 10, cull = 0 }
equations = { y = "speed*growth" }
events = [
    { at = "T", set = { y = "share*y", speed = 2 } },
    { at = "later", set = { y = "y - cull" } },
    { when = "y > level", set = { speed = 0 } },
]
"""


def exact(t, growth=1.5, share=0.4, T=3.3):
    return np.where(t < T, 10 + growth * t, share * (10 + growth * T) + 2 * growth * (t - T))


@pytest.mark.exhaustive
def test_a_fit_finds_a_pulse_and_its_projection_carries_the_events_on(typed):
    t = np.arange(1.0, 11)
    noise = 1e-4 * np.random.default_rng(0).normal(size=10)
    problem = hbvjax.FitProblem(
        typed(MODEL).replace(share=0.4),
        {"t": t, "y": exact(t) + noise},
        observe={"y": "y"},
        free={"growth": (0.5, 3), "T": (3.01, 3.99)},
        solver="explicit",
    )
    fit = hbvjax.fit(problem, "lm")
    assert fit.parameters == pytest.approx({"growth": 1.5, "T": 3.3}, rel=1e-3)

    scenarios = {"cull now": {"cull": 5}, "stop now": {"level": 20}, "stop soon": {"level": 29}}
    found = hbvjax.project(hbvjax.bootstrap(fit, 8), [10.0, 12.0], scenarios)
    now, then = exact(np.array([10.0, 12.0]))
    ends = {name: bands["y"].median[-1] for name, bands in found.bands.items()}
    expected = {"baseline": then, "cull now": then - 5, "stop now": now, "stop soon": 29}
    assert ends == pytest.approx(expected, rel=1e-4)
