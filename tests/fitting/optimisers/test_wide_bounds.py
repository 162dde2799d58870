"""A fit must not depend on the width of its bounds, or on its units. The data are synthetic."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from support import case

import hbvjax
from hbvjax.fitting.objective.coordinates import Coordinates
from hbvjax.fitting.problem import objective_of

pytestmark = pytest.mark.warns("autocorrelated", "best_reached_once")

BY_SCIPY = {"beta": 1.60202e-8, "gamma": 0.200556}


@pytest.fixture(scope="module")
def problem():
    return case("wide_bounds").fit_problem().replace(solver="implicit")


@pytest.fixture(scope="module")
def fitted(problem):
    return hbvjax.fit(problem, "lm")


def test_coordinates_invert_and_have_the_derivatives_of_their_differences():
    random = np.random.default_rng(0)
    coordinates = Coordinates(np.array([False, True, False]), np.array([0.0, 0.0, 3e-9]))
    points = random.uniform(-4, 4, (50, 3))
    assert coordinates.points(coordinates.values(points)) == pytest.approx(points)
    differences = (coordinates.values(points + 1e-6) - coordinates.values(points - 1e-6)) / 2e-6
    assert coordinates.derivatives(points) == pytest.approx(differences, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "beta, gamma",
    [
        ((0, 1), (0.05, 1)),
        pytest.param((0, 2e-6), (0, 1), marks=pytest.mark.exhaustive),
        pytest.param((1e-12, 1), (0, 100), marks=pytest.mark.exhaustive),
        pytest.param((0, 1e6), (0, 1e6), marks=pytest.mark.exhaustive),
    ],
)
def test_the_estimates_and_their_errors_are_those_of_a_narrow_box(problem, beta, gamma):
    wide = hbvjax.fit(problem.replace(free={"beta": beta, "gamma": gamma}), "lm")
    assert wide.parameters == pytest.approx(BY_SCIPY, rel=1e-5, abs=0)
    assert wide.converged and not wide.on_bounds and wide.rmse == pytest.approx(9235.4, rel=1e-4)
    errors = {"beta": 2.0017e-11, "gamma": 4.0653e-4}  # from the box [0, 1e-7], which has no scale
    assert wide.identifiability.standard_errors == pytest.approx(errors, rel=1e-3, abs=0)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("method", ["hybrid", "gwo", "de"])
def test_every_method_finds_it(method):
    fit = hbvjax.fit(case("wide_bounds"), method)
    assert fit.parameters == pytest.approx(BY_SCIPY, rel=5e-3, abs=0)


@pytest.mark.long
def test_a_profile_and_a_saved_fit_keep_the_scale(fitted, tmp_path):
    found = hbvjax.profile(fitted, "beta")["beta"]
    half = 2.101 * fitted.identifiability.standard_errors["beta"]  # Student's t, 18 degrees
    assert (found.upper - found.lower) / 2 == pytest.approx(half, rel=0.03, abs=0)
    hbvjax.save(fitted, tmp_path)
    again = hbvjax.load_fit(tmp_path).identifiability.standard_errors
    assert again == pytest.approx(fitted.identifiability.standard_errors, rel=1e-4, abs=0)


def test_the_problem_of_a_fit_keeps_the_coordinates_that_the_user_chose(problem, fitted):
    assert objective_of(fitted.problem).scales[0] > 0
    assert fitted.problem.upper.tolist() == [1, 1]
    position = fitted.problem.to_unconstrained(fitted.parameters)
    assert position[0] == pytest.approx(np.log(BY_SCIPY["beta"]), abs=1e-4)
    assert fitted.problem.from_unconstrained(position) == pytest.approx(
        fitted.parameters, rel=1e-12, abs=0
    )


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_viral_load_with_three_wide_boxes(typed):
    model = typed(
        """
        compartments = { T = 1e8, I = 0, V = 10 }
        parameters = { beta = 0.5, delta = 0.5, p = 5e5, c = 3 }
        equations = { T = "-beta*T*V", I = "beta*T*V - delta*I", V = "p*I - c*V" }
        """
    )
    t, truth = np.arange(1.0, 25), np.array([3e-10, 0.4, 250.0])

    def log_load(values):
        beta, delta, p = values

        def rates(_, x):
            return [-beta * x[0] * x[2], beta * x[0] * x[2] - delta * x[1], p * x[1] - 3 * x[2]]

        return np.log(solve_ivp(rates, (0, 24), [1e8, 0, 10], "LSODA", t, rtol=1e-9).y[2])

    seen = log_load(truth) + 0.1 * np.random.default_rng(1).normal(size=len(t))
    best = least_squares(lambda z: log_load(truth * np.exp(z)) - seen, np.zeros(3))
    free = {"beta": (0, 1), "delta": (0, 1000), "p": (0, 1e9)}
    data = {"t": t, "V": np.exp(seen)}
    problem = hbvjax.FitProblem(model, data, observe={"V": "V"}, free=free, loss="lognormal")
    found = list(hbvjax.fit(problem).parameters.values())
    assert found == pytest.approx(truth * np.exp(best.x), rel=5e-3, abs=0)


@pytest.mark.long
@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_a_rate_of_either_sign_and_a_factor_in_any_unit(typed, unit):
    model = typed(
        """
        compartments = { X = 1 }
        parameters = { r = 0, share = 0.5 }
        equations = { X = "r*X" }
        """
    )
    t = np.arange(1.0, 9) * 1e5
    seen = 2e-7 * np.exp(-3e-6 * t + 0.02 * np.random.default_rng(0).normal(size=8))
    slope, intercept = np.polyfit(t, np.log(seen), 1)
    problem = hbvjax.FitProblem(
        model,
        {"t": t, "y": unit * seen},
        observe={"y": "share*X"},
        free={"r": (-1, 1), "share": (0, unit)},
        loss="lognormal",
        solver="implicit",
    )
    expected = {"r": slope, "share": unit * np.exp(intercept)}
    assert hbvjax.fit(problem, "lm").parameters == pytest.approx(expected, rel=1e-3, abs=0)
