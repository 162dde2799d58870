import math

import numpy as np
import pytest
from oracles import by_steps
from support import case

import hbvjax

exhaustive = pytest.mark.exhaustive
pytestmark = pytest.mark.warns("depends_on_time_unit", "autocorrelated")
TRUTH = {"fit_latent_period": {"tau": 2.7, "beta": 0.9}, "fit_order": {"alpha": 0.75, "delta": 0.3}}


@pytest.mark.optimised
@pytest.mark.parametrize("name", TRUTH)
@pytest.mark.parametrize(
    "method",
    [
        pytest.param("lm", marks=pytest.mark.long),
        *(pytest.param(one, marks=exhaustive) for one in ("hybrid", "gwo", "de", "optax")),
    ],
)
def test_each_method_finds_the_delay_and_the_order(name, method, tmp_path):
    found = hbvjax.fit(case(name).fit_problem(), method)
    assert found.parameters == pytest.approx(TRUTH[name], rel=1e-5 if method == "lm" else 1e-2)
    hbvjax.save(found, tmp_path)
    assert hbvjax.load_fit(tmp_path / "fit.json").parameters == found.parameters


def fitted(model, t, exact, free):
    noise = 1e-5 * np.random.default_rng(0).normal(size=len(t))
    problem = hbvjax.FitProblem(model, {"t": t, "y": exact + noise}, observe={"y": "y"}, free=free)
    return hbvjax.fit(problem, "lm")


@exhaustive
def test_a_projection_carries_the_history_on_and_a_change_arrives_one_delay_late(typed):
    model = typed("""
        compartments = { y = 2 }
        parameters = { a = 0.1, tau = 1.5 }
        definitions = { out = "a*y" }
        equations = { y = "-out(t - tau)" }
    """)

    def exact(times, later=0.2):
        def rates(t, y, z):
            return -(0.2 if t - 1.5 < 6 else later) * z

        return by_steps(rates, [2], [2], [1.5], times, jumps=[6])[:, 0]

    t, ahead = np.arange(1.0, 7), [6.0, 7, 9]
    fit = fitted(model, t, exact(t), {"a": (0.05, 0.24), "tau": (1, 2)})
    draws = hbvjax.bootstrap(fit, 16)
    found = hbvjax.project(draws, ahead, {"half": {"a": "a/2"}}).bands
    np.testing.assert_allclose(found["baseline"]["y"].median, exact(ahead), rtol=1e-3)
    np.testing.assert_allclose(found["half"]["y"].median, exact(ahead, 0.1), rtol=1e-3)
    ((lower, upper),) = hbvjax.profile(fit, "tau").to_frame()[["lower", "upper"]].to_numpy()
    assert lower < 1.5 < upper < lower + 0.01
    with pytest.raises(hbvjax.InputError, match="depends on the time"):
        hbvjax.project(draws, ahead, {"longer": {"tau": 3}})


@exhaustive
def test_a_projection_carries_the_memory_on(typed):
    model = typed("""
        compartments = { y = 1 }
        parameters = { a = 1, alpha = 0.9 }
        flows = [{ name = "gain", to = "y", rate = "a" }]
        fractional = { order = "alpha" }
    """)
    t, ahead = np.arange(1.0, 7), np.array([6.0, 7, 9])
    fit = fitted(model, t, 1 + 2 * t**0.6 / math.gamma(1.6), {"a": (1, 3), "alpha": (0.3, 1)})
    outputs = {"y": "y", "gain": "incidence(gain)"}
    found = hbvjax.project(hbvjax.bootstrap(fit, 16), ahead, {"stop": {"a": 0}}, outputs=outputs)
    exact = 1 + 2 * (ahead**0.6 - (ahead - 6) ** 0.6) / math.gamma(1.6)
    np.testing.assert_allclose(found.bands["stop"]["y"].median, exact, rtol=1e-4)
    np.testing.assert_allclose(found.bands["stop"]["gain"].median[1:], np.diff(exact), rtol=1e-3)
