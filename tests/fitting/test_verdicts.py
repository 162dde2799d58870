"""What a fit says of itself: which solver, whether it converged, and what else fits."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares, lsq_linear
from support import SIR, Line, sir_by_scipy

import hbvjax
from hbvjax import Free
from hbvjax.fitting.objective.base import scores_and_gradients
from hbvjax.fitting.optimisers.convergence import has_converged
from hbvjax.fitting.plain_function import sum_of_squares

CASES = Path(__file__).with_name("cases")
T = np.array([0.5, 1, 2, 3, 5, 8, 12])


def bateman(first, second):
    """What is in the second of two stages, over the rate of the first."""
    return (np.exp(-first * T) - np.exp(-second * T)) / (second - first)


def codes(result):
    return [notice.code for notice in result.warnings]


@pytest.mark.exhaustive
def test_a_box_that_is_stiff_in_part_and_has_two_optima(typed, tmp_path):
    """The two rates can be exchanged, and from the model's own values neither optimum is near."""
    model = typed("""
        compartments = { A = 1, B = 0 }
        parameters = { a = 1e4, b = 1e4 }
        equations = { A = "-a*A", B = "A - b*B" }
    """)
    y = bateman(0.3, 1.5) * np.exp(np.random.default_rng(0).normal(0, 0.02, len(T)))
    free = dict.fromkeys("ab", Free(1e-5, 1e5, log=True))
    problem = hbvjax.FitProblem(
        model, {"t": T, "y": y}, observe={"y": "B"}, free=free, loss="lognormal"
    )
    expected = least_squares(lambda rates: np.log(bateman(*rates) / y), [0.3, 1.5]).x
    for fit in hbvjax.fit_seeds(problem, "hybrid", range(5)):
        assert fit.converged and fit.solver == "implicit" and fit.starts_at_best > 10
        assert sorted(fit.parameters.values()) == pytest.approx(expected, rel=1e-3)
        (other,) = fit.other_optima
        assert other.parameters["a"] == pytest.approx(fit.parameters["b"], rel=1e-3)
        assert codes(fit) == ["other_optima"] and other.rise < 1e-3
    hbvjax.save(fit, tmp_path)
    again = hbvjax.load_fit(tmp_path)
    assert (again.solver, again.other_optima, again.starts) == (
        fit.solver,
        fit.other_optima,
        fit.starts,
    )
    assert again.problem.settings["solver"] == "auto"


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("fast_latency", {"beta": 0.50021, "gamma": 0.24756}),  # by SciPy's LSODA
        ("implicit_one_compartment", {"gamma": 0.503}),
        ("implicit_wide_bounds", {}),
    ],
)
def test_stiff_fits(case, expected):
    fit = hbvjax.fit(hbvjax.load(CASES / f"{case}.toml"))
    assert fit.converged and fit.solver == "implicit" and np.isfinite(fit.loss)
    assert {name: fit.parameters[name] for name in expected} == pytest.approx(expected, rel=2e-3)


@pytest.mark.exhaustive
def test_data_without_noise_raise_no_false_alarm():
    data = {"t": 4 * T, "I": sir_by_scipy(4 * T)[1]}
    free = {"beta": (0.1, 2), "gamma": (0.05, 1)}
    fit = hbvjax.fit(hbvjax.FitProblem(SIR(), data, observe={"I": "I"}, free=free))
    assert fit.parameters == pytest.approx({"beta": 0.5, "gamma": 0.25}, rel=1e-5)
    assert fit.converged and fit.starts < 100 and codes(fit) == []


def test_two_hundred_parameters_within_bounds():
    random = np.random.default_rng(0)
    matrix, target = random.normal(size=(300, 200)), 10 * random.normal(size=300)
    found = hbvjax.minimise(lambda z: matrix @ z - target, np.zeros(200), 1, "lm")
    assert found.converged and found.starts_at_best == found.starts
    np.testing.assert_allclose(found.point, lsq_linear(matrix, target, (0, 1), "bvls").x, atol=1e-4)


def valley(z):
    return jnp.array([10 * (z[1] - z[0] ** 2), 1 - z[0], 0.1])


@pytest.mark.parametrize(
    ("point", "upper", "converged"),
    [
        ([1, 1], 5, True),
        ([0.5, 0.25], 5, False),
        ([0.5, 0.25], [0.5, 5], True),
        ([-4, 4], 5, False),
    ],
    ids=["the optimum", "the floor of the valley", "held by a bound", "far away"],
)
def test_the_test_of_convergence(point, upper, converged):
    objective = sum_of_squares(valley, [-5, -5], upper)
    assert has_converged(objective, np.array(point, float)) is converged


def test_adam_has_not_converged_just_because_its_steps_have_shrunk():
    def by_adam(steps):
        adam = optax.adam(optax.cosine_decay_schedule(0.1, steps, 1e-4), 0.97, 0.99)
        return hbvjax.minimise(valley, [-5, -5], 5, hbvjax.Optax(adam, starts=1, steps=steps))

    short, long = by_adam(50), by_adam(5000)
    assert short.loss > 1.5 * 0.01 and short.converged is False
    assert long.loss == pytest.approx(0.01, rel=1e-3) and long.converged


def test_a_point_without_a_gradient_has_failed():
    objective = sum_of_squares(lambda z: jnp.sqrt(z) + 1, [0], 1)
    values, _ = scores_and_gradients(objective, np.array([[0.0], [0.25]]))
    assert values.tolist() == [np.inf, pytest.approx(np.log(2.25))]


def test_a_loss_can_be_jitted():
    problem = hbvjax.FitProblem(Line(), {"t": T, "y": T}, observe={"y": "y"}, free={"a": (0, 9)})
    assert jax.jit(problem.loss)({"a": 2.0}) == pytest.approx(4 * len(T))
    assert jax.jit(lambda: problem.loss())() == pytest.approx(25 * len(T))


@pytest.mark.exhaustive
@pytest.mark.warns("inaccurate_solve", "negative_compartment")
def test_a_tolerance_that_spoils_the_fit_is_reported(typed):
    model = typed("""
        compartments = { x = 1, y = 0 }
        parameters = { w = 3 }
        equations = { x = "-w*y", y = "w*x" }
    """)
    data = {"t": 5 * T, "x": np.cos(15 * T) + np.random.default_rng(0).normal(0, 1e-3, len(T))}
    problem = hbvjax.FitProblem(
        model, data, observe={"x": "x"}, free={"w": (2.99, 3.01)}, non_negative=False
    )
    rough, fine = (hbvjax.fit(problem.replace(rtol=rtol), "lm") for rtol in (1e-2, 1e-8))
    assert "inaccurate_solve" in codes(rough) and "inaccurate_solve" not in codes(fine)
